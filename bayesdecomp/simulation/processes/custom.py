"""Earnings and choices whose distribution is a PyMC graph. That graph itself gives each counterfactual outcome."""

from collections.abc import Hashable, Sequence

import numpy as np

from bayesdecomp.equations.custom.block import CustomBlock
from bayesdecomp.equations.custom.outcomes import Continuous, Discrete
from bayesdecomp.equations.families import multinomial
from bayesdecomp.errors import DataError
from bayesdecomp.formulas.terms import TermList
from bayesdecomp.inference.posterior import System
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.runtime.kernels import take, uniform_at
from bayesdecomp.simulation.graph import Node
from bayesdecomp.simulation.population import Moved, Population
from bayesdecomp.simulation.predictor import Parameters, Predictor, Reader
from bayesdecomp.simulation.processes.choices import Chooser, Choosers
from bayesdecomp.simulation.processes.margins import Race
from bayesdecomp.simulation.processes.paying import Earners, Paying
from bayesdecomp.simulation.world import World

#: For each segment that has rows: its number, their positions, and the program's row inputs.
Segments = list[tuple[int, Array, list[Array]]]


class Inputs(Reader):
    """A block's row inputs in one population, when some covariates may have moved."""

    def __init__(self, block: CustomBlock, population: Population) -> None:
        super().__init__(block, population)
        self.block, self.population = block, population
        # Under identity coefficients, a predictor's indices are its design.
        self._designs = [
            (
                Predictor(block, number, population),
                np.tile(np.eye(len(part.terms.columns)), (len(block.segments), 1, 1)),
            )
            for number, part in enumerate(block.parts)
        ]
        moving = [name for name in block.columns if name in population.levels]
        self.variables = list(dict.fromkeys([*(n for design, _ in self._designs for n in design.variables), *moving]))

    def by_segment(self, moved: Moved = None, subset: Array | None = None) -> Segments:
        rows, segment = (self.rows, self.segment) if subset is None else (self.rows[subset], self.segment[subset])
        values = [design.index(Parameters(identity, identity), moved, subset).T for design, identity in self._designs]
        values += [
            self.block.column_input(*item) for item in self.population.read(self.block.columns, moved, rows).items()
        ]
        if not all(np.isfinite(each).all() for each in values):
            raise DataError(f"A simulated covariate of {self.block.name} is not finite. Look for a log of zero.")
        places = (np.flatnonzero(segment == number) for number in range(len(self.block.segments)))
        typed = self.block.likelihood.program.typed
        return [(n, inside, typed([each[inside] for each in values])) for n, inside in enumerate(places) if len(inside)]


def _inputs(people: Earners) -> Inputs:
    assert isinstance(people.predictor, Inputs)
    return people.predictor


def _vectors(world: World, block: CustomBlock, side: int) -> Node:
    """One side's parameters: (segment, parameter)."""
    system, period = world.scene.experiment.system, world.scene.populations[side].period
    return world.apply(np.take, world.scene.draw_of(side), world.apply(system.places, block, period))


def _switched(world: World, block: CustomBlock, factors: Array) -> tuple[Node, Node]:
    """The population's own parameters, and those in which each follows its factor."""
    own, other = (_vectors(world, block, side) for side in (world.side(), 1 - world.side()))
    names = tuple(name for name in dict.fromkeys(factors.tolist()) if world.switched(name))
    return own, world.apply(np.where, world.apply(np.isin, factors, names), other, own) if names else own


class CustomEarning(Paying[CustomBlock]):
    """Each earner keeps their rank in the distribution of people like them. Its money is in constant prices."""

    def __init__(
        self,
        block: CustomBlock,
        factors: Sequence[str],
        earns: Array,
        amount: Array,
        *,
        in_logs: bool,
        column: str | None,
        decided_by: tuple[str, Array | None] | None,
    ) -> None:
        super().__init__(block, earns, amount, in_logs=in_logs, column=column, decided_by=decided_by)
        assert isinstance(block.likelihood, Continuous)
        self.factors, self.likelihood = tuple(factors), block.likelihood

    @property
    def priced_terms(self) -> TermList | None:
        terms = [term for term in self.block.terms.terms if self.block.factors[term.positions[0]] == "prices"]
        return TermList(terms, self.block.terms.columns) if terms else None

    def reader(self, population: Population) -> Inputs:
        return Inputs(self.block, population)

    def observed_residuals(self, world: World) -> Node:
        people = self.earners(world)
        inputs = world.apply(_inputs(people).by_segment, None, people.observed)
        return world.apply(
            self._residuals, _vectors(world, self.block, world.side()), inputs, self.completed(world, "outcome")
        )

    def lend(
        self, system: System, people: Earners, draw: Array, outcome: Array, donors: Array, receivers: Array
    ) -> Array:
        vectors = draw[system.places(self.block, people.population.period)]
        given, wanted = (_inputs(people).by_segment(None, people.observed[rows]) for rows in (donors, receivers))
        return self._outcomes(vectors, wanted, self._residuals(vectors, given, outcome[donors]))

    def rates(self, world: World, active: Node) -> Node:
        people, split = self.earners(world), world.scene.experiment.split
        finer = None if split is None else split.factor_of_column.get(self)
        own, new = _switched(world, self.block, world.apply(_refined, self.block.factors, finer))
        moved, residuals = world.moved(people.predictor.variables, self.channel), self.observed_residuals(world)
        by_rank = world.scene.residuals == "rank" and world.switched("residuals")
        if new is own and moved is None and active is people.observed and not by_rank:
            return self.completed(world, "amount")
        if by_rank:
            residuals = self.residuals_by_rank(world)
        if active is not people.observed:
            residuals = world.apply(take, residuals, self.sources(world, active))
            if world.scene.entrants == "normal":
                residuals = world.apply(self._with_drawn, residuals, people, active, world.key(self.block.name))
        return world.apply(self._amounts, new, world.apply(_inputs(people).by_segment, moved, active), residuals)

    def _residuals(self, vectors: Array, segments: Segments, outcome: Array) -> Array:
        residuals = np.empty(len(outcome))
        for number, inside, rows in segments:
            residuals[inside] = self.likelihood.residuals(vectors[number], rows, outcome[inside])
        return residuals

    def _with_drawn(self, residuals: Array, people: Earners, active: Array, luck: int) -> Array:
        return np.where(people.earns[active], residuals, self.likelihood.residuals_at(uniform_at(luck, active)))

    def _outcomes(self, vectors: Array, segments: Segments, residuals: Array) -> Array:
        outcome = np.empty(len(residuals))
        for number, inside, rows in segments:
            outcome[inside] = self.likelihood.outcomes(vectors[number], rows, residuals[inside])
        return outcome

    def _amounts(self, vectors: Array, segments: Segments, residuals: Array) -> Array:
        outcome = self._outcomes(vectors, segments, residuals)
        return np.exp(outcome, out=outcome) if self.in_logs else outcome


def _refined(factors: Array, finer: Array | None) -> Array:
    return factors if finer is None else np.where(factors == "prices", finer, factors)


class CustomChoosing(Chooser[CustomBlock]):
    """People keep a multinomial logit's errors, or their rank if the states are ordered."""

    def __init__(
        self,
        block: CustomBlock,
        channel: str,
        factors: Sequence[str],
        column: str,
        states: Sequence[Hashable],
        levels: Sequence[Hashable],
        per_household: bool,
    ) -> None:
        super().__init__(block, channel, column, states, levels, per_household)
        self.factors = tuple(factors)

    def _choosers(self, world: World) -> Choosers:
        return world.apply(_Choosers, self.block, world.population)

    def _parameters(self, world: World) -> tuple[Node, Node]:
        return _switched(world, self.block, self.block.factors)


class _Choosers:
    def __init__(self, block: CustomBlock, population: Population) -> None:
        assert isinstance(block.likelihood, Discrete)
        self.predictor, self.likelihood = Inputs(block, population), block.likelihood
        self._observed, self._cells = self.predictor.by_segment(), np.arange(len(self.predictor.rows), dtype=np.int32)
        self.state = np.zeros(len(self._cells), np.int16)
        for equation in block.equations[population.period]:
            self.state[self.predictor.rows.searchsorted(population.position[equation.rows])] = equation.observed

    def _chances(self, vectors: Array, moved: Moved = None) -> Array:
        chances = np.empty((len(self.likelihood.codes), len(self.state)))
        for number, inside, rows in self.predictor.by_segment(moved) if moved else self._observed:
            chances[:, inside] = self.likelihood.probabilities(vectors[number], rows, len(inside))
        return chances

    def errors(self, key: int, own: Array) -> Array:
        chances = self._chances(own)
        if not self.likelihood.ordered:
            return multinomial.conditional_errors(key, self.state, chances / chances.sum(axis=0), self._cells)
        mine = self.state, self._cells
        return chances.cumsum(axis=0)[mine] - chances[mine] * uniform_at(key, self._cells)

    def choose(self, vectors: Array, moved: Moved, errors: Array) -> Array:
        chances = self._chances(vectors, moved)
        if self.likelihood.ordered:
            return (chances.cumsum(axis=0)[:-1] < errors).sum(axis=0).astype(np.int16)
        with np.errstate(divide="ignore"):
            return multinomial.winners(errors, 1 / chances, self._cells)

    def race(self, key: int, own: Array) -> Race:
        return Race.drawn(key, self.state, self._chances(own))
