"""Earnings with latent types, whose shares are a factor of their own."""

from dataclasses import replace

import numpy as np
from scipy import special

from bayesdecomp.equations.families.types import TypesFamily
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.runtime.kernels import gather, take, uniform_at
from bayesdecomp.simulation.graph import Node
from bayesdecomp.simulation.predictor import Parameters
from bayesdecomp.simulation.processes.earnings import Earning
from bayesdecomp.simulation.processes.paying import Earners
from bayesdecomp.simulation.world import World

TYPES = "types"


class TypedEarning(Earning):
    """The types' premia are prices, and the residual is what is left within a type.

    Each person has a rank, which shares cut into types. An earner's is drawn given their earnings, and
    stays when the shares change, so as few people as possible change type.
    """

    further_factors = (TYPES,)

    @property
    def family(self) -> TypesFamily:
        assert isinstance(self.block.family, TypesFamily)
        return self.block.family

    def _deflate(self, parameters: Parameters, index: float) -> Parameters:
        deflated = super()._deflate(parameters, index)
        if not self.in_logs:
            deflated.scalars[:, 1 : self.family.types] -= np.log(index)
        return deflated

    def _types(self, world: World, side: int) -> Node:
        """The type of each of the block's rows, under one side's shares."""
        people, own = self.earners(world), self.parameters(world, world.side())
        luck = world.key(f"types in {self.block.name}")
        ranks = world.apply(self._ranks, people, super().observed_residuals(world), own, luck)
        if self.decided_by is not None and world.scene.entrants == "observed":
            # With the donor's residual goes the donor's type: the two need not be independent.
            sources = self.sources(world, world.apply(np.arange, len(people.segment)))
            ranks = world.apply(take, world.apply(take, ranks, people.observed), sources)
        return world.apply(self._cut, people, ranks, self.parameters(world, side))

    def _ranks(self, people: Earners, residuals: Array, own: Parameters, luck: int) -> Array:
        count, segment = len(people.segment), people.segment[people.observed]
        ranks, shares = uniform_at(luck, np.arange(count)), self.family.shares(own.scalars)
        errors = (residuals - self.family.premia(own.scalars).T[:, segment]) / self.spread(own)[segment]
        chances = special.softmax(np.log(shares).T[:, segment] - errors**2 / 2, axis=0)
        drawn = (uniform_at(luck, count + people.observed) > chances.cumsum(axis=0)[:-1]).sum(axis=0)
        ranks[people.observed] = shares.cumsum(axis=1)[segment, drawn] - ranks[people.observed] * shares[segment, drawn]
        return ranks

    def _cut(self, people: Earners, ranks: Array, parameters: Parameters) -> Array:
        return (ranks > self.family.shares(parameters.scalars).cumsum(axis=1).T[:-1, people.segment]).sum(axis=0)

    def _premium(self, people: Earners, parameters: Parameters, types: Array, subset: Array) -> Array:
        return self.family.premia(parameters.scalars)[people.segment[subset], types[subset]]

    def observed_residuals(self, world: World) -> Node:
        people, own = self.earners(world), self.parameters(world, world.side())
        premium = world.apply(self._premium, people, own, self._types(world, world.side()), people.observed)
        return world.apply(np.subtract, super().observed_residuals(world), premium)

    def is_switched(self, world: World) -> bool:
        return world.switched(TYPES)

    def location(self, world: World, prices: Node, moved: Node | None, active: Node) -> Node:
        premium = world.apply(self._premium, self.earners(world), prices, self._types(world, world.side(TYPES)), active)
        return world.apply(_raised, super().location(world, prices, moved, active), premium)

    def mix_premia(
        self, mixed: Parameters, own: Parameters, other: Parameters, switched: bool, level_switched: bool | None
    ) -> Parameters:
        """Prices with one side's premia. Unless `level_switched` is None, their mean moves with the level instead."""
        coefficients, scalars = mixed.coefficients.copy(), (other if switched else own).scalars
        if level_switched is not None:
            change = self.family.premia(other.scalars) - self.family.premia(own.scalars)
            mean = (self.family.shares(own.scalars) * change).sum(axis=1)
            coefficients[:, 0, self.block.parts[0].terms.intercept] += (level_switched - switched) * mean
        return replace(mixed, coefficients=coefficients, scalars=scalars)


def _raised(location: tuple[Array, Array], premium: Array) -> tuple[Array, Array]:
    return gather(*location) + premium, np.arange(len(premium), dtype=np.int32)
