"""From what people receive to the distribution that is measured: of earners, or of household income."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesdecomp.errors import DataError
from bayesdecomp.formulas.expressions import Households
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.runtime.kernels import scaled, scatter, take
from bayesdecomp.simulation.children import Children
from bayesdecomp.simulation.completion import Completion
from bayesdecomp.simulation.graph import Node
from bayesdecomp.simulation.population import Moved, Population
from bayesdecomp.simulation.processes.paying import Paying
from bayesdecomp.simulation.world import World


class Welfare(ABC):
    """Incomes and weights of the units measured. Weights are (groups, units), with everyone first.

    `groups` is each sample row's subgroup, or -1.
    """

    def __init__(self, earnings: list[Paying]) -> None:
        self.earnings = earnings

    @property
    def completions(self) -> list[Completion]:
        return [process.completion for process in self.earnings if process.completion]

    @property
    def gross(self) -> "Welfare":
        """The same before taxes and benefits."""
        return self

    @abstractmethod
    def incomes(self, world: World) -> tuple[Node, Node | None]:
        """The incomes, and the units that have one if not all do."""

    @abstractmethod
    def weights(self, world: World, groups: Array | None) -> Node: ...

    @abstractmethod
    def unit_of_row(self, population: Population) -> Array: ...

    def _person_weights(self, world: World) -> Node | None:
        """The rows' weights if some process changes them."""
        weights = None
        for ratio in (process.reweight(world) for process in world.scene.processes):
            if ratio is not None:
                weights = world.apply(np.multiply, world.weights() if weights is None else weights, ratio)
        return weights


def by_group(population: Population, weights: Array, groups: Array | None, unit: Array | None, units: int) -> Array:
    if groups is None:
        return (weights if unit is None else np.bincount(unit, weights, units))[None]
    place = (groups[population.rows] + 1) * units + (np.arange(units) if unit is None else unit)
    table = np.bincount(place, weights, (groups.max() + 2) * units).reshape(-1, units)
    table[0] = table.sum(axis=0)
    return table


class EarnersWelfare(Welfare):
    """Each person's earnings, among those who have any."""

    def incomes(self, world: World) -> tuple[Node, Node | None]:
        receipts = [process.receipts(world) for process in self.earnings]
        if len(receipts) == 1:
            return receipts[0].amounts, receipts[0].rows
        rows = world.apply(_union, len(world.population), *(r.rows for r in receipts))
        total = world.apply(np.zeros, len(world.population))
        for receipt in receipts:
            total = world.apply(with_amounts, total, receipt.rows, receipt.amounts)
        return world.apply(np.take, total, rows), rows

    def weights(self, world: World, groups: Array | None) -> Node:
        changed, population = self._person_weights(world), world.population
        return world.apply(
            by_group, population, world.weights() if changed is None else changed, groups, None, len(population)
        )

    def unit_of_row(self, population: Population) -> Array:
        return np.arange(len(population))


@dataclass(frozen=True)
class Scale:
    """Income is divided by `equivalents ** exponent`. A further child adds `child` equivalents."""

    equivalents: Array  # for each sample row, its household's
    exponent: float
    child: float


class HouseholdWelfare(Welfare):
    """Household income per adult equivalent, each household weighted by the sum of its members' weights.

    `children` is the column that counts them, and `seniority` holds keys that put children before other members.
    """

    def __init__(
        self,
        earnings: list[Paying],
        other: list[str],
        scale: Scale,
        children: str | None,
        seniority: Sequence[Array] = (),
    ) -> None:
        super().__init__(earnings)
        self.other, self.scale, self.children, self.seniority = other, scale, children, seniority

    def children_in(self, population: Population, groups: Array | None) -> Children:
        """Where nothing else tells members apart, those whom an earnings equation pays or covers are the adults."""
        rows, first = np.arange(len(population.sample)), _Homes(self, population).first
        paid = [np.isin(rows, process.block.rows[process.earns]) for process in self.earnings]
        covered = [np.isin(rows, process.block.rows) for process in self.earnings]
        keys = [*self.seniority, *(np.any(masks, axis=0) for masks in (paid, covered) if masks)]
        count = np.asarray(population.sample[str(self.children)], float)[population.rows[first]]
        return Children(population, count, keys, groups)

    def _homes(self, world: World) -> "_Homes":
        return world.apply(_Homes, self, world.population)

    def _births(self, world: World) -> Node | None:
        moved = world.moved([self.children], "household_size") if self.children else None
        return None if moved is None else world.apply(self._homes(world).births, moved)

    def incomes(self, world: World) -> tuple[Node, None]:
        homes = self._homes(world)
        pieces = []
        for receipt in (process.receipts(world) for process in self.earnings):
            pieces += [world.apply(take, homes.households.code, receipt.rows), receipt.amounts]
        other = world.apply(homes.other_income, world.moved(self.other, "other_income"))
        return world.apply(_equivalized, other, self.divisor(world), *pieces), None

    def divisor(self, world: World) -> Node:
        return world.apply(self._homes(world).divisor, self._births(world))

    def weights(self, world: World, groups: Array | None) -> Node:
        homes, changed = self._homes(world), self._person_weights(world)
        rows, births = world.weights() if changed is None else changed, self._births(world)
        if births is not None:
            children = world.apply(self.children_in, world.population, groups)
            return world.apply(_resized, world.apply(children.weights, rows), children.count, births)
        if changed is None and groups is None and homes.unit is not None:
            return world.apply(homes.weights, world.scene.multipliers[world.side()])
        return world.apply(by_group, world.population, rows, groups, homes.households.code, homes.households.count)

    def unit_of_row(self, population: Population) -> Array:
        assert population.households is not None
        return population.households.code


class _Homes:
    def __init__(self, welfare: HouseholdWelfare, population: Population) -> None:
        assert population.households is not None
        self.welfare, self.population = welfare, population
        self.households: Households = population.households
        self.first = np.unique(self.households.code, return_index=True)[1]
        self.weight = self.households.total(population.weight)
        self.equivalents = welfare.scale.equivalents[population.rows][self.first]
        unit = population.unit[self.first]
        self.unit = unit if (unit[self.households.code] == population.unit).all() else None

    def other_income(self, moved: Moved) -> Array:
        columns = self.population.read(self.welfare.other, moved).values()
        return sum((self.households.total(np.asarray(column)) for column in columns), np.zeros(self.households.count))

    def births(self, moved: Moved) -> Array:
        name = str(self.welfare.children)
        simulated, observed = (
            np.asarray(self.population.read([name], values, self.first)[name]) for values in (moved, None)
        )
        if simulated.min() < 0:
            raise DataError(f"A simulated {name!r} is negative. Give its LocationScale lower=0.")
        return simulated - observed

    def divisor(self, births: Array | None) -> Array:
        scale = self.welfare.scale
        return (self.equivalents + (0 if births is None else scale.child * births)) ** scale.exponent

    def weights(self, multipliers: Array) -> Array:
        return scaled(self.weight, multipliers, self.unit)[None]


def _resized(weights: tuple[Array, Array], count: Array, births: Array) -> Array:
    adults, each_child = weights
    return adults + (count + births) * each_child


def with_amounts(total: Array, *pieces: Array) -> Array:
    total = total.copy()
    for places, amounts in zip(pieces[::2], pieces[1::2], strict=True):
        scatter(total, places, amounts)
    return total


def _equivalized(other: Array, divisor: Array, *pieces: Array) -> Array:
    total = with_amounts(other, *pieces)
    return np.divide(total, divisor, out=total)


def _union(size: int, *rows: Array) -> Array:
    return np.flatnonzero(np.bincount(np.concatenate(rows), minlength=size))
