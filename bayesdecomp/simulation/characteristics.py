"""Ways to move a characteristic from one period to another without an equation."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesdecomp.arrays import Array, combine, encode, native
from bayesdecomp.equations.descriptions import ordered_levels, require_rows
from bayesdecomp.errors import DataError
from bayesdecomp.formulas.expressions import Expression
from bayesdecomp.measures.sorting import sort_order
from bayesdecomp.simulation.earnings import usable_weights
from bayesdecomp.simulation.graph import Node
from bayesdecomp.simulation.world import Population, Process, World, codes_in
from bayesdecomp.specification import Specification, as_list
from bayesdecomp.survey.sample import Sample

# A column with no more values than this is tabulated rather than evaluated in each draw.
MOST_DISCRETE = 60


@dataclass(frozen=True)
class Mover(Specification):
    """Moves `column` within the cells that the columns in `cells` form, for the rows in `where`.

    With `per_household` the column has one value a household, and cells are read from the head's row.
    """

    column: str
    _: KW_ONLY
    cells: str | Sequence[str] | None = None
    where: str | None = None
    per_household: bool = False

    def __post_init__(self) -> None:
        if self.where is not None:
            Expression(self.where)

    @property
    def _column(self) -> str:
        return self.column

    def _require(self, sample: Sample, among: Array | None = None) -> Array:
        rows = sample.where(self.where, among)
        sample.require([self.column, *as_list(self.cells)], rows)
        return rows

    def _process(self, name: str, sample: Sample, covered: Array) -> Process:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class RankMatch(Mover):
    """Give each person the value found at their rank, in their cell, in the other period.

    Ties are broken at random. Text needs `levels`, from lowest to highest.
    """

    levels: Sequence[Any] | None = None

    def _process(self, name: str, sample: Sample, covered: Array) -> Process:
        return RankMatching(self, name, sample, covered)


@dataclass(frozen=True, kw_only=True)
class LocationScale(Mover):
    """Shift and stretch values to the other period's mean and sd in each cell, then keep them in bounds."""

    lower: float | None = None
    upper: float | None = None

    def _process(self, name: str, sample: Sample, covered: Array) -> Process:
        return Stretching(self, name, sample, covered)


@dataclass(frozen=True)
class Reweight(Mover):
    """Reweight so that the column's values have the other period's shares in each cell.

    Whole households are reweighted, by their head's value.
    """

    def _process(self, name: str, sample: Sample, covered: Array) -> Process:
        return Reweighting(self, name, sample, covered)


def discrete_levels(values: Any) -> list[Any] | None:
    if isinstance(values, pd.Categorical):
        return [native(label) for label in values.categories]
    return encode(values)[1] if len(pd.unique(values)) <= MOST_DISCRETE else None


def shared_cells(sample: Sample, rows: Array, columns: list[str], factor: str) -> Array:
    """Number the cells of these rows, each of which must occur in every period."""
    cell, first = combine([sample[name][rows] for name in columns], len(rows))
    for period, label in enumerate(sample.periods):
        for empty in np.setdiff1d(
            np.arange(len(first)), cell[(sample.period[rows] == period) & (sample.weight[rows] > 0)]
        ):
            values = ", ".join(f"{name}={native(sample[name][rows[first[empty]]])!r}" for name in columns)
            raise DataError(
                f"The cell [{values}] of {factor} is empty in {label}. Use coarser cells, or narrow `where`."
            )
    return cell


class InCells(Process):
    """What the movers share: each population's rows, cells and weights."""

    def __init__(self, mover: Mover, name: str, sample: Sample, covered: Array) -> None:
        require_rows(name, covered)
        self.mover, self.factors, self.channel, self.writes = mover, (name,), name, {}
        self.rows = np.flatnonzero(covered)
        self.period, self.cell = sample.period[self.rows], shared_cells(sample, self.rows, as_list(mover.cells), name)
        self.prepare(sample)

    def prepare(self, sample: Sample) -> None:
        """Set `values`, one for each row covered, and `writes`."""
        self.values = sample.numbers(f"`{self.mover.column}`")[self.rows]

    def members(self, world: World) -> "Members":
        return world.apply(Members, self, world.population)

    def cell_weights(self, world: World) -> Node:
        return world.apply(self.members(world).weights, world.weights())

    def moved_values(self, world: World, donor: World) -> Node:
        raise NotImplementedError

    def write(self, world: World, column: str, previous: Node | None) -> Node | None:
        if not world.switched(self.channel):
            return None
        values, rows = self.moved_values(world, world.of_side(1 - world.side())), self.members(world).rows
        return world.apply(world.population.update, column, previous, rows, values, self.mover.per_household)


class Members:
    """The rows that a mover covers in one population, sorted by cell and value."""

    def __init__(self, process: InCells, population: Population) -> None:
        at = np.flatnonzero(process.period == population.period)
        self.at = at[np.lexsort((process.values[at], process.cell[at]))]
        self.rows, self.cell = population.position[process.rows[self.at]], process.cell[self.at]
        self.values, self.survey_weights = process.values[self.at], population.weight[self.rows]
        self.tie = np.cumsum(np.r_[0, (np.diff(self.cell) != 0) | (np.diff(self.values) != 0)])

    def weights(self, drawn: Array) -> Array:
        """Weights that sum to one in each cell."""
        weights = usable_weights(drawn[self.rows], self.survey_weights, self.cell)
        return weights / np.bincount(self.cell, weights)[self.cell]

    def ranks(self, generator: np.random.Generator, weights: Array) -> Array:
        """Cell number plus a rank that is uniform within the cell."""
        order, ranks = sort_order(self.tie + generator.random(len(weights))), np.empty(len(weights))
        ranks[order] = np.cumsum(weights[order]) - weights[order] * generator.random(len(weights))
        return ranks

    def at_ranks(self, weights: Array, ranks: Array, cell: Array) -> Array:
        """The positions, among the process's rows, of the members found at these ranks."""
        found = np.searchsorted(np.sort(np.cumsum(weights)), ranks)
        starts = np.searchsorted(self.cell, np.arange(self.cell[-1] + 2))
        return self.at[found.clip(starts[cell], starts[cell + 1] - 1)]

    def moments(self, weights: Array) -> Array:
        mean = np.bincount(self.cell, weights * self.values)
        return np.array([mean, np.sqrt(np.bincount(self.cell, weights * (self.values - mean[self.cell]) ** 2).clip(0))])


class RankMatching(InCells):
    mover: RankMatch

    def prepare(self, sample: Sample) -> None:
        name = self.mover.column
        column, levels = sample[name][self.rows], discrete_levels(sample[name])
        self.writes = {name: levels}
        self.values = column if levels is None else codes_in(column, ordered_levels(name, column, self.mover.levels))
        self.stored = column.astype(float) if levels is None else codes_in(column, levels)

    def moved_values(self, world: World, donor: World) -> Node:
        own = self.members(world)
        ranks = world.random(own.ranks, self.channel, self.cell_weights(world))
        found = world.apply(self.members(donor).at_ranks, self.cell_weights(donor), ranks, own.cell)
        return world.apply(np.take, self.stored, found)


class Stretching(InCells):
    mover: LocationScale

    def prepare(self, sample: Sample) -> None:
        super().prepare(sample)
        self.writes = {self.mover.column: None}

    def moved_values(self, world: World, donor: World) -> Node:
        own, other = (world.apply(self.members(w).moments, self.cell_weights(w)) for w in (world, donor))
        return world.apply(self._stretch, self.members(world), own, other)

    def _stretch(self, members: Members, own: Array, other: Array) -> Array:
        ratio = np.divide(other[1], own[1], out=np.zeros(own.shape[1]), where=own[1] > 1e-9 * np.abs(own[0]))
        values = (members.values - own[0, members.cell]) * ratio[members.cell] + other[0, members.cell]
        bounds = self.mover.lower, self.mover.upper
        return values if bounds == (None, None) else values.clip(*bounds)


class Reweighting(InCells):
    def prepare(self, sample: Sample) -> None:
        self.values = shared_cells(sample, self.rows, [*as_list(self.mover.cells), self.mover.column], self.channel)

    def reweight(self, world: World) -> Node | None:
        if not world.switched(self.channel):
            return None
        sides = (world, world.of_side(1 - world.side()))
        own, other = (world.apply(self._shares, self.members(side), side.weights()) for side in sides)
        return world.apply(self._ratios, world.population, self.members(world), own, other)

    def _shares(self, members: Members, drawn: Array) -> Array:
        return np.bincount(members.values, members.weights(usable_in(members, drawn)))

    def _ratios(self, population: Population, members: Members, own: Array, other: Array) -> Array:
        ratios = np.ones(len(population))
        ratios[members.rows] = (other / own)[members.values]
        return ratios if population.households is None else ratios[population.households.row_of("head")]


def usable_in(members: Members, drawn: Array) -> Array:
    """A draw's weights, mended so that no value's share is zero."""
    mended = drawn.copy()
    mended[members.rows] = usable_weights(drawn[members.rows], members.survey_weights, members.values)
    return mended
