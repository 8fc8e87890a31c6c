"""A model formula, parsed by formulaic and checked before anything in it is evaluated."""

import ast
import re
from collections.abc import Mapping

import formulaic
from formulaic.errors import FormulaicError

from bayesdecomp.errors import SpecificationError
from bayesdecomp.formulas.expressions import HOUSEHOLD_FUNCTIONS, LONGEST, Expression

# Evaluated by formulaic, which remembers their state (levels, knots, centres) for later rows.
CONTRASTS = ("Treatment", "Sum", "Helmert", "Poly", "Diff")
TRANSFORMS = ("C", "bs", "cr", "poly", "center", "scale", *CONTRASTS, *(f"contr.{c.lower()}" for c in CONTRASTS))
LARGEST_ARGUMENT = 50

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|([^\W\d][\w.]*)(\s*\()?|[()]""")


class Formula:
    """`outcome ~ terms`. Household functions such as `head(status)` become derived columns.

    `macros` maps a model's own words to expressions; `{}` in one stands for its argument. Their
    columns are named within `scope`, since the same word means something else in another equation.
    """

    def __init__(
        self, text: str, *, outcome: bool = True, macros: Mapping[str, str] | None = None, scope: str = ""
    ) -> None:
        if not isinstance(text, str) or text.count("~") < 1 or len(text) > LONGEST:
            raise SpecificationError(
                f"Expected a formula such as 'log(wage) ~ educ', of at most {LONGEST} characters: {text!r:.80}."
            )
        self.text = text
        left, right = text.split("~", 1)
        if outcome and not left.strip():
            raise SpecificationError(f"The formula {text!r} needs an outcome to the left of '~'.")
        self.outcome = Expression(left if left.strip() else "0")
        self.derived: dict[str, Expression] = {}
        self.right = self._name_derived(right, macros or {}, scope)
        try:
            terms = formulaic.Formula(self.right)
        except (FormulaicError, SyntaxError, RecursionError) as error:
            raise SpecificationError(f"Cannot read the formula {text!r}: {str(error).splitlines()[0]}") from error
        if not isinstance(terms, formulaic.SimpleFormula) or not len(terms):
            raise SpecificationError(f"The formula {text!r} must have one '~', no '|', and at least one term.")
        self.terms = terms
        self.factors = {
            factor.expr: _checked(factor.expr, factor.eval_method.value) for term in terms for factor in term.factors
        }
        self.columns = list(dict.fromkeys(name for factor in self.factors.values() for name in factor.columns))

    def _name_derived(self, text: str, macros: Mapping[str, str], scope: str) -> str:
        pieces, done, depth, opened = [], 0, 0, None
        for token in _TOKEN.finditer(text):
            word, calls = token[1], token[2] is not None
            depth += (calls or token[0] == "(") - (token[0] == ")")
            if opened is None and calls and (word in HOUSEHOLD_FUNCTIONS or "{}" in macros.get(word, "")):
                opened = (token, depth - 1)
                continue
            if opened is not None and depth == opened[1]:
                start, inside = opened[0].start(), text[opened[0].end() : token.start()]
                meaning = macros.get(opened[0][1], opened[0][1] + "({})").replace("{}", inside)
            elif opened is None and not calls and word in macros and "{}" not in macros[word]:
                start, meaning = token.start(), macros[word]
            else:
                continue
            name = text[start : token.end()].replace("`", "").replace("'", "").replace('"', "")
            name += f" in {scope}" * ((opened[0][1] if opened else word) in macros)
            self.derived[name] = Expression(meaning)
            pieces += [text[done:start], f"`{name}`"]
            done, opened = token.end(), None
        return "".join([*pieces, text[done:]])

    def outcome_column(self, role: str) -> str:
        if self.outcome.column is None:
            raise SpecificationError(f"The {role} in {self.text!r} must be a plain column.")
        return self.outcome.column


def _checked(text: str, method: str) -> Expression:
    expression = Expression(f"`{text}`" if method == "lookup" else text, TRANSFORMS)
    for node in ast.walk(expression.tree):
        # Formulaic hands these to Python, where constants alone can fill the memory.
        if isinstance(node, ast.BinOp):
            sides = (node.left, node.right)
            texts = any(isinstance(n, ast.List | ast.Tuple) or isinstance(getattr(n, "value", 0), str) for n in sides)
            has_column = any(isinstance(n, ast.Name) for n in ast.walk(node))
            if texts or (isinstance(node.op, ast.Pow) and not has_column):
                raise SpecificationError(f"In {text!r}: write the value of {ast.unparse(node)!r} itself.")
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("bs", "cr", "poly"):
            sizes = [*node.args[1:2], *(k.value for k in node.keywords if k.arg in ("df", "degree"))]
            if not all(isinstance(s, ast.Constant) and s.value in range(LARGEST_ARGUMENT + 1) for s in sizes):
                raise SpecificationError(f"In {text!r}: degrees must be whole numbers up to {LARGEST_ARGUMENT}.")
    return expression
