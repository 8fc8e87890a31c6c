"""Discrete outcomes chosen again under other coefficients or covariates, with each person's errors kept."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, lru_cache
from typing import Generic, Protocol, TypeVar

import numpy as np

from bayesdecomp.equations.block import Block, Cells
from bayesdecomp.equations.families import multinomial, ordered
from bayesdecomp.errors import DataError, listing
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.runtime.kernels import gather, put, take, uniform_at
from bayesdecomp.simulation.graph import Node
from bayesdecomp.simulation.population import Moved, Population
from bayesdecomp.simulation.predictor import Parameters, Predictor, Reader
from bayesdecomp.simulation.processes.margins import Race
from bayesdecomp.simulation.world import Process, World

BlockType = TypeVar("BlockType", bound=Cells)


class Revealing(Process):
    """A process whose outcome tells how near its people are to leaving the states that it pays."""

    #: The column that says who is paid, and whether each of its codes is.
    decided_by: tuple[str, Array | None] | None

    @abstractmethod
    def depths(self, world: World) -> Node:
        """For each of the population's rows, a `Race`'s depth in those states; NaN where nothing is revealed."""


class Choosers(Protocol):
    """A block's people in one population, with the array steps on them. Only unordered choices run a race."""

    predictor: Reader
    errors: Callable[..., object]
    choose: Callable[..., Array]
    race: Callable[..., Race]


class Chooser(Process, Generic[BlockType]):
    """`states` are the block's outcomes in its own order; `levels` are all labels of the column."""

    def __init__(
        self,
        block: BlockType,
        factor: str,
        column: str,
        states: Sequence[Hashable],
        levels: Sequence[Hashable],
        per_household: bool,
    ) -> None:
        self.block, self.factors, self.channel, self.per_household = block, (factor,), factor, per_household
        self.writes = {column: list(levels)}
        self.code_of_state = np.array([levels.index(state) for state in states], np.int16)

    def write(self, world: World, column: str, previous: Node | None) -> Node | None:
        people = self._choosers(world)
        moved = world.moved(people.predictor.variables, self.channel)
        if moved is None and not any(world.switched(factor) for factor in self.factors):
            return None
        own, new = self._parameters(world)
        if (race := self._race(world)) is not None:
            errors = world.apply(Race.errors, race)
        else:
            errors = world.apply(people.errors, world.key(self.block.name), own)
        state = world.apply(people.choose, new, moved, errors)
        return world.apply(self._column, world.population, column, previous, people.predictor.rows, state)

    @abstractmethod
    def _choosers(self, world: World) -> Choosers:
        """The block's people in the world's population, with the array steps on them."""

    @abstractmethod
    def _parameters(self, world: World) -> tuple[Node, Node]:
        """The population's own, and the world's."""

    def _paid(self, process: Process) -> tuple[bool, ...] | None:
        """Which of the states a process pays, if it reveals anything of the choice between those and others."""
        if not isinstance(process, Revealing) or process.decided_by is None:
            return None
        column, codes = process.decided_by
        if column not in self.writes or codes is None:
            return None
        paid = codes[self.code_of_state]
        return tuple(paid.tolist()) if paid.any() and not paid.all() else None

    def _race(self, world: World) -> Node | None:
        """The choice errors given earnings too; None if no earnings say anything of them."""
        people, race = self._choosers(world), None
        for process in world.scene.processes:
            if isinstance(process, Revealing) and (paid := self._paid(process)):
                if race is None:
                    race = world.apply(people.race, world.key(self.block.name), self._parameters(world)[0])
                depths = world.apply(take, process.depths(world), people.predictor.rows)
                race = world.apply(Race.given, race, paid, depths)
        return race

    def depths(self, world: World, process: Process, previous: Node) -> Node:
        """`previous`, for the population's rows, with the choosers' depths as to the states that a process pays."""
        if (paid := self._paid(process)) is None:
            return previous
        depths = world.apply(Race.depths, self._race(world), paid)
        return world.apply(_placed, previous, self._choosers(world).predictor.rows, depths)

    def _column(self, population: Population, name: str, previous: Array | None, rows: Array, state: Array) -> Array:
        return population.update(name, previous, rows, take(self.code_of_state, state), self.per_household)


class Choosing(Chooser[Block]):
    """A multinomial or ordered logit."""

    def _choosers(self, world: World) -> Choosers:
        kind = _OrderedChoosers if isinstance(self.block.family, ordered.OrderedFamily) else _Choosers
        return world.apply(kind, self.block, world.population)

    def _parameters(self, world: World) -> tuple[Node, Node]:
        own, new = (world.scene.parameters(self.block, side) for side in (world.side(), world.side(self.channel)))
        return own, new


def _placed(previous: Array, rows: Array, values: Array) -> Array:
    result = previous.copy()
    result[rows] = values
    return result


class _Indices:
    """A block's indices as (indices, cells), and each person's cell."""

    def __init__(self, values: Array, cell: Array) -> None:
        self.values, self.cell, self.is_finite = values, cell, np.isfinite(values.sum())

    @cached_property
    def costs(self) -> Array:
        return multinomial.odds(-self.values)

    @cached_property
    def shares(self) -> Array:
        odds = multinomial.odds(self.values)
        return odds / odds.sum(axis=0)


class _People:
    def __init__(self, block: Block, population: Population) -> None:
        self.predictor = predictor = Predictor(block, 0, population)
        self.state = block.family.observed(block.response[:, self.predictor.at]).astype(np.int16)
        # A draw has two sides' parameters, which all its worlds and repetitions share.
        self._unmoved = lru_cache(2)(lambda parameters: _Indices(*predictor.by_cell(parameters)))

    def _indices(self, parameters: Parameters, moved: Moved) -> tuple[_Indices, Array]:
        if moved is None or self.predictor.is_tabulated:
            indices = self._unmoved(parameters)
            cell = indices.cell if moved is None else self.predictor.cells(moved)
        else:
            indices = _Indices(*self.predictor.by_cell(parameters, moved))
            cell = indices.cell
        if moved and not indices.is_finite and not np.isfinite(indices.values[:, cell].sum()):
            raise DataError(
                f"A simulated value of {listing(moved)} makes a term of a choice equation undefined. Look for a "
                "log of zero; log1p() is defined there."
            )
        return indices, cell


class _Choosers(_People):
    def errors(self, key: int, own: Parameters) -> Array:
        indices = self._unmoved(own)
        return multinomial.conditional_errors(key, self.state, indices.shares, indices.cell)

    def choose(self, parameters: Parameters, moved: Moved, errors: Array) -> Array:
        indices, cell = self._indices(parameters, moved)
        return multinomial.winners(errors, indices.costs, cell)

    def race(self, key: int, own: Parameters) -> Race:
        indices = self._unmoved(own)
        return Race.drawn(key, self.state, gather(indices.shares, indices.cell))


class _OrderedChoosers(_People):
    def __init__(self, block: Block, population: Population) -> None:
        super().__init__(block, population)
        self.segments = [np.flatnonzero(self.predictor.segment == s) for s in range(len(block.segments))]

    def errors(self, key: int, own: Parameters) -> Array:
        indices, errors = self._unmoved(own), np.empty(len(self.state))
        for rows, scalars in zip(self.segments, own.scalars, strict=True):
            index, level = take(indices.values[0], take(indices.cell, rows)), take(self.state, rows)
            put(errors, rows, ordered.conditional_errors(uniform_at(key, rows), index, scalars, level))
        return errors

    def choose(self, parameters: Parameters, moved: Moved, errors: Array) -> Array:
        (indices, cell), state = self._indices(parameters, moved), np.empty_like(self.state)
        for rows, scalars in zip(self.segments, parameters.scalars, strict=True):
            put(state, rows, ordered.level_of(take(indices.values[0], take(cell, rows)), scalars, take(errors, rows)))
        return state
