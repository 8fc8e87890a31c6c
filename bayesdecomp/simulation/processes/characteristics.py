"""Ways to move a characteristic from one period to another, other than a choice equation."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real

import numpy as np
import pandas as pd

from bayesdecomp.equations.descriptions import Normal, ordered_levels, require_rows
from bayesdecomp.errors import DataError, SpecificationError
from bayesdecomp.formulas.expressions import Expression
from bayesdecomp.measures.ordering import sort_order
from bayesdecomp.runtime.arrays import Array, Column, combine, encode, native
from bayesdecomp.runtime.kernels import kernel
from bayesdecomp.simulation.graph import Node
from bayesdecomp.simulation.population import Moved, Population, codes_in
from bayesdecomp.simulation.predictor import Parameters, Predictor
from bayesdecomp.simulation.processes.paying import usable_weights
from bayesdecomp.simulation.world import Process, World
from bayesdecomp.specification import Specification, as_list
from bayesdecomp.survey.sample import Sample

# A column with no more values than this is tabulated rather than evaluated in each draw.
MOST_DISCRETE = 60


@dataclass(frozen=True)
class Mover(Specification):
    """A way to move a column within cells.

    Someone whom an earlier characteristic moves to another cell takes their rank or standard score with them.
    """

    column: str
    _: KW_ONLY
    cells: str | Sequence[str] | None = None
    where: str | None = None
    per_household: bool = False

    def __post_init__(self) -> None:
        if not all(isinstance(name, str) for name in (self.column, *as_list(self.cells))):
            raise SpecificationError(
                f"{type(self).__name__} takes one column's name, and `cells` a list of names; not {self.column!r:.60} "
                f"and {self.cells!r:.60}."
            )
        if self.where is not None:
            Expression(self.where)
        if self.column in as_list(self.cells):
            raise SpecificationError(f"{self.column!r} cannot move within cells of itself. Take it out of `cells`.")

    @property
    def outcome_column(self) -> str:
        return self.column

    def require(self, sample: Sample, among: Array | None = None) -> Array:
        rows = sample.where(self.where, among)
        sample.require([self.column, *as_list(self.cells)], rows)
        return rows

    def process(self, name: str, sample: Sample, covered: Array) -> Process:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class RankMatch(Mover):
    """Give each person the value found at their rank, in their cell, in the other period.

    Ties are broken at random.

    Parameters
    ----------
    column
        The column to move.
    cells
        Columns whose values form the cells. Each cell must occur in every period.
    where
        A condition on the rows that move. By default all do.
    per_household
        Whether the column has one value a household. Cells are then read from the head's row.
    levels
        The column's values from lowest to highest. Text needs them.

    Examples
    --------
    >>> transfers = RankMatch("pension", cells=["female", "age_band"])
    """

    levels: Sequence[Hashable] | None = None

    def process(self, name: str, sample: Sample, covered: Array) -> Process:
        return RankMatching(self, name, sample, covered)


@dataclass(frozen=True, kw_only=True)
class LocationScale(Mover):
    """Shift and stretch values to the other period's mean and sd in each cell, then keep them in bounds.

    Values are not rounded.

    Parameters
    ----------
    column
        The column to move.
    cells
        Columns whose values form the cells. Each cell must occur in every period.
    where
        A condition on the rows that move. By default all do.
    per_household
        Whether the column has one value a household. Cells are then read from the head's row.
    given
        Terms such as "age + female". The mean is then a regression on them, and the sd is its residuals'
        (equation 4.8 of Bourguignon, Ferreira and Lustig, 2005).
    lower, upper
        The least and greatest values allowed.

    Examples
    --------
    >>> schooling = LocationScale("school", cells="female", lower=0, upper=18)
    """

    given: str | None = None
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for bound in (self.lower, self.upper):
            if bound is not None and not (isinstance(bound, Real) and bound == bound):
                raise SpecificationError(f"`lower` and `upper` must be numbers, not {bound!r:.60}.")
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise SpecificationError(f"`lower` must be below `upper`, not {self.lower} and {self.upper}.")
        if self.given is not None and self.column in self.regression.parsed.columns:
            raise SpecificationError(f"{self.column!r} cannot be `given` itself. List only the terms that predict it.")

    @property
    def regression(self) -> Normal:
        return Normal(f"`{self.column}` ~ {str(self.given).strip().removeprefix('~')}", where=self.where, by=self.cells)

    def require(self, sample: Sample, among: Array | None = None) -> Array:
        return super().require(sample, among) if self.given is None else self.regression.require(sample, among)

    def process(self, name: str, sample: Sample, covered: Array) -> Process:
        return (Stretching if self.given is None else Regressing)(self, name, sample, covered)

    def bounded(self, values: Array) -> Array:
        return values.clip(-np.inf if self.lower is None else self.lower, np.inf if self.upper is None else self.upper)


@dataclass(frozen=True)
class Reweight(Mover):
    """Reweight so that the column's values have the other period's shares in each cell.

    Whole households are reweighted, by their head's value. Cells are always as observed.

    Parameters
    ----------
    column
        The column to move.
    cells
        Columns whose values form the cells. Each cell must occur in every period.
    where
        A condition on the rows that move. By default all do.
    per_household
        Whether the column has one value a household. Cells are then read from the head's row.

    Examples
    --------
    >>> migration = Reweight("region")
    """

    def process(self, name: str, sample: Sample, covered: Array) -> Process:
        return Reweighting(self, name, sample, covered)


def discrete_levels(values: Column) -> list[Hashable] | None:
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
        self.labels = {column: pd.Index(encode(sample[column][self.rows])[1]) for column in as_list(mover.cells)}
        first = self.rows[np.unique(self.cell, return_index=True)[1]]
        self.keys = pd.Index(self._keys({column: sample[column][first] for column in self.labels}, len(first)))
        self.prepare(sample)

    def _keys(self, columns: Mapping[str, Column], length: int) -> Array:
        keys = np.zeros(length, np.int64)
        for name, labels in self.labels.items():
            keys = keys * (len(labels) + 1) + labels.get_indexer(pd.Index(np.asarray(columns[name]))) + 1
        return keys

    def _new_cells(self, population: Population, members: "Members", moved: Mapping[str, Array]) -> Array:
        """Those who would be in a cell that no survey holds stay in their own."""
        differs = np.logical_or.reduce([values != population.observed(name) for name, values in moved.items()])
        leaving, cell = np.flatnonzero(differs[members.rows]), members.cell.copy()
        columns = population.read(self.labels, moved, members.rows[leaving])
        found = self.keys.get_indexer(pd.Index(self._keys(columns, len(leaving))))
        cell[leaving[found >= 0]] = found[found >= 0]
        return cell

    def prepare(self, sample: Sample) -> None:
        """Set `values`, one for each row covered, and `writes`."""
        self.values = sample.numbers(f"`{self.mover.column}`")[self.rows]

    def members(self, world: World) -> "Members":
        return world.apply(Members, self, world.population)

    def cell_weights(self, world: World) -> Node:
        return world.apply(self.members(world).weights, world.weights())

    def moved_values(self, world: World, donor: World, cell: Node) -> Node:
        """What members would have in these cells of the donor's population."""
        raise NotImplementedError

    def write(self, world: World, column: str, previous: Node | None) -> Node | None:
        moved, own, population = world.moved(self.labels, self.channel), self.members(world), world.population
        if moved is None and not world.switched(self.channel):
            return None
        cell = own.cell if moved is None else world.apply(self._new_cells, population, own, moved)
        values = self.moved_values(world, world.of_side(world.side(self.channel)), cell)
        if not world.switched(self.channel):
            values = world.apply(own.unless_staying, values, cell, population.observed(column))
        return world.apply(population.update, column, previous, own.rows, values, self.mover.per_household)


class Members:
    """The rows that a mover covers in one population, sorted by cell and value."""

    def __init__(self, process: InCells, population: Population) -> None:
        at = np.flatnonzero(process.period == population.period)
        self.at = at[np.lexsort((process.values[at], process.cell[at]))]
        self.rows, self.cell = population.position[process.rows[self.at]], process.cell[self.at]
        self.values, self.survey_weights = process.values[self.at], population.weight[self.rows]
        self.tie = np.cumsum(np.r_[0, (np.diff(self.cell) != 0) | (np.diff(self.values) != 0)])
        self.tie_starts = np.flatnonzero(np.diff(self.tie, prepend=-1))
        self.first_ties = np.searchsorted(self.cell[self.tie_starts], np.arange(self.cell[-1] + 2))

    def weights(self, drawn: Array) -> Array:
        """Weights that sum to one in each cell."""
        weights = usable_weights(drawn[self.rows], self.survey_weights, self.cell)
        return weights / np.bincount(self.cell, weights)[self.cell]

    def ranks(self, generator: np.random.Generator, weights: Array) -> Array:
        """Ranks that are uniform within each cell."""
        order, ranks = sort_order(self.tie + generator.random(len(weights))), np.empty(len(weights))
        ranks[order] = np.cumsum(weights[order]) - weights[order] * generator.random(len(weights))
        return ranks - self.cell

    def tie_ends(self, weights: Array) -> Array:
        """For each run of equal values, its cell's number plus the rank at which it ends."""
        return np.sort(np.cumsum(np.add.reduceat(weights, self.tie_starts)))

    def at_ranks(self, ends: Array, ranks: Array, cell: Array, values: Array) -> Array:
        """Of `values`, one for each of the process's rows, those of the members found at these ranks."""
        return values[self.at[self.tie_starts]].take(_ties_at(ends, self.first_ties, ranks, cell))

    def unless_staying(self, values: Array, cell: Array, observed: Array) -> Array:
        return np.where(cell == self.cell, observed[self.rows], values)

    def moments(self, weights: Array) -> Array:
        mean = np.bincount(self.cell, weights * self.values)
        return np.array([mean, np.sqrt(np.bincount(self.cell, weights * (self.values - mean[self.cell]) ** 2).clip(0))])


@kernel
def _ties_at(ends: Array, first_ties: Array, ranks: Array, cell: Array) -> Array:
    found = np.empty(len(ranks), np.int64)
    for row in range(len(ranks)):
        low, high, target = first_ties[cell[row]], first_ties[cell[row] + 1] - 1, cell[row] + ranks[row]
        if ends[low] >= target:  # most of an amount's weight is often at zero
            high = low
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if ends[middle] < target else (low, middle)
        found[row] = low
    return found


class RankMatching(InCells):
    mover: RankMatch

    def prepare(self, sample: Sample) -> None:
        name = self.mover.column
        column, levels = sample[name][self.rows], discrete_levels(sample[name])
        self.writes = {name: levels}
        self.values = column if levels is None else codes_in(column, ordered_levels(name, column, self.mover.levels))
        self.stored = column.astype(float) if levels is None else codes_in(column, levels)

    def moved_values(self, world: World, donor: World, cell: Node) -> Node:
        own = self.members(world)
        ranks = world.random(own.ranks, self.channel, self.cell_weights(world))
        ends = world.apply(self.members(donor).tie_ends, self.cell_weights(donor))
        return world.apply(self.members(donor).at_ranks, ends, ranks, cell, self.stored)


class Stretching(InCells):
    mover: LocationScale

    def prepare(self, sample: Sample) -> None:
        super().prepare(sample)
        self.writes = {self.mover.column: None}

    def moved_values(self, world: World, donor: World, cell: Node) -> Node:
        own, other = (world.apply(self.members(w).moments, self.cell_weights(w)) for w in (world, donor))
        return world.apply(self._stretch, self.members(world), own, other, cell)

    def _stretch(self, members: Members, own: Array, other: Array, cell: Array) -> Array:
        inverse = np.divide(1, own[1], out=np.zeros(own.shape[1]), where=own[1] > 1e-9 * np.abs(own[0]))
        scores = (members.values - own[0, members.cell]) * inverse[members.cell]
        return self.mover.bounded(other[0, cell] + scores * other[1, cell])


class Regressing(Process):
    """A linear equation for a characteristic. Each person keeps their residual, stretched to the side's spread."""

    def __init__(self, mover: LocationScale, name: str, sample: Sample, covered: Array) -> None:
        self.mover, self.factors, self.channel, self.writes = mover, (name,), name, {mover.column: None}
        self.block, self.values = mover.regression.block(name, sample, covered), sample.numbers(f"`{mover.column}`")

    def write(self, world: World, column: str, previous: Node | None) -> Node | None:
        population = world.population
        predictor = world.apply(Predictor, self.block, 0, population)
        moved = world.moved(predictor.variables, self.channel)
        if moved is None and not world.switched(self.channel):
            return None
        own, new = (world.scene.parameters(self.block, side) for side in (world.side(), world.side(self.channel)))
        values = world.apply(self._values, predictor, world.apply(predictor.index, own), own, new, moved)
        return world.apply(population.update, column, previous, predictor.rows, values, self.mover.per_household)

    def _values(self, predictor: Predictor, before: Array, own: Parameters, new: Parameters, moved: Moved) -> Array:
        observed = self.values[self.block.rows[predictor.at]]
        widening = np.expm1(new.scalars[:, 0] - own.scalars[:, 0])[predictor.segment]
        # As a change, so that those whom nothing touches keep their value to the last bit.
        change = (predictor.index(new, moved) - before)[0] + widening * (observed - before[0])
        return self.mover.bounded(observed + change)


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
