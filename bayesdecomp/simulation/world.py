"""A counterfactual world: one period's people, with each factor switched to one side or the other."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pytensor.tensor as pt
from pytensor.link.c.type import generic

from bayesdecomp.equations.block import Block
from bayesdecomp.formulas.expressions import Expression
from bayesdecomp.inference.posterior import System
from bayesdecomp.runtime.arrays import Array, encode, stream
from bayesdecomp.runtime.kernels import TURNS, rotated
from bayesdecomp.simulation.errands import Errands
from bayesdecomp.simulation.graph import Graph, Node
from bayesdecomp.simulation.lookup import Levels, lookup
from bayesdecomp.simulation.population import Population
from bayesdecomp.simulation.predictor import Parameters
from bayesdecomp.survey.sample import Sample

POPULATION = "population"
#: The channels of equations that may have another's income as a covariate.
FITTED_CHANNELS = ("occupation", "earnings")


class Process(ABC):
    """One stage of income generation, such as a choice or an earnings equation. It adds steps to a graph.

    A process sees what earlier ones wrote. With its factors on the population's side and nothing moved
    upstream it must write nothing, which is what makes each period's incomes come back exactly.
    """

    #: Its switches, and its name in `freeze`.
    factors: tuple[str, ...]
    channel: str
    #: The columns it writes, each with its labels if it is discrete. Those travel as codes.
    writes: Levels
    #: The finer switches, if any, that a factor is split into.
    parts: Mapping[str, list[str]] = {}

    @abstractmethod
    def write(self, world: "World", column: str, previous: Node | None) -> Node | None:
        """The column for all the population's rows; None, like `previous`, stands for as observed."""

    def write_as_recorded(self, world: "World", column: str, previous: Node | None) -> Node | None:
        """The column for equations, which were fitted to the survey's values and not to a draw's completion."""
        return self.write(world, column, previous)

    def reweight(self, world: "World") -> Node | None:
        """A factor on each row's weight."""
        return None

    @property
    def unsplit(self) -> "Process":
        """The process itself, or the one whose factor it splits into `parts`."""
        return self


def movable_columns(sample: Sample, processes: Iterable[Process]) -> Levels:
    """Every column that a simulation can change, derived ones included, with its labels if discrete."""
    levels = {name: labels for process in processes for name, labels in process.writes.items()}
    written = set(levels)

    def add(name: str) -> None:
        if name in levels or name not in sample.derived or not sample.sources([name]) & written:
            return
        for column in sample.derived[name].columns:
            add(column)
        inner: Expression | None = sample.derived[name].argument_of("head", "spouse")
        labels = levels.get(inner.column) if inner is not None and inner.column else None
        if labels is None:
            found = lookup(sample, name, levels)
            levels[name] = None if found is None else found.levels
        else:
            levels[name] = [*labels, *(label for label in encode(sample[name])[1] if label not in labels)]

    for name in sample.derived:
        add(name)
    return levels


@dataclass(frozen=True)
class World:
    """`on` holds the factors that take the second side's value. `stage` is how many processes have run."""

    scene: "Scene" = field(compare=False)
    on: frozenset[str]
    stage: int

    def side(self, factor: str = POPULATION) -> int:
        return int(factor in self.on)

    def switched(self, factor: str) -> bool:
        """Whether a factor is on the other side from the population."""
        return self.side(factor) != self.side()

    @property
    def population(self) -> Population:
        return self.scene.populations[self.side()]

    def apply(self, function: Callable[..., object], *arguments: object) -> Any:
        return self.scene.graph.apply(function, *arguments)

    def of_side(self, side: int) -> "World":
        """The world in which one side is as observed."""
        return replace(self, on=frozenset(self.scene.factors if side else ()))

    def before(self, process: Process) -> "World":
        return replace(self, stage=min(self.stage, self.scene.processes.index(process)))

    def weights(self) -> Node:
        """This draw's weight for each of the population's rows."""
        return self.apply(self.population.weights, self.scene.multipliers[self.side()])

    def random(self, function: Callable[..., object], name: str, *arguments: object) -> Node:
        """`function(generator, *arguments)`. All worlds with this population share the generator's numbers."""
        self.scene.is_random = True
        return self.apply(_with_generator, self.scene.key, self.population.period, name, function, *arguments)

    def key(self, name: str) -> Node:
        """The key to a set of counter-based random numbers, which all worlds with this population share."""
        self.scene.is_random = True
        return self.apply(_key, self.scene.key, self.population.period, name)

    def moved(self, names: Iterable[str], channel: str, frozen: frozenset[str] = frozenset()) -> Node | None:
        """Those of these columns that differ from what was observed, as one channel sees them."""
        found = {name: self.column(name, channel, frozen) for name in names if name in self.scene.levels}
        found = {name: node for name, node in found.items() if node is not None}
        return self.apply(_bundle, tuple(found), *found.values()) if found else None

    def column(self, name: str, channel: str, frozen: frozenset[str] = frozenset()) -> Node | None:
        key = (self, name, channel, frozen)
        if key not in self.scene.columns:
            self.scene.columns[key] = self._column(name, channel, frozen | self.scene.frozen(channel))
        return self.scene.columns[key]

    def _column(self, name: str, channel: str, frozen: frozenset[str]) -> Node | None:
        scene = self.scene
        writers = [(place, process) for place, process in enumerate(scene.processes) if name in process.writes]
        if not writers and name in scene.sample.derived:
            moved = self.moved(scene.sample.derived[name].columns, channel, frozen | scene.frozen(name))
            return None if moved is None else self.apply(self.population.derive, name, moved)
        node = None
        for place, process in writers:
            # Earnings come last, yet those who choose later may see what earlier choosers earn.
            looks_ahead = channel == "occupation" and process.channel == "earnings" and scene.is_choosing(self.stage)
            if place < self.stage or looks_ahead:
                held = frozen if process.channel != "occupation" else frozenset()
                world = replace(self, on=self.on | held if self.side() else self.on - held).before(process)
                written = (process.write_as_recorded if channel in FITTED_CHANNELS else process.write)(
                    world, name, node
                )
                node = node if written is None else written
        return node


class Split(Protocol):
    """Finer switches in place of `prices`, and an earnings equation's parameters under them."""

    factors: list[str]
    #: For each equation that it splits, each coefficient's switch.
    factor_of_column: dict[Process, Array]

    def parameters(self, process: Process, world: World) -> Node: ...


@dataclass(frozen=True, eq=False)
class Experiment:
    """Two sides to switch between, and the rules of switching.

    `freeze` maps a factor to the channels that must not see it. `edit` changes the second side's parameters.
    If it `completes`, each draw has its own version of the incomes that are not known, and `shifts` raise each
    period's imputed ones. Otherwise one fixed version stands in.
    """

    system: System
    processes: Sequence[Process]
    periods: tuple[int, int]
    residuals: str = "scale"
    split: Split | None = None
    freeze: Mapping[str, Sequence[str]] = field(default_factory=dict)
    edit: Callable[[Array], Array] | None = None
    entrants: str = "observed"
    completes: bool = False
    shifts: Mapping[int, float] = field(default_factory=dict)

    def as_recorded(self) -> "Experiment":
        """The one in which observed incomes are the same in every draw."""
        return replace(self, completes=False)

    @property
    def factor_groups(self) -> dict[str, list[str]]:
        """Each factor, in the order shown, with the switches it is split into."""
        late = [process for process in self.processes if process.channel != "earnings"]
        ordered = [p for p in self.processes if p.channel == "earnings"] + sorted(
            late, key=lambda p: p.channel != "occupation"
        )
        # Ranks can be moved even in a model that has no factor of this name.
        ranked = ["residuals"] * (self.residuals == "rank" and len(late) < len(ordered))
        names = dict.fromkeys([*(factor for process in ordered for factor in process.factors), *ranked, POPULATION])
        parts = {name: switches for process in self.processes for name, switches in process.parts.items()}
        parts |= {"prices": self.split.factors} if self.split else {}
        return {name: parts.get(name, [name]) for name in names}


class Scene:
    """An experiment's graph, to which worlds add their steps."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.sample, self.residuals = experiment, experiment.system.sample, experiment.residuals
        self.processes, self.entrants = list(experiment.processes), experiment.entrants
        self.factors = [name for names in experiment.factor_groups.values() for name in names]
        self.levels = movable_columns(self.sample, self.processes)
        self.populations = [Population(self.sample, period, self.levels) for period in experiment.periods]
        self.columns: dict[tuple[World, str, str, frozenset[str]], Node | None] = {}
        self.is_random = False
        self.graph = Graph()
        self.errands = Errands(self.graph)
        self.key = self.graph.input(pt.lvector("seed, draw, repetition"))
        self.draw = self.graph.input(pt.dvector("parameters"))
        self.multipliers = [self.graph.input(pt.dvector(f"multipliers {side}")) for side in (0, 1)]
        self.occasion = self.graph.input(generic("occasion")) if experiment.completes else None

    def world(self, on: frozenset[str]) -> World:
        return World(self, on, len(self.processes))

    def draw_of(self, side: int) -> Node:
        edit = self.experiment.edit
        return self.graph.apply(edit, self.draw) if side and edit else self.draw

    def parameters(self, block: Block, side: int) -> Node:
        places = self.graph.apply(parameter_places, self.experiment.system, block, self.experiment.periods[side])
        return self.graph.apply(unpacked, *places, self.graph.apply(np.append, 0.0, self.draw_of(side)))

    def frozen(self, channel: str) -> frozenset[str]:
        held = [factor for factor, channels in self.experiment.freeze.items() if channel in channels]
        return frozenset(name for factor in held for name in self.experiment.factor_groups[factor])

    def is_choosing(self, stage: int) -> bool:
        return stage < len(self.processes) and self.processes[stage].channel == "occupation"


def parameter_places(system: System, block: Block, period: int) -> tuple[Array, Array]:
    """Where each of a block's parameters lies in a draw, counting from one; zero if it is fixed at zero."""
    coefficients, scalars = system.unpack(block, period, np.arange(1.0, len(system.labels) + 1))
    return coefficients.astype(int), scalars.astype(int)


def unpacked(coefficients: Array, scalars: Array, padded: Array) -> Parameters:
    return Parameters(padded[coefficients], padded[scalars])


def _with_generator(key: Array, period: int, name: str, function: Callable[..., object], *arguments: object) -> object:
    seed, draw, repetition = key
    return function(stream(seed, name, period, draw, repetition), *arguments)


def _key(key: Array, period: int, name: str) -> int:
    """A draw's even repetitions are stratified among themselves, and so are its odd ones. The two are independent."""
    seed, draw, repetition = key.tolist()
    lap, step = divmod(repetition // 2, TURNS)
    text = f"{seed} {draw} {repetition % 2} {lap} {period} {name}"
    return rotated(int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest()) >> 1, step)


def _bundle(names: tuple[str, ...], *values: Array) -> dict[str, Array]:
    return dict(zip(names, values, strict=True))
