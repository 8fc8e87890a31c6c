"""One period's rows, with their columns as they travel through a simulation."""

import ast
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np

from bayesdecomp.formulas.expressions import ABSENT, Households
from bayesdecomp.runtime.arrays import Array, Column, encode
from bayesdecomp.runtime.kernels import put, scaled, scatter, take
from bayesdecomp.simulation.lookup import Decoder, Grid, Levels, Lookup, TabulatedTotals, grid_of, lookup
from bayesdecomp.survey.sample import Sample

#: The columns that differ from what was observed, if any do.
Moved = Mapping[str, Array] | None


class _CompiledHouseholds(Households):
    """The same sums, three times faster. Checks of the data use the plain ones, which need no compiling."""

    def total(self, values: Array) -> Array:
        totals = np.zeros(self.count)
        scatter(totals, self.code, np.require(values, float, ["C", "W"]))
        return totals

    def spread(self, values: Array) -> Array:
        return take(values, self.code)


class Population:
    """One period's rows. Positions in a simulation count these rows."""

    def __init__(self, sample: Sample, period: int, levels: Levels) -> None:
        self.sample, self.period, self.levels = sample, period, levels
        self.rows = np.flatnonzero(sample.period == period)
        self.position = np.full(len(sample), -1, np.int32)
        self.position[self.rows] = np.arange(len(self.rows))
        self.weight, self.unit = sample.weight[self.rows], sample.units(self.rows, period)
        self.households: Households | None = None
        if sample.households is not None:
            used, code = np.unique(sample.households.code[self.rows], return_inverse=True)
            roles = (sample.households.head, sample.households.spouse)
            head, spouse = (r if r is None else np.where(r[used] < 0, -1, self.position[r[used]]) for r in roles)
            self.households = _CompiledHouseholds(code.astype(np.int32), len(used), head, spouse)
        self._observed: dict[str, Array] = {}
        self._decoders = {name: Decoder(sample[name], labels) for name, labels in levels.items() if labels is not None}
        self._grids: dict[str, Grid | None] = {}
        self._cells: dict[str, Array] = {}  # each row's, in a derived column's grid
        self._lookups: dict[str, Lookup | None] = {}
        self._summed: dict[ast.expr, Array] = {}
        self._partners: dict[str, tuple[Array, Array]] = {}  # by role: each row's head or spouse, and who has none

    def __len__(self) -> int:
        return len(self.rows)

    def observed(self, name: str) -> Array:
        """A column as it travels in the graph: codes (-1 if missing) if it is discrete and can move."""
        if name not in self._observed:
            values, levels = self.sample[name][self.rows], self.levels.get(name)
            self._observed[name] = values if levels is None else codes_in(values, levels)
        return self._observed[name]

    def decode(self, name: str, values: Array) -> Column:
        """A column as expressions and formulas read it."""
        return self._decoders[name](values) if name in self._decoders else values

    def read(self, names: Iterable[str], moved: Moved, rows: Array | slice = slice(None)) -> dict[str, Column]:
        return {n: self.decode(n, (moved[n] if moved and n in moved else self.observed(n))[rows]) for n in names}

    def derive(self, name: str, moved: Mapping[str, Array]) -> Column:
        expression, homes = self.sample.derived[name], self.households
        levels = self.levels[name]
        if levels is None and expression.is_of_totals and (totals := self._totals(name, moved)) is not None:
            return totals
        if levels is None:
            return expression.evaluate(self.read(expression.columns, moved), len(self), homes)
        if not expression.functions & {"head", "spouse"}:
            return self._look_up(name, moved)
        assert homes is not None
        column = moved[expression.columns[0]]
        if (role := next(iter(expression.functions))) not in self._partners:
            rows = getattr(homes, role)[homes.code]
            self._partners[role] = rows.clip(0).astype(np.int32), np.flatnonzero(rows < 0)
        rows, lacking = self._partners[role]
        codes = take(column, rows)
        if len(lacking):
            codes[lacking] = levels.index(ABSENT if ABSENT in levels else 0)
        return codes

    def _look_up(self, name: str, moved: Mapping[str, Array]) -> Array:
        found = self._lookups[name] = self._lookups.get(name) or lookup(self.sample, name, self.levels)
        assert found is not None
        return take(found.table, self._places(name, found.grid, moved))

    def _totals(self, name: str, moved: Mapping[str, Array]) -> Array | None:
        expression, homes = self.sample.derived[name], self.households
        if name not in self._grids:
            self._grids[name] = grid_of(self.sample, expression, self.levels)
        if homes is None or (grid := self._grids[name]) is None:
            return None
        totals = TabulatedTotals(grid.columns, homes.count, homes, grid, self._places(name, grid, moved), self._summed)
        return homes.spread(np.array(expression.evaluate_with(totals)))

    def _places(self, name: str, grid: Grid, moved: Mapping[str, Array]) -> Array:
        if name not in self._cells:
            self._cells[name] = grid.cell[self.rows]
        return grid.places(self._cells[name], [moved[n] if n in moved else self.observed(n) for n in grid.inputs])

    def weights(self, multipliers: Array) -> Array:
        return scaled(self.weight, multipliers, self.unit)

    def update(self, name: str, previous: Array | None, rows: Array, values: Array, per_household: bool) -> Array:
        """A column with new values in some rows; if those are heads, for their whole households."""
        column = np.array(self.observed(name) if previous is None else previous, values.dtype)
        put(column, rows, values)
        return column[self.households.row_of("head")] if per_household and self.households else column


def codes_in(values: Column, levels: Sequence[Hashable]) -> Array:
    codes, labels = encode(values)
    return np.array([*(levels.index(label) for label in labels), -1], np.int16)[codes]
