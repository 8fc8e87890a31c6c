"""Expressions over columns. They are interpreted here, never executed, so a file cannot run code."""

import ast
import keyword
import operator
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import cast

import numpy as np
import pandas as pd

from bayesdecomp.errors import DataError, SpecificationError, unknown
from bayesdecomp.runtime.arrays import Array, Column, native

# What a part of an expression comes to: a column, a constant, or the list after `in`.
Value = Column | np.number | str | list["Value"]

LONGEST = 5000
DEEPEST = 200
FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: getattr(np, name) for name in ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "minimum", "maximum", "clip", "where")},
    "arcsinh": np.arcsinh,
    "I": lambda value: value,
    "missing": lambda value: np.asarray(pd.isna(value), float),
}
HOUSEHOLD_FUNCTIONS = ("head", "spouse", "total", "others")
ABSENT = "absent"
LONGEST_EXACT = 2**53  # floats round whole numbers beyond it
_WORDS = ("and", "or", "not", "in", "True", "False", "None", "if", "else", "for", "is")

_ARITHMETIC: dict[type, Callable[..., Array]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: operator.pow,
}
_COMPARISONS: dict[type, Callable[..., Array]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda left, right: pd.Series(left).isin(right).to_numpy(),
    ast.NotIn: lambda left, right: ~pd.Series(left).isin(right).to_numpy(),
}
_ALLOWED = (
    *(ast.Name, ast.Constant, ast.Call, ast.keyword, ast.List, ast.Tuple, ast.Load),
    *(ast.BinOp, ast.BoolOp, ast.UnaryOp, ast.Compare, ast.And, ast.Or, ast.Not, ast.BitAnd, ast.BitOr),
    *(ast.USub, ast.UAdd, ast.Invert, *_ARITHMETIC, *_COMPARISONS),
)


@dataclass(frozen=True)
class Households:
    """Who lives with whom: each row's household, and each household's head and spouse (row, or -1)."""

    code: Array
    count: int
    head: Array | None = None
    spouse: Array | None = None

    def total(self, values: Array) -> Array:
        return np.bincount(self.code, values, self.count)

    def spread(self, values: Array) -> Array:
        """For each row, its household's value."""
        return values[self.code]

    def row_of(self, role: str) -> Array:
        """For each row, the row of its household's head or spouse."""
        rows = getattr(self, role)
        if rows is None:
            raise SpecificationError(f"{role}(...) needs the model's `{role}` argument, which says who that is.")
        return rows[self.code]


class Expression:
    """A checked expression: columns, numbers, text, arithmetic, comparisons and listed functions.

    Conditions evaluate to 1, 0, or NaN where a missing value leaves them undecided.
    """

    def __init__(self, text: str, functions: Collection[str] = ()) -> None:
        if not isinstance(text, str) or len(text) > LONGEST:
            raise SpecificationError(f"Expected an expression of at most {LONGEST} characters: {text!r:.80}.")
        self.text = text.strip()
        self.tree = _parse(self.text)
        self.columns: list[str] = []
        self.functions: set[str] = set()
        self._check(self.tree, {*FUNCTIONS, *HOUSEHOLD_FUNCTIONS, *functions})

    @property
    def column(self) -> str | None:
        """The column, if the expression is nothing else."""
        return self.tree.id if isinstance(self.tree, ast.Name) else None

    @cached_property
    def is_of_totals(self) -> bool:
        """Whether it reads columns only inside total(), and there only each member's own."""

        def holds(node: ast.AST, is_inside: bool) -> bool:
            if not isinstance(node, ast.Call):
                parts = ast.iter_child_nodes(node)
                return is_inside if isinstance(node, ast.Name) else all(holds(part, is_inside) for part in parts)
            if called(node) in HOUSEHOLD_FUNCTIONS:
                return called(node) == "total" and not is_inside and holds(node.args[0], True)
            return all(holds(argument, is_inside) for argument in node.args)

        return holds(self.tree, False)

    def argument_of(self, *functions: str) -> "Expression | None":
        """What is inside, if the expression is one call of one of these functions."""
        tree = self.tree
        if not (isinstance(tree, ast.Call) and called(tree) in functions and len(tree.args) == 1):
            return None
        return Expression(self.text[self.text.index("(") + 1 : self.text.rindex(")")])

    def _check(self, node: ast.AST, functions: set[str]) -> None:
        if isinstance(node, ast.BitXor):
            raise SpecificationError(f"In {self.text!r}: write a power with **, not ^.")
        if not isinstance(node, _ALLOWED) or (isinstance(node, ast.Constant) and not _is_plain(node.value)):
            raise SpecificationError(
                f"{self.text!r} uses {ast.unparse(node) or type(node).__name__!r}, which is not allowed. Use "
                "columns, arithmetic, comparisons and the listed functions, or make the column beforehand."
            )
        if isinstance(node, ast.Compare):
            self._check_comparison(node)
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call):
            name = called(node)
            if name not in functions:
                raise SpecificationError(f"In {self.text!r}: {unknown('function', name, sorted(functions))}")
            if name in FUNCTIONS or name in HOUSEHOLD_FUNCTIONS:
                # A further argument to a NumPy function would be an output array to overwrite.
                counts = {"minimum": [2], "maximum": [2], "clip": [3], "where": [3], "others": [1, 2]}
                if node.keywords or len(node.args) not in counts.get(name, [1]):
                    raise SpecificationError(f"In {self.text!r}: wrong arguments for {name}().")
            self.functions.add(name)
            children.remove(node.func)
        elif isinstance(node, ast.Name) and node.id not in self.columns:
            self.columns.append(node.id)
        for child in children:
            self._check(child, functions)

    def _check_comparison(self, node: ast.Compare) -> None:
        # `a > 1 & b` means `a > (1 & b)`, which nobody intends.
        if any(
            isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr) for side in (node.left, *node.comparators)
        ):
            raise SpecificationError(f"In {self.text!r}: join comparisons with `and` and `or`, or bracket each.")
        for op, right in zip(node.ops, node.comparators, strict=True):
            if isinstance(op, ast.In | ast.NotIn) != isinstance(right, ast.List | ast.Tuple):
                raise SpecificationError(f"In {self.text!r}: `in`, and only it, takes a list, as in x in [1, 2].")

    def evaluate(self, columns: Mapping[str, Column], length: int, households: Households | None = None) -> Column:
        """One value a row: an array of floats, or a Categorical."""
        return self.evaluate_with(Evaluation(columns, length, households))

    def evaluate_with(self, evaluation: "Evaluation") -> Column:
        with self.explaining(evaluation.columns):
            value = evaluation.of(self.tree)
            if isinstance(value, str):
                return cast(Column, pd.Categorical([value] * evaluation.length))
            if isinstance(value, pd.Categorical):
                return value
            return np.broadcast_to(np.asarray(value, float), evaluation.length)

    @contextmanager
    def explaining(self, columns: Mapping[str, Column]) -> Iterator[None]:
        """Turn NumPy's complaints into a message about this expression."""
        try:
            with np.errstate(all="ignore"):
                yield
        except (DataError, SpecificationError):
            raise
        except (TypeError, ValueError, IndexError, ArithmeticError) as error:
            text = [name for name in self.columns if isinstance(columns[name], pd.Categorical)]
            cure = f" These columns hold text or categories, not numbers: {text}." if text else ""
            cure = " Give the spline extrapolation='extend'." if "bounds" in str(error) else cure
            raise DataError(f"Cannot evaluate {self.text!r}: {error}.{cure}") from error


def _is_plain(value: object) -> bool:
    return isinstance(value, str | float) or (isinstance(value, int) and value < 1e300)


def called(node: ast.Call) -> str:
    if isinstance(node.func, ast.Name):
        return node.func.id
    return re.sub(r"^(np|numpy)\.", "", ast.unparse(node.func))


def is_python_name(word: str) -> bool:
    """False for a column's name that Python would take for a keyword, or respell since it is not ASCII."""
    return word.isascii() and (not keyword.iskeyword(word) or word in _WORDS)


def _parse(text: str) -> ast.expr:
    quoted: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if match[0] == "#" or (match[1] is None and "\\" in match[0]):
            raise SyntaxError("comments and escapes hide where the text ends")
        if match[1] is None and (match[2] is None or is_python_name(match[2])):
            return match[0]
        quoted[f"_quoted_{len(quoted)}_"] = match[1] if match[2] is None else match[2]
        return f"_quoted_{len(quoted) - 1}_"

    try:
        hidden = re.sub(r"""'[^']*'|"[^"]*"|`([^`]*)`|([^\W\d]\w*)|#""", hide, text.replace("\n", " "))
        tree = ast.parse(hidden, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise SpecificationError(
            f"Cannot read {text!r:.200}. Compare with ==, and put a column name with spaces in `backticks`."
        ) from error
    layer: list[ast.AST] = [tree]
    for _ in range(DEEPEST):
        for node in layer:
            if isinstance(node, ast.Name):
                node.id = quoted.get(node.id, node.id)
        if not (layer := [child for node in layer for child in ast.iter_child_nodes(node)]):
            return tree
    raise SpecificationError(f"{text!r:.80} is more than {DEEPEST} operations deep. Make the column beforehand.")


def _both(left: Array, right: Array) -> Array:
    return np.where((left == 0) | (right == 0), 0.0, np.abs(np.sign(left * right)))


def _negate(value: Array) -> Array:
    return 1.0 - np.abs(np.sign(value))


def _either(left: Array, right: Array) -> Array:
    return _negate(_both(_negate(left), _negate(right)))


@dataclass
class Evaluation:
    """The interpreter."""

    columns: Mapping[str, Column]
    length: int
    households: Households | None

    def of(self, node: ast.expr) -> Value:
        match node:
            case ast.Name(id=name):
                return self.columns[name]
            case ast.Constant(value=value):
                if isinstance(value, int) and LONGEST_EXACT <= value < 2**63:  # an id, to be compared exactly
                    return np.int64(value)
                return np.float64(value) if isinstance(value, int | float) else str(value)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self.of(item) for item in items]
            case ast.BoolOp(op=op, values=values):
                return reduce(_both if isinstance(op, ast.And) else _either, map(self.number, values))
            case ast.BinOp(left=left, op=op, right=right):
                function = {**_ARITHMETIC, ast.BitAnd: _both, ast.BitOr: _either}[type(op)]
                return function(self.number(left), self.number(right))
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                return _negate(self.number(operand))
            case ast.UnaryOp(op=op, operand=operand):
                return self.number(operand) * (-1 if isinstance(op, ast.USub) else 1)
            case ast.Compare(left=left, ops=ops, comparators=rest):
                sides = [self.of(item) for item in (left, *rest)]
                return reduce(_both, map(_compare, ops, sides, sides[1:]))
        assert isinstance(node, ast.Call)
        name = called(node)
        if name in HOUSEHOLD_FUNCTIONS:
            return self.in_household(name, node.args)
        if name == "where":
            condition, yes, no = map(self.number, node.args)
            chosen, undecided = np.where(condition != 0, yes, no), np.isnan(condition)
            return np.where(undecided, np.nan, chosen) if undecided.any() else chosen
        return FUNCTIONS[name](*map(self.of if name in ("missing", "I") else self.number, node.args))

    def number(self, node: ast.expr) -> Array:
        value = self.of(node)
        if isinstance(value, str | list):
            raise TypeError(f"{value!r} is not a number")
        return np.asarray(value, float)

    def in_household(self, name: str, arguments: list[ast.expr]) -> Column:
        homes = self.households
        if homes is None:
            raise SpecificationError(f"{name}(...) works in a HouseholdModel only. Make the column beforehand.")
        if name in ("head", "spouse"):
            value, rows = self.of(arguments[0]), homes.row_of(name)
            if not isinstance(value, pd.Categorical):
                return np.where(rows >= 0, np.broadcast_to(np.asarray(value), self.length)[rows], 0.0)
            if (rows >= 0).all():
                return value.take(rows)
            value = value if ABSENT in value.categories else value.add_categories([ABSENT])
            return value.take(rows, allow_fill=True, fill_value=ABSENT)
        if name == "total":
            return homes.spread(homes.total(np.broadcast_to(self.number(arguments[0]), self.length)))
        among = np.broadcast_to(self.number(arguments[1]) if arguments[1:] else 1.0, self.length)
        value = np.where(among == 0, 0.0, self.number(arguments[0]) * among)
        total, count = homes.spread(homes.total(value)), homes.spread(homes.total(among)) - among
        return np.where(count == 0, 0.0, (total - value) / count)


def _as_numbers(column: Value, op: ast.cmpop, other: Value) -> Value:
    """Categories that are all numbers, or their text, compare with numbers as numbers do."""
    items = other if isinstance(other, list) else [other]
    if not isinstance(column, pd.Categorical) or not all(isinstance(x, np.number | np.ndarray) for x in items):
        return column
    ranks = isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE) and not column.ordered
    if not ranks and not all(isinstance(level, str) for level in column.categories):
        return column
    numbers = np.asarray(pd.to_numeric(pd.Series(column.categories, dtype=object), errors="coerce"), float)
    if not (np.abs(numbers) < LONGEST_EXACT).all() or len(set(numbers)) < len(numbers):
        return column
    return np.append(numbers, np.nan)[column.codes]


def _compare(op: ast.cmpop, left: Value, right: Value) -> Array:
    left, right = _as_numbers(left, op, right), _as_numbers(right, op, left)
    for column, other in ((left, right), (right, left)):
        for item in other if isinstance(other, list) else [other]:
            if isinstance(item, str) and isinstance(column, np.ndarray):
                raise TypeError(f"a column of numbers is compared with the text {item!r}")
            # A misspelt label would quietly select nobody.
            if isinstance(column, pd.Categorical) and np.isscalar(item) and item not in column.categories:
                raise DataError(unknown("category", native(item), column.categories))
    undecided = np.logical_or(pd.isna(left), False if isinstance(right, list) else pd.isna(right))
    holds = np.asarray(_COMPARISONS[type(op)](left, right), float)
    return np.where(undecided, np.nan, holds) if undecided.any() else holds
