"""Earnings and profits under other prices, residuals and occupations, with each earner's residual kept."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import special

from bayesdecomp.equations.block import Block
from bayesdecomp.equations.families.student import StudentFamily
from bayesdecomp.formulas.terms import TermList
from bayesdecomp.inference.posterior import System
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.runtime.kernels import exp_of, gather, kernel, scaled, take, uniform_at
from bayesdecomp.simulation.graph import Node
from bayesdecomp.simulation.population import Population
from bayesdecomp.simulation.predictor import Parameters, Predictor
from bayesdecomp.simulation.processes.paying import Earners, Paying
from bayesdecomp.simulation.world import World


@dataclass(frozen=True, eq=False)
class Residuals:
    """`values` are for those who earn in a world; or for the observed earners, among whom `sources` place the former.

    `stretch` is the factor by segment that gives them the residuals' side's spread.
    """

    values: Node
    stretch: Node | None = None
    sources: Node | None = None


class Earning(Paying[Block]):
    """A regression, whose residuals are stretched to the other side's spread."""

    further_factors: tuple[str, ...] = ()

    def __init__(
        self,
        block: Block,
        price_factor: str,
        earns: Array,
        amount: Array,
        *,
        in_logs: bool,
        price_index: Array,
        column: str | None = None,
        decided_by: tuple[str, Array | None] | None = None,
    ) -> None:
        super().__init__(block, earns, amount, in_logs=in_logs, column=column, decided_by=decided_by)
        self.price_factor, self.price_index = price_factor, price_index
        self.factors: tuple[str, ...] = (price_factor, "residuals", *self.further_factors)

    @property
    def priced_terms(self) -> TermList | None:
        return self.block.parts[0].terms if self.price_factor == "prices" else None

    def reader(self, population: Population) -> Predictor:
        return Predictor(self.block, 0, population)

    def parameters(self, world: World, side: int) -> Node:
        """One side's parameters, in constant prices."""
        index = float(self.price_index[world.scene.populations[side].period])
        nominal = world.scene.parameters(self.block, side)
        return nominal if index == 1 else world.apply(self._deflate, nominal, index)

    def _deflate(self, parameters: Parameters, index: float) -> Parameters:
        coefficients, scalars = parameters.coefficients.copy(), parameters.scalars.copy()
        if self.in_logs:
            coefficients[:, 0, self.block.parts[0].terms.intercept] -= np.log(index)
        else:
            coefficients[:, 0] /= index
            scalars[:, 0] -= np.log(index)
        return replace(parameters, coefficients=coefficients, scalars=scalars)

    def observed_residuals(self, world: World) -> Node:
        people, own = self.earners(world), self.parameters(world, world.side())
        location = Earning.location(self, world, own, None, people.observed)
        return world.apply(_residuals, self.completed(world, "outcome"), location)

    def lend(
        self, system: System, people: Earners, draw: Array, outcome: Array, donors: Array, receivers: Array
    ) -> Array:
        own, index = people.parameters(system, draw), self.price_index[people.population.period]
        own = own if index == 1 else self._deflate(own, index)
        predictor = cast(Predictor, people.predictor)
        table, cell = predictor.completed(predictor.table(own), *people.covariates, own)
        return _lent(outcome, table[0], cell, donors, receivers)

    def prices(self, world: World) -> Node:
        """The parameters whose coefficients apply in a world."""
        split = world.scene.experiment.split
        if split is not None and self.price_factor == "prices":
            return split.parameters(self, world)
        return self.parameters(world, world.side(self.price_factor))

    def residuals(self, world: World, active: Node) -> Residuals:
        people, kept = self.earners(world), self.observed_residuals(world)
        own, new = (self.parameters(world, side) for side in (world.side(), world.side("residuals")))
        if world.scene.residuals == "rank" and world.switched("residuals"):
            kept, own = self.residuals_by_rank(world), new
        stretch = None if new is own else world.apply(self.stretch, own, new)
        if active is people.observed:
            return Residuals(kept, stretch)
        if world.scene.entrants == "normal":
            luck = world.key(self.block.name)
            return Residuals(world.apply(self.with_normal_entrants, people, kept, active, luck, own), stretch)
        return Residuals(kept, stretch, self.sources(world, active))

    def spread(self, parameters: Parameters) -> Array:
        """By segment. A Student-t's scale trades off against its tails, so its 90th percentile is used."""
        scale = np.exp(parameters.scalars[:, 0])
        if isinstance(self.block.family, StudentFamily):
            return scale * special.stdtrit(2 + np.exp(parameters.scalars[:, 1]), 0.9)
        return scale

    def stretch(self, own: Parameters, new: Parameters) -> Array:
        return self.spread(new) / self.spread(own)

    def with_normal_entrants(
        self, people: Earners, kept: Array, active: Array, luck: int, parameters: Parameters
    ) -> Array:
        residuals, entering = _carried_over(kept, people.place, people.earns, active)
        entrants, sd = active[entering], self.spread(parameters)
        if isinstance(self.block.family, StudentFamily):
            sd = sd / special.ndtri(0.9)
        residuals[entering] = special.ndtri(uniform_at(luck, entrants)) * sd[people.segment[entrants]]
        return residuals

    def is_switched(self, world: World) -> bool:
        """Whether a factor other than prices and residuals changes what people earn."""
        return False

    def location(self, world: World, prices: Node, moved: Node | None, active: Node) -> Node:
        """The outcome before its residual: a table by cell, and the cell of each of those who earn."""
        predictor = cast(Predictor, self.earners(world).predictor)
        table, cell = world.apply(predictor.table, prices), world.apply(predictor.cells, moved, active)
        return world.apply(predictor.completed, table, cell, world.apply(predictor.varying, moved, active), prices)

    def rates(self, world: World, active: Node) -> Node:
        """The modelled amount for each of those who earn."""
        people = self.earners(world)
        moved = world.moved(people.predictor.variables, self.channel)
        prices, residuals = self.prices(world), self.residuals(world, active)
        are_own = residuals.values is self.observed_residuals(world) and residuals.stretch is residuals.sources is None
        if are_own and prices is self.parameters(world, world.side()) and moved is None and not self.is_switched(world):
            return self.completed(world, "amount")
        segment = world.apply(take, people.segment, active if residuals.sources is None else people.observed)
        # Apart from the location's, so that worlds with other prices and other earners share them.
        parts = world.apply(self._residual_parts, residuals.values, residuals.stretch, segment)
        return world.apply(self._joined, self.location(world, prices, moved, active), parts, residuals.sources)

    def _residual_parts(self, residuals: Array, stretch: Array | None, segment: Array) -> Array:
        """What the residuals add to amounts, or under logs multiply them by."""
        parts = residuals if stretch is None else scaled(residuals, stretch, segment)
        return exp_of(parts) if self.in_logs else parts

    def _joined(self, location: tuple[Array, Array], parts: Array, sources: Array | None) -> Array:
        table, cell = location
        sources = np.arange(len(cell), dtype=np.int32) if sources is None else sources
        return _amounts(exp_of(table[0]) if self.in_logs else table[0], cell, parts, sources, self.in_logs)


def _residuals(outcome: Array, location: tuple[Array, Array]) -> Array:
    return outcome - gather(*location)[0]


@kernel
def _lent(outcome: Array, location: Array, cell: Array, donors: Array, receivers: Array) -> Array:
    result = np.empty(len(donors))
    for place in range(len(donors)):
        donor, receiver = np.uint64(donors[place]), np.uint64(receivers[place])
        result[place] = outcome[donor] - location[np.uint64(cell[donor])] + location[np.uint64(cell[receiver])]
    return result


@kernel
def _amounts(levels: Array, cell: Array, parts: Array, sources: Array, in_logs: bool) -> Array:
    result = np.empty(len(cell))
    for row in range(len(cell)):
        level, part = levels[np.uint64(cell[row])], parts[np.uint64(sources[row])]
        result[row] = level * part if in_logs else level + part
    return result


@kernel
def _carried_over(kept: Array, place: Array, earns: Array, active: Array) -> tuple[Array, Array]:
    """The stayers' residuals in their new places, and the places left for entrants."""
    result, entering, count = np.empty(len(active)), np.empty(len(active) + 1, np.int64), 0
    for position in range(len(active)):
        row = np.uint64(active[position])
        result[position], entering[np.uint64(count)] = kept[place[row]], position
        count += not earns[row]
    return result, entering[:count]
