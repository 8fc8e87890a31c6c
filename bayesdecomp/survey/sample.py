"""The rows of a survey that one model uses. Every method reads its data through this class."""

import copy
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesdecomp.errors import DataError, SpecificationError, listing, warn
from bayesdecomp.formulas.expressions import Expression, Households
from bayesdecomp.formulas.formula import Formula
from bayesdecomp.formulas.terms import Terms
from bayesdecomp.runtime.arrays import Array, Column, combine, native
from bayesdecomp.survey.design import JointDesign
from bayesdecomp.survey.periods import period_code
from bayesdecomp.survey.table import Survey


class Sample:
    """Columns, weights and periods of the rows in use, with a count of those left out and why.

    A model calls `require` for what it needs, then `complete` for the sample without missing values.
    Rows left out stay in the design, like those outside a subpopulation. A `quiet` sample warns of none, for
    rows that are only read on the side.
    """

    def __init__(self, survey: Survey, *, whole_households: bool = False, quiet: bool = False) -> None:
        if not isinstance(survey, Survey):
            raise SpecificationError(f"Expected a Survey, not {type(survey).__name__}: use bd.Survey(data, ...).")
        survey.require_one_design()
        self.survey, self.periods, self.designs = survey, survey.periods, survey.designs
        self.whole_households, self.quiet = whole_households, quiet
        self.notes = list(survey.notes)
        self.derived: dict[str, Expression] = {}
        self.used: set[str] = set()
        self.counts = {"rows": np.bincount(survey.row_period)}
        self.marked: dict[str, Array] = {}
        self._replaced: dict[str, Column] = {}
        self._roles: dict[str, str] = {}
        self._terms: list[Terms] = []  # the latest
        self._select(np.arange(len(survey)))
        if whole_households:
            kept = np.bincount(survey.row_household, survey.included)[survey.row_household]
            self.refuse(
                ~survey.included & (kept > 0),
                f"The subset {' and '.join(survey.filters)!r} splits households, leaving out",
                "Keep or drop whole households, or use `by=` in decompose() for statistics of some members.",
            )
        self.leave_out(~survey.included, "outside the subset")
        weightless = self.weight == 0
        if self.households is not None:
            weightless = (self.households.total(self.weight) == 0)[self.households.code]
        if weightless.any() and not quiet:
            warn(self.notes, f"{survey.weight!r} is zero in {self.describe(weightless)}; they are left out.")
        self.leave_out(weightless, "zero weight")

    def _select(self, rows: Array) -> None:
        survey = self.survey
        self.rows = rows
        self.period, self.weight = survey.row_period[rows], survey.row_weight[rows]
        code, first = combine([survey.row_household[rows]], len(rows))
        # Otherwise members may have been left out, and a household's totals would be wrong.
        self.households = Households(code, len(first)) if self.whole_households else None
        self._cache: dict[str, Column] = {}
        self._missing: dict[str, Array] = {}
        for role, condition in self._roles.items():
            self.assign_role(role, condition)

    def leave_out(self, rows: Array, reason: str) -> None:
        """Drop the rows in a mask, and count them under a reason."""
        if rows.any():
            count = np.bincount(self.period[rows], minlength=len(self.periods))
            self.counts = {**self.counts, reason: self.counts.get(reason, 0) + count}
            if rows.all():
                raise DataError(f"No rows are left: all are lost to {reason}. {' '.join(self.notes[-1:])}")
            self._select(self.rows[~rows])

    def mark(self, rows: Array, what: str) -> None:
        """Count, by period, rows (a mask or positions) that stay in the sample but whose values the model supplies."""
        count = np.bincount(self.period[rows], minlength=len(self.periods))
        self.marked = {**self.marked, what: self.marked.get(what, 0) + count}

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: str) -> Any:
        """A column, given or derived: an array of numbers or a Categorical."""
        if name in self._replaced:
            return self._replaced[name]
        if name not in self._cache:
            if name in self.derived:
                self._cache[name] = self.evaluate(self.derived[name])
            else:
                self._cache[name] = self.survey.column(name)[self.rows]
                self.used.add(name)
        return self._cache[name]

    def derive(self, definitions: Mapping[str, Expression]) -> None:
        """Define columns by expressions. A definition hides a survey column of the same name."""
        new = {name: e for name, e in definitions.items() if getattr(self.derived.get(name), "text", None) != e.text}
        self.derived = {**self.derived, **new}
        for name in new:
            self._cache.pop(name, None)
            self.sources([name])

    def sources(self, names: Iterable[str], _open: tuple[str, ...] = ()) -> set[str]:
        """The survey columns that these columns are made from."""
        found: set[str] = set()
        for name in names:
            if name in _open:
                raise SpecificationError(f"The derived column {name!r} is defined in terms of itself.")
            found |= self.sources(self.derived[name].columns, (*_open, name)) if name in self.derived else {name}
        return found

    def replacing(self, columns: Mapping[str, Column]) -> "Sample":
        """A copy in which these columns hold other values."""
        return self._holding({**self._replaced, **columns})

    def _holding(self, replaced: dict[str, Column]) -> "Sample":
        other, given = copy.copy(self), {name: own for name, own in self._cache.items() if name not in self.derived}
        vars(other).update(_replaced=replaced, _cache=given)
        return other

    def evaluate(self, expression: Expression | str) -> Any:
        parsed = Expression(expression) if isinstance(expression, str) else expression
        return parsed.evaluate({name: self[name] for name in parsed.columns}, len(self), self.households)

    def numbers(self, expression: Expression | str) -> Array:
        """An expression's values, which must be numbers."""
        values = self.evaluate(expression)
        if isinstance(values, pd.Categorical):
            parsed = pd.to_numeric(np.asarray(values), errors="coerce").astype(float)
            self.refuse(
                np.isnan(parsed) & ~pd.isna(values),
                f"{getattr(expression, 'text', expression)!r} holds text, not numbers, in",
                "Convert the column to numbers.",
            )
            return parsed
        return values

    def where(self, condition: str | None, among: Array | None = None) -> Array:
        """The rows that meet a condition. Those it leaves undecided count as missing."""
        among = np.ones(len(self), bool) if among is None else among
        if condition is None:
            return among
        expression = Expression(condition)
        value = self.numbers(expression)
        self.require(expression.columns, among & np.isnan(value))
        return among & (np.nan_to_num(value) != 0)

    def require(self, names: Iterable[str], rows: Array | None = None) -> None:
        """Mark the rows, among `rows`, that lack one of these columns."""
        for name in names:
            lacking = pd.isna(self[name]) if rows is None else pd.isna(self[name]) & rows
            if lacking.any():
                self._missing[name] = self._missing.get(name, False) | lacking

    def lacks(self, names: Iterable[str]) -> Array:
        """The rows in which one of these columns is missing."""
        return np.logical_or.reduce([np.zeros(len(self), bool), *(pd.isna(self[name]) for name in names)])

    def require_formula(self, formula: Formula, rows: Array | None = None) -> None:
        """Define a formula's derived columns and require its right-hand side."""
        self.derive(formula.derived)
        self.require(formula.columns, rows)

    def complete(self) -> "Sample":
        """The survey's own values, less the rows that lack something required, counted and warned of."""
        other = self._holding({})
        if not self._missing:
            return other
        lacking = np.logical_or.reduce(list(self._missing.values()))
        detail = "; ".join(f"{name!r} in {self.describe(rows)}" for name, rows in self._missing.items())
        whole = ""
        if self.households is not None:
            lacking, whole = (self.households.total(lacking) > 0)[self.households.code], ", as whole households"
        if not self.quiet:
            warn(self.notes, f"Missing values: {detail}. {lacking.sum():,} of {len(self):,} rows are left out{whole}.")
        other.leave_out(lacking, "missing values")
        return other

    def assign_role(self, role: str, condition: str) -> None:
        """Find each household's one head, or its spouse if it has one."""
        homes = self.households
        assert homes is not None
        value = self.numbers(condition)
        self.refuse(~np.isin(value, (0, 1)), f"{role}={condition!r} is neither true nor false in", "Make it 1 or 0.")
        count = homes.total(value)
        for wrong, problem in ((count > 1, f"more than one {role}"), ((count == 0) & (role == "head"), "no head")):
            if wrong.any():
                rows = wrong[homes.code]
                ids = pd.unique(np.asarray(self[self.survey.household])[rows]) if self.survey.household else rows[:0]
                raise DataError(
                    f"{wrong.sum():,} households have {problem} under {role}={condition!r}: ids "
                    f"{listing(map(native, ids), 5)}, {self.describe(rows)}. Mark one {role} in each, and give "
                    "Survey a `household` column whose ids are unique within a period."
                )
        rows = np.full(homes.count, -1)
        rows[homes.code[value == 1]] = np.flatnonzero(value)
        self._roles = {**self._roles, role: condition}
        self.households = replace(homes, **{role: rows})  # type: ignore[arg-type]

    def terms(self, formula: Formula, rows: Array) -> Terms:
        """The design matrix of these rows (a mask or positions), all periods together."""
        self.derive(formula.derived)
        columns = {name: self[name][rows] for name in formula.columns}
        terms = Terms(formula, pd.DataFrame(columns, index=pd.RangeIndex(len(self.rows[rows]))))
        # Occupations often have the same covariates, and these matrices are most of a large model's memory.
        alike = (known.matrix for known in self._terms if known.columns == terms.columns)
        terms.matrix = next((matrix for matrix in alike if np.array_equal(matrix, terms.matrix)), terms.matrix)
        self._terms = [*self._terms[-1:], terms]
        for note in terms.notes:
            warn(self.notes, note)
        return terms

    def describe(self, rows: Array) -> str:
        return self.survey.describe(self.rows[rows])

    def refuse(self, rows: Array, problem: str, cure: str) -> None:
        """Raise if the mask holds any row. `problem` is the sentence up to the rows."""
        if rows.any():
            raise DataError(f"{problem} {self.describe(rows)}. {cure}")

    def period_code(self, label: Hashable) -> int:
        return period_code(label, self.periods)

    def join_designs(self) -> None:
        """Re-weight all periods through one design, as an equation that pools them needs."""
        if self.designs[0] is not self.designs[-1]:
            self.designs = [JointDesign(self.designs)] * len(self.periods)

    def units(self, rows: Array, period: int) -> Array:
        """The resampling unit, in its period's design, of each of these rows."""
        return self.designs[period].unit[self.rows[rows]]

    def tally(self, lacking: Array | None = None) -> dict[str, list[Hashable]]:
        """Rows by period: in the survey, left out for each reason, used, and those of the used that are marked.

        `lacking` masks further rows with missing values, which one result leaves out.
        """
        counts, used = dict(self.counts), np.bincount(self.period, minlength=len(self.periods))
        if lacking is not None:
            lost = np.bincount(self.period[lacking], minlength=len(self.periods))
            counts["missing values"], used = counts.get("missing values", 0) + lost, used - lost
        counts |= {"used": used, **self.marked}
        return {"period": list(self.periods), **{name: count.tolist() for name, count in counts.items()}}

    def fingerprint(self) -> dict[str, str]:
        return self.survey.fingerprint(self.used)
