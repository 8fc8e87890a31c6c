"""A world's people as a rule sees them: simulated columns, with money in the prices of the rule's period."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesdecomp.errors import DataError, SpecificationError
from bayesdecomp.formulas.expressions import Expression
from bayesdecomp.runtime.arrays import Array, Column
from bayesdecomp.simulation.graph import Node
from bayesdecomp.simulation.population import Moved, Population
from bayesdecomp.simulation.processes.paying import Paying
from bayesdecomp.simulation.welfare import HouseholdWelfare, Welfare, with_amounts
from bayesdecomp.simulation.world import World

TAXES, GROSS = "taxes", "gross_income"


@dataclass(frozen=True, eq=False)
class Books:
    """What the rules may read. Amounts are by row of a population, and in constant prices unless a `level` is given.

    `profits` are the columns that no process writes, with the equations that pay them. `stale` columns are parts of
    an income that is simulated whole, so nothing keeps them up to date.
    """

    welfare: Welfare
    columns: Sequence[str]
    money: Collection[str]
    profits: Mapping[str, list[Paying]]
    stale: Collection[str]

    def require_current(self, names: Iterable[object], reader: str) -> None:
        for name in (name for name in names if name in self.stale):
            raise SpecificationError(
                f"{reader} reads {name!r}, which does not follow the simulation, since only whole incomes are "
                f"simulated. Read the equation's outcome, named in `derived` if it is an expression, or {GROSS!r}."
            )

    def gross(self, world: World) -> Node:
        other = self.welfare.other if isinstance(self.welfare, HouseholdWelfare) else []
        start = world.apply(_sum, world.population, tuple(other), world.moved(other, "other_income"))
        return _with_receipts(world, start, self.welfare.earnings)

    def moved(self, world: World, names: Sequence[str]) -> Node | None:
        """Those of these columns that a world may change."""
        own = {GROSS: self.gross(world)} if GROSS in names and GROSS not in self.columns else {}
        for name in self.profits.keys() & set(names):
            own[name] = _with_receipts(world, world.apply(np.zeros, len(world.population)), self.profits[name])
        moved = world.moved([name for name in names if name not in own], TAXES)
        return world.apply(_joined, moved, tuple(own), *own.values()) if own else moved

    def read(self, population: Population, names: Iterable[str], moved: Moved, level: float) -> dict[str, Column]:
        columns = population.read(names, moved)
        return {name: np.asarray(each) * level if self.is_money(name) else each for name, each in columns.items()}

    def is_money(self, name: str) -> bool:
        return name in self.money or name == GROSS

    def values(self, world: World, expression: Expression, level: Node | float, reader: str) -> Node:
        moved, reads_money = self.moved(world, expression.columns), any(map(self.is_money, expression.columns))
        return world.apply(self._values, world.population, expression, moved, level if reads_money else 1.0, reader)

    def _values(self, population: Population, expression: Expression, moved: Moved, level: float, reader: str) -> Array:
        columns = self.read(population, expression.columns, moved, level)
        values = expression.evaluate(columns, len(population), population.households)
        if not isinstance(values, np.ndarray):
            raise SpecificationError(f"In {reader}, {expression.text!r} is text. Compare it with a value.")
        if not np.isfinite(values.sum()):
            rows = population.sample.describe(population.rows[~np.isfinite(values)])
            raise DataError(f"In {reader}, {expression.text!r} is missing or not finite in {rows}. Fill those in.")
        return values

    def per_unit(self, world: World, amounts: Node) -> Node:
        """From rows to the units that are measured: households, per adult equivalent, or the rows themselves."""
        if not isinstance(self.welfare, HouseholdWelfare):
            return amounts
        return self.equivalized(world, world.apply(household_totals, world.population, amounts))

    def equivalized(self, world: World, totals: Node) -> Node:
        assert isinstance(self.welfare, HouseholdWelfare)
        return world.apply(np.divide, totals, self.welfare.divisor(world))


def household_totals(population: Population, amounts: Array) -> Array:
    assert population.households is not None
    return population.households.total(amounts)


def _with_receipts(world: World, start: Node, processes: Iterable[Paying]) -> Node:
    receipts = [process.receipts(world) for process in processes]
    return world.apply(with_amounts, start, *(node for each in receipts for node in (each.rows, each.amounts)))


def _sum(population: Population, names: tuple[str, ...], moved: Moved) -> Array:
    return sum((np.asarray(each) for each in population.read(names, moved).values()), np.zeros(len(population)))


def _joined(moved: Moved, names: tuple[str, ...], *values: Array) -> dict[str, Array]:
    return {**(moved or {}), **dict(zip(names, values, strict=True))}
