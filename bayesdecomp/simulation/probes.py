"""What is read off each world: statistics of its incomes, or who has changed occupation."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bayesdecomp.errors import DataError
from bayesdecomp.measures import smoothing
from bayesdecomp.measures.curves import FixedRankCurve
from bayesdecomp.measures.distribution import NO_LINES, Distribution, Lines
from bayesdecomp.measures.lines import Outsiders
from bayesdecomp.measures.ordering import sort_order
from bayesdecomp.measures.statistics import Statistic
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.simulation.completion import HouseholdTop
from bayesdecomp.simulation.graph import Node
from bayesdecomp.simulation.population import Population
from bayesdecomp.simulation.welfare import Welfare, by_group
from bayesdecomp.simulation.world import Scene, World


class Probe(ABC):
    @abstractmethod
    def read(self, world: World) -> Node:
        """An array of the same shape in every world and draw."""


def observed_ranks(welfare: Welfare, world: World) -> Node:
    """Each unit's rank in its period's observed incomes; NaN for a unit that has none."""
    observed = world.of_side(world.side())
    return world.apply(_ranks, *welfare.incomes(observed), welfare.weights(observed, None))


def _ranks(incomes: Array, units: Array | None, weights: Array) -> Array:
    chosen, ranks = slice(None) if units is None else units, np.full(weights.shape[1], np.nan)
    ranks[chosen] = Distribution(incomes, weights[0, chosen]).ranks
    return ranks


@dataclass(frozen=True, eq=False)
class Measuring(Probe):
    """Statistics of shape (groups, statistics).

    `groups` is each sample row's subgroup, or -1, and `lines` its poverty lines. `outsiders` are by period. Lines and
    outsiders go with the population, and so do the `tops`, each period's Pareto tail of these incomes.
    `for_draws` holds each group's version of the statistics under drawn weights.
    """

    welfare: Welfare
    statistics: list[Statistic]
    groups: Array | None = None
    group_names: tuple[str, ...] = ()
    positive_only: bool = False
    lines: Lines = NO_LINES
    outsiders: Mapping[int, Outsiders] = field(default_factory=dict)
    tops: Mapping[int, HouseholdTop] = field(default_factory=dict)
    for_draws: Sequence[list[Statistic]] = ()

    def smoothed(self, recorded: Callable[[], Scene]) -> "Measuring":
        """The probe with its `for_draws`, from a scene in which incomes are as recorded."""
        groups: list[Sequence[Distribution]] = [()] * max(len(self.group_names), 1)
        if any(map(smoothing.jumps, self.statistics)):
            world = recorded().world(frozenset())
            groups = list(zip(*(self.observed(world.of_side(side)) for side in (0, 1)), strict=True))
        versions = [[smoothing.smoothed(s, own, [d.whole for d in own]) for s in self.statistics] for own in groups]
        return replace(self, for_draws=versions)

    def read(self, world: World) -> Node:
        incomes, units = self.welfare.incomes(world)
        if top := self.tops.get(world.population.period):
            observed = self.welfare.gross.incomes(world.of_side(world.side()))[0]
            incomes = world.apply(np.multiply, incomes, world.apply(top.factors, world.scene.occasion, observed))
        order = world.apply(sort_order, incomes) if isinstance(incomes, np.ndarray) else None
        fixed = any(isinstance(statistic, FixedRankCurve) for statistic in self.statistics)
        ranks = observed_ranks(self.welfare, world) if fixed else None
        weights, lines = self.welfare.weights(world, self.groups), world.apply(self._unit_lines, world.population)
        outside = self.outsiders.get(world.population.period)
        multipliers = None if outside is None else world.scene.multipliers[world.side()]
        statistics = world.apply(self._versions, *world.scene.multipliers)
        return world.apply(
            self._measure, statistics, incomes, units, weights, lines, order, ranks, outside, multipliers
        )

    def observed(self, world: World) -> list[Distribution]:
        """What is measured in a world where nothing is switched, at the survey's own weights: one for each group."""
        population, unit = world.population, self.welfare.unit_of_row(world.population)
        weights = by_group(population, population.weight, self.groups, unit, unit.max() + 1)
        return self._distributions(*self.welfare.incomes(world), weights, self._unit_lines(population))

    def _unit_lines(self, population: Population) -> Lines:
        if not self.lines:
            return self.lines
        return self.lines[population.rows[np.unique(self.welfare.unit_of_row(population), return_index=True)[1]]]

    def _versions(self, *multipliers: Array) -> Iterable[list[Statistic]]:
        """At the survey's own weights every statistic is exact."""
        is_drawn = self.for_draws and any((side != 1).any() for side in multipliers)
        return self.for_draws if is_drawn else itertools.repeat(self.statistics)

    def _measure(self, statistics: Iterable[list[Statistic]], incomes: Array, *details: Node) -> Array:
        groups = self._distributions(incomes, *details)  # type: ignore[arg-type]
        is_everyone = groups[0].values is incomes and groups[0].total > 0  # its mean is then at hand
        if not math.isfinite(groups[0].mean if is_everyone else incomes.sum()):
            raise DataError(
                "A simulated income is not finite. Look for a term that a counterfactual makes undefined, such as "
                "the log of zero, or for coefficients that the data barely identify."
            )
        names = [f"the group {name}" for name in self.group_names] or ["the population"]
        return np.array(list(map(self._values, groups, names, statistics)))

    def _distributions(
        self,
        incomes: Array,
        units: Array | None,
        weights: Array,
        lines: Lines,
        order: Array | None = None,
        ranks: Array | None = None,
        outside: Outsiders | None = None,
        multipliers: Array | None = None,
    ) -> list[Distribution]:
        if units is not None and len(units) < weights.shape[1]:
            weights, lines, ranks = weights[:, units], lines[units], None if ranks is None else ranks[units]
        if self.positive_only or ranks is not None:
            kept = np.flatnonzero(
                (incomes > 0 if self.positive_only else True) & (True if ranks is None else ~np.isnan(ranks))
            )
            incomes, weights, lines = incomes[kept], weights[:, kept], lines[kept]
            order, ranks = None, None if ranks is None else ranks[kept]
        nation = None if outside is None else outside.joined(incomes, weights[0], multipliers)
        everyone = Distribution(incomes, weights[0], order=order, whole=nation, anchor=ranks, lines=lines)
        if self.groups is None:
            return [everyone]
        found = []
        for own in weights[1:]:
            inside = np.flatnonzero(own)
            anchor = None if ranks is None else ranks[inside]
            found.append(
                Distribution(incomes[inside], own[inside], whole=everyone.whole, anchor=anchor, lines=lines[inside])
            )
        return found

    def _values(self, data: Distribution, name: str, statistics: list[Statistic]) -> Array:
        if not data.total > 0:
            raise DataError(
                f"In some draws {name} has no income to measure: it has no members in one period, or they all lie "
                "in very few clusters. Use larger groups."
            )
        values = [statistic.of(data) for statistic in statistics]
        return np.hstack(values) if isinstance(values[0], np.ndarray) else np.array(values)


@dataclass(frozen=True, eq=False)
class Occupations:
    """The columns that say what people do, and for whom. A numeric column is working if positive."""

    columns: list[str]
    labels: list[str]
    idle: int
    covered: Array

    def of(self, world: World) -> Node:
        return world.apply(self._codes, world.population, world.moved(self.columns, "activity"))

    def _codes(self, population: Population, moved: dict[str, Array] | None) -> Array:
        values = [(moved or {}).get(name, population.observed(name)) for name in self.columns]
        codes = values[0] if population.levels[self.columns[0]] else (np.array(values) > 0).any(axis=0).astype(int)
        return codes[self.covered[population.rows]]

    def weights(self, population: Population, weights: Array) -> Array:
        return weights[self.covered[population.rows]]


@dataclass(frozen=True, eq=False)
class Transitions(Probe):
    """Shares of people, of shape (observed, simulated)."""

    occupations: Occupations

    def read(self, world: World) -> Node:
        jobs = self.occupations
        weights = world.apply(jobs.weights, world.population, world.weights())
        return world.apply(self._table, jobs.of(world.of_side(world.side())), jobs.of(world), weights)

    def _table(self, before: Array, after: Array, weights: Array) -> Array:
        size = len(self.occupations.labels)
        return np.bincount(before * size + after, weights, size**2).reshape(size, size) / weights.sum()


@dataclass(frozen=True, eq=False)
class Flows(Probe):
    """The shares who enter work and who leave it, and the net, of shape (3, bins of observed income)."""

    occupations: Occupations
    welfare: Welfare
    bins: int

    def read(self, world: World) -> Node:
        jobs, ranks = self.occupations, observed_ranks(self.welfare, world)
        before, after = jobs.of(world.of_side(world.side())), jobs.of(world)
        return world.apply(self._table, world.population, before, after, ranks, world.weights())

    def _table(self, population: Population, before: Array, after: Array, ranks: Array, weights: Array) -> Array:
        jobs = self.occupations
        ranks, weights = (
            jobs.weights(population, ranks[self.welfare.unit_of_row(population)]),
            jobs.weights(population, weights),
        )
        place = (ranks * self.bins).astype(int).clip(0, self.bins - 1)
        change = (after != jobs.idle).astype(int) - (before != jobs.idle)
        people = np.bincount(place, weights, self.bins)
        if not (people > 0).all():
            raise DataError("Some bins of income hold nobody. Use fewer `bins`.")
        return (
            np.array([np.bincount(place, weights * flow, self.bins) for flow in (change > 0, change < 0, change)])
            / people
        )
