"""A formula's design matrix, with one coding of categories and splines for all periods."""

import ast
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError

from bayesdecomp.arrays import Array
from bayesdecomp.errors import DataError, SpecificationError, unknown
from bayesdecomp.formulas.expressions import FUNCTIONS, Expression
from bayesdecomp.formulas.formula import Formula

MOST_LEVELS = 200
MOST_COLUMNS = 500
INTERCEPT = "Intercept"
_CONTEXT = {**FUNCTIONS, "np": SimpleNamespace(**FUNCTIONS), "numpy": SimpleNamespace(**FUNCTIONS)}


@dataclass(frozen=True)
class Term:
    """One term of a formula, such as `C(educ)` or `age:female`."""

    name: str
    positions: list[int]
    factors: tuple[Expression, ...]

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for factor in self.factors for name in factor.columns))


class Terms:
    """The coding that formulaic learnt from `frame`, and `matrix`, that frame's design."""

    def __init__(self, formula: Formula, frame: pd.DataFrame) -> None:
        self.formula = formula
        frame = frame.assign(
            **{name: frame[name].cat.remove_unused_categories() for name in frame.select_dtypes("category")}
        )
        _refuse_oversize(formula, frame)
        built = self._materialize(formulaic.ModelSpec(formula.terms, na_action="ignore", output="numpy"), frame)
        self._spec = built.model_spec
        self.matrix: Array = np.asarray(built, float)
        self.columns = [name.replace("`", "") for name in self._spec.column_names]
        self._parsed = list(self._spec.term_indices)
        self.terms = [
            Term(
                INTERCEPT if str(term) == "1" else ":".join(f.expr for f in term.factors).replace("`", ""),
                list(positions),
                tuple(formula.factors[factor.expr] for factor in term.factors if factor.expr != "1"),
            )
            for term, positions in self._spec.term_indices.items()
        ]
        self.intercept = self.columns.index(INTERCEPT) if INTERCEPT in self.columns else None

    def _materialize(self, spec: Any, frame: pd.DataFrame) -> Any:
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                return spec.get_model_matrix(frame, context=_CONTEXT)
        except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
            cure = " Give the spline extrapolation='extend'." if "bounds" in str(error) else ""
            raise DataError(f"Cannot evaluate {self.formula.text!r}: {error}{cure}") from error

    def evaluate(self, term: Term, columns: Mapping[str, Any]) -> Array:
        """One term's columns for other rows, under the same coding."""
        spec = self._spec.subset([self._parsed[self.terms.index(term)]])
        return np.asarray(self._materialize(spec, pd.DataFrame(dict(columns))), float)

    def matching(self, name: str) -> list[Term]:
        """The term with this name or, if the name is a variable, every term that uses it."""
        wanted = name.replace(" ", "")
        using = [term for term in self.terms if name in term.variables]
        return using or [term for term in self.terms if term.name.replace(" ", "") == wanted]

    def positions(self, name: str) -> list[int]:
        """The columns of the term with this name, or the one column with this name."""
        wanted = name.replace(" ", "")
        of_term = [p for term in self.terms if term.name.replace(" ", "") == wanted for p in term.positions]
        return of_term or [p for p, column in enumerate(self.columns) if column.replace(" ", "") == wanted]


def assign_groups(designs: Sequence[Terms], groups: Mapping[str, Sequence[str]]) -> list[dict[str, str]]:
    """For each design, the named group of each term that has one.

    A member is a variable or a term's name. A term named outright belongs to that group, which is how
    an interaction between two groups' variables is placed.
    """
    for name in (name for members in groups.values() for name in members):
        if not any(design.matching(name) for design in designs):
            known = (n for design in designs for term in design.terms for n in (*term.variables, term.name))
            raise SpecificationError(unknown("term", name, known))
    assigned: list[dict[str, str]] = [{} for _ in designs]
    for design, found in zip(designs, assigned, strict=True):
        for term in design.terms:
            claims = [(g, name) for g, members in groups.items() for name in members if term in design.matching(name)]
            owners = {g for g, name in claims if name not in term.variables} or {g for g, _ in claims}
            if len(owners) > 1:
                raise SpecificationError(
                    f"The term {term.name!r} falls in the groups {sorted(owners)}. List {term.name!r} in one."
                )
            if owners:
                found[term.name] = owners.pop()
    return assigned


def _refuse_oversize(formula: Formula, frame: pd.DataFrame) -> None:
    widths = {}
    for text, factor in formula.factors.items():
        tree, width = factor.tree, 1
        if factor.column is not None and isinstance(frame[factor.column].dtype, pd.CategoricalDtype):
            width = frame[factor.column].nunique()
        elif isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C" and factor.columns:
            plain = factor.columns == [getattr(tree.args[0], "id", None)]
            values = frame[factor.columns[0]] if plain else _inner(factor, frame)
            width = pd.Series(values).nunique()
        if width > MOST_LEVELS:
            raise DataError(
                f"{text} has {width:,} categories; the limit is {MOST_LEVELS}. If it is continuous, make it a "
                "column of numbers and use it without C(); otherwise merge categories."
            )
        widths[text] = max(width - 1, 1)
    width = sum(int(np.prod([float(widths[f.expr]) for f in term.factors])) for term in formula.terms)
    if width > MOST_COLUMNS:
        raise DataError(
            f"{formula.text!r} has about {width:,} columns; the limit is {MOST_COLUMNS}. Drop interactions or "
            "merge categories."
        )


def _inner(factor: Expression, frame: pd.DataFrame) -> Any:
    """The values of the first argument of a call."""
    inner = Expression("0")
    inner.text, inner.columns, inner.tree = factor.text, factor.columns, factor.tree.args[0]  # type: ignore[attr-defined]
    columns = {name: frame[name].array if frame[name].dtype == "category" else frame[name].to_numpy() for name in frame}
    return inner.evaluate(columns, len(frame))
