"""Who receives an income in a world, and whose unobservables they have: what every kind of earnings equation shares."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Generic, Literal, TypeVar, cast

import numpy as np

from bayesdecomp.equations.block import Cells
from bayesdecomp.formulas.terms import TermList
from bayesdecomp.inference.posterior import System
from bayesdecomp.measures.distribution import Distribution
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.runtime.kernels import bisect, kernel, take, uniform
from bayesdecomp.simulation.completion import TRACE, Completed, Completer, Completion, Occasion
from bayesdecomp.simulation.graph import Node
from bayesdecomp.simulation.lookup import Levels
from bayesdecomp.simulation.population import Population
from bayesdecomp.simulation.predictor import Contribution, Parameters, Predictor, Reader
from bayesdecomp.simulation.processes.losses import Losers, moved_losses, ranked_losses, with_losses
from bayesdecomp.simulation.world import Process, World, parameter_places, unpacked

# A cell that keeps less than this share of its weight in a draw has no distribution to speak of.
EMPTIED = 0.01
BlockType = TypeVar("BlockType", bound=Cells)


@dataclass(frozen=True, eq=False)
class Receipts:
    """Who receives an income in one world (the population's rows), and how much."""

    rows: Node
    amounts: Node


class Paying(Process, Generic[BlockType]):
    """One earnings or profit equation: who receives it, and how much.

    `earns` and `amount` (in constant prices) are as observed, for the block's rows. `decided_by` is the
    column that says who earns, with the codes that do, or None if any positive value does.
    """

    channel = "earnings"
    #: Set where some amounts are not known, or are losses.
    completion: Completion | None = None

    def __init__(
        self,
        block: BlockType,
        earns: Array,
        amount: Array,
        *,
        in_logs: bool,
        column: str | None,
        decided_by: tuple[str, Array | None] | None,
    ) -> None:
        self.block, self.earns, self.amount, self.in_logs, self.decided_by = block, earns, amount, in_logs, decided_by
        self.column = column
        self.writes: Levels = {column: None} if column else {}

    @property
    @abstractmethod
    def priced_terms(self) -> TermList | None:
        """The terms that the factor `prices` can be split by."""

    @abstractmethod
    def reader(self, population: Population) -> Reader:
        """What gives the equation's covariates in a population."""

    @abstractmethod
    def observed_residuals(self, world: World) -> Node: ...

    @abstractmethod
    def rates(self, world: World, active: Node) -> Node:
        """The modelled amount for each of those who earn."""

    @abstractmethod
    def lend(
        self, system: System, people: "Earners", draw: Array, outcome: Array, donors: Array, receivers: Array
    ) -> Array:
        """The outcomes of some earners, with the residuals of others."""

    def completed(self, world: World, what: Literal["amount", "outcome", "loss"]) -> Node:
        """For the observed earners: as recorded, or as this draw completes them."""
        people, scene = self.earners(world), world.scene
        if people.completer is None:
            return getattr(people, what)
        if scene.occasion is None:
            return getattr(people.completer.reference, what)
        shift = scene.experiment.shifts.get(world.population.period, 0.0)
        return world.apply(getattr, world.apply(people.complete, scene.experiment.system, scene.occasion, shift), what)

    def payments(self, world: World, active: Node) -> Node:
        """`rates`, but for those who make a loss instead. An entrant does if their donor does."""
        rates, people = self.rates(world, active), self.earners(world)
        if self.completion is None or not self.completion.records.lost.any():
            return rates
        losses = self.completed(world, "loss")
        if world.switched("residuals"):
            own, other = (self._losers(side) for side in (world, world.of_side(world.side("residuals"))))
            losses = world.apply(moved_losses, losses, own, other, world.key(f"losses in {self.block.name}"))
        if active is not people.observed:
            losses = world.apply(take, losses, self.sources(world, active))
        return world.apply(with_losses, rates, losses)

    def _losers(self, world: World) -> Node:
        people = self.earners(world)
        return world.apply(people.losers, self.completed(world, "loss"), world.weights())

    def residuals_by_rank(self, world: World) -> Node:
        """For each observed earner, the residual at their rank on the residuals' side."""
        sides = (self._tables(side) for side in (world, world.of_side(world.side("residuals"))))
        return world.apply(self.earners(world).at_ranks, *sides)

    def earners(self, world: World) -> "Earners":
        return world.apply(Earners, self, world.population)

    def active(self, world: World) -> Node:
        """Who earns, as positions among the block's rows."""
        people = self.earners(world)
        column = None if self.decided_by is None else world.column(self.decided_by[0], "activity")
        return people.observed if column is None else world.apply(people.active, column)

    def sources(self, world: World, people: Node) -> Node:
        """For some of the block's rows, the observed earner whose unobservables each has: their own, or a donor's.

        A donor is drawn by weight from the same segment, and is the same in every world.
        """
        earners = self.earners(world)
        pool = world.apply(earners.pool, world.weights())
        return world.apply(earners.sources, pool, people, world.key(self.block.name))

    def _tables(self, world: World) -> Node:
        return world.apply(self.earners(world).distributions, self.observed_residuals(world), world.weights())

    def receipts(self, world: World) -> Receipts:
        world = world.before(self)
        active = self.active(world)
        return Receipts(world.apply(take, self.earners(world).predictor.rows, active), self.payments(world, active))

    def write(self, world: World, column: str, previous: Node | None) -> Node | None:
        people, active = self.earners(world), self.active(world)
        rates = self.payments(world, active)
        return None if rates is people.amount else world.apply(people.column, column, previous, active, rates)

    def write_as_recorded(self, world: World, column: str, previous: Node | None) -> Node | None:
        if self.completion is None or column != self.column:
            return self.write(world, column, previous)
        people, active = self.earners(world), self.active(world)
        own, new = self.payments(world.of_side(world.side()), people.observed), self.payments(world, active)
        if new is own:
            return None
        return world.apply(people.column, column, previous, active, world.apply(people.as_recorded, active, own, new))


class Earners:
    """An equation's rows in one population, and the array steps on them."""

    def __init__(self, process: Paying, population: Population) -> None:
        self.process, self.population = process, population
        self.predictor = process.reader(population)
        self.segment = self.predictor.segment.astype(np.int8)
        self.earns = process.earns[self.predictor.at]
        self.observed = np.flatnonzero(self.earns).astype(np.int32)
        self.place = np.cumsum(self.earns, dtype=np.int32) - 1
        self.amount = process.amount[self.predictor.at][self.observed]
        self.outcome = np.log(self.amount) if process.in_logs else self.amount
        self.segments = [np.flatnonzero(self.segment[self.observed] == s) for s in range(len(process.block.segments))]
        self._donors = np.concatenate(self.segments).astype(np.int32)
        self._donor_rows = self.predictor.rows[self.observed[self._donors]]
        self._starts = np.cumsum([0, *map(len, self.segments)])
        self._survey_pool = _running_totals(population.weight, self._donor_rows, self._starts)
        self.completer = Completer(process.completion, process.block, population) if process.completion else None
        self._places: tuple[Array, Array] | None = None

    @cached_property
    def covariates(self) -> tuple[Array, list[Contribution]]:
        """The observed earners' cells in a regression's table, and the terms that differ within cells."""
        predictor = cast(Predictor, self.predictor)
        return predictor.cells(None, self.observed), predictor.varying(None, self.observed)

    def parameters(self, system: System, draw: Array) -> Parameters:
        """A regression's own, in the data's money."""
        self._places = self._places or parameter_places(system, self.process.block, self.population.period)
        return unpacked(*self._places, np.append(0.0, draw))

    def complete(self, system: System, occasion: Occasion, shift: float) -> Completed:
        assert self.completer is not None
        return self.completer.complete(system, occasion, shift, partial(self.process.lend, system, self))

    def as_recorded(self, active: Array, own: Array, new: Array) -> Array:
        """The amounts that equations were given as covariates, changed by as much as the completed ones are."""
        assert self.completer is not None
        stays = np.flatnonzero(self.earns[active])
        place, amounts = self.place[active[stays]], new.copy()
        before, after, typical = own[place], new[stays], self.completer.typical[place]
        if self.process.in_logs:
            scalable = (before > 0) & (after > 0)
            amounts[stays] = np.where(
                before == after, typical, after * np.divide(typical, before, out=np.ones(len(stays)), where=scalable)
            )
        else:
            amounts[stays] = typical + (after - before)
        return amounts

    def weights(self, weights: Array) -> Array:
        rows, survey, segment = self._as_surveyed
        return usable_weights(take(weights, rows), survey, segment)

    @cached_property
    def _as_surveyed(self) -> tuple[Array, Array, Array]:
        rows = self.predictor.rows[self.observed]
        return rows, self.population.weight[rows], self.segment[self.observed].astype(np.intp)

    def active(self, column: Array) -> Array:
        assert self.process.decided_by is not None
        rows, earning = self.predictor.rows, self.process.decided_by[1]
        return np.flatnonzero(column[rows] > 0) if earning is None else _in_states(column, rows, earning)

    def pool(self, weights: Array) -> Array:
        """The earners' running total of weight in each segment; the survey's own if a draw all but empties one."""
        pool, ends = _running_totals(weights, self._donor_rows, self._starts), self._starts[1:] - 1
        emptied = pool[ends] <= EMPTIED * self._survey_pool[ends]
        return np.where(emptied.repeat(np.diff(self._starts)), self._survey_pool, pool) if emptied.any() else pool

    def losers(self, losses: Array, weights: Array) -> list[Losers]:
        rows = self._as_surveyed[0]
        return ranked_losses(losses, take(weights, rows), self.segments, TRACE * self._survey_pool.max() / len(rows))

    def sources(self, pool: Array, people: Array, luck: int) -> Array:
        return _sources(people, self.earns, self.place, self.segment, pool, self._starts, self._donors, luck)

    def distributions(self, residuals: Array, weights: Array) -> list[Distribution]:
        weights = self.weights(weights)
        return [Distribution(residuals[inside], weights[inside]) for inside in self.segments]

    def at_ranks(self, own: list[Distribution], other: list[Distribution]) -> Array:
        """For each earner, the other side's residual at their rank in their segment."""
        residuals = np.empty(len(self.observed))
        for inside, table, donor in zip(self.segments, own, other, strict=True):
            residuals[inside] = donor.quantile(table.ranks)
        return residuals

    def column(self, name: str, previous: Array | None, active: Array, values: Array) -> Array:
        # Only former and present earners are touched: other equations may write the same column.
        rows, before = self.predictor.rows, self.population.observed(name)
        column = np.array(before if previous is None else previous, float)
        left = rows[self.observed]
        column[left] = np.where(column[left] == before[left], 0.0, column[left])
        column[rows[active]] = values
        return column


@kernel
def _in_states(column: Array, rows: Array, earning: Array) -> Array:
    found, count = np.empty(len(rows) + 1, np.int32), 0
    for position in range(len(rows)):
        found[np.uint64(count)] = position
        count += earning[column[np.uint64(rows[position])]]
    return found[:count]


@kernel
def _running_totals(weights: Array, rows: Array, starts: Array) -> Array:
    totals = np.empty(len(rows))
    for segment in range(len(starts) - 1):
        total = 0.0
        for position in range(starts[segment], starts[segment + 1]):
            total += max(weights[np.uint64(rows[np.uint64(position)])], 0.0)
            totals[np.uint64(position)] = total
    return totals


@kernel
def _sources(
    people: Array, earns: Array, place: Array, segment: Array, pool: Array, starts: Array, donors: Array, luck: int
) -> Array:
    """Each earner's own place among the earners, and a donor's for each of the others. Nothing is sorted."""
    result, entering, count = np.empty(len(people), np.int32), np.empty(len(people) + 1, np.int64), 0
    for position in range(len(people)):
        row = np.uint64(people[position])
        result[position], entering[np.uint64(count)] = place[row], position
        count += not earns[row]
    lows, sizes, targets = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count)
    for entrant in range(count):
        row = people[entering[entrant]]
        lows[entrant], sizes[entrant] = starts[segment[row]], starts[segment[row] + 1] - starts[segment[row]]
        targets[entrant] = uniform(luck, row) * pool[lows[entrant] + sizes[entrant] - 1]
    bisect(pool, lows, sizes, targets)
    for entrant in range(count):
        result[entering[entrant]] = donors[lows[entrant]]
    return result


def usable_weights(drawn: Array, survey: Array, cell: Array) -> Array:
    """A draw's weights, but the survey's own in any small cell that the draw has all but emptied."""
    emptied = np.bincount(cell, drawn) <= EMPTIED * np.bincount(cell, survey)
    return np.where(emptied[cell], survey, drawn) if emptied.any() else drawn
