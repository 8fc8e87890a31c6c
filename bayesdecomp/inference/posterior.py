"""The joint posterior of a model's equations and of the survey's weights."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesdecomp.equations.block import Block, Cells
from bayesdecomp.equations.custom.block import CustomBlock, CustomEquation
from bayesdecomp.equations.equation import Equation
from bayesdecomp.errors import warn
from bayesdecomp.inference import custom
from bayesdecomp.inference.adjustment import Adjustment, information_of
from bayesdecomp.inference.density import Density
from bayesdecomp.inference.diagnostics import judge, screened
from bayesdecomp.inference.influence import Influence, influence_of
from bayesdecomp.inference.sampling import STATISTICS, Settings, Trace, sample
from bayesdecomp.measures import ordering
from bayesdecomp.measures.statistics import Gini, Quantile
from bayesdecomp.runtime import compat
from bayesdecomp.runtime.arrays import Array, stream
from bayesdecomp.runtime.parallel import Runner, single_threaded_blas
from bayesdecomp.survey.sample import Sample

# Draws are worked on in batches that always start at multiples of this, since BLAS rounds by position.
BATCH = 20
MANY_UNITS = 500_000  # from here batches are half as long, since their weights take much memory
FEW_DEGREES_OF_FREEDOM = 30
MANY_EFFECTS = 15


def equations_of(block: Block | CustomBlock) -> list[Equation | CustomEquation]:
    return [equation for period in block.equations for equation in period]


class System:
    """A sample and the blocks fitted to it. Their equations' parameters are stacked in one vector.

    `blocks` and `equations` are those of a likelihood family; those given by a PyMC graph are the custom ones.
    """

    def __init__(self, sample: Sample, blocks: Sequence[Block | CustomBlock]) -> None:
        self.sample, self.every_block = sample, list(blocks)
        self.blocks = [block for block in blocks if isinstance(block, Block)]
        self.custom_blocks = [block for block in blocks if isinstance(block, CustomBlock)]
        self.every_equation = every = [equation for block in blocks for equation in equations_of(block)]
        self.equations = [equation for equation in every if isinstance(equation, Equation)]
        self.custom_equations = [equation for equation in every if isinstance(equation, CustomEquation)]
        ends = np.cumsum([equation.size for equation in every], dtype=int)
        self.slices = {e: slice(end - e.size, end) for e, end in zip(every, ends, strict=True)}
        self.labels = [f"{equation.name}: {label}" for equation in every for label in equation.labels]

    def places(self, block: CustomBlock, period: int) -> Array:
        """Where a custom block's parameters lie in a draw: (segment, parameter)."""
        return np.array([np.arange(len(self.labels))[self.slices[equation]] for equation in block.equations[period]])

    def amount_of(self, block: Cells) -> Callable[[Array], Array] | None:
        """From a block's outcomes to money, if they are that."""
        return None

    def unpack(self, block: Block, period: int, parameters: Array) -> tuple[Array, Array]:
        """A block's coefficients (..., segment, index, column) and scalars (..., segment, scalar)."""
        pairs = [e.unpack(parameters[..., self.slices[e]]) for e in block.equations[0 if block.pooled else period]]
        return np.stack([pair[0] for pair in pairs], axis=-3), np.stack([pair[1] for pair in pairs], axis=-2)


@dataclass(frozen=True)
class _SampleEquation:
    equations: list[Equation | CustomEquation]
    settings: Settings

    def __call__(self, position: int) -> tuple[Trace, str | None, list[Array]]:
        equation, generator = self.equations[position], stream(self.settings.seed, "nuts", position)
        if isinstance(equation, CustomEquation):
            trace = custom.draws_of(equation, self.settings, generator)
            return trace, None, screened(trace.draws)
        density = Density(equation)
        mode = density.mode()
        trace = sample(density, mode, self.settings, generator)
        return trace, density.separation(mode), screened(trace.draws)


@dataclass(frozen=True)
class _Compile:
    """The likelihoods, and the sort that checks and results need. A worker leaves its part in the disk cache."""

    equations: list[Equation]

    def __call__(self, part: str) -> None:
        if part == "sort":
            Gini()([1, 2]), Quantile(50)([1, 2])
        else:
            for equation in self.equations:
                Density(equation)(equation.prior.centre())


def sample_system(system: System, settings: Settings, runner: Runner) -> tuple[Trace, list[str]]:
    """NUTS draws of each equation, and why they have not converged. Statistics gain an axis, the equation."""
    if runner.client is None:
        compat.nutpie()
        # The first part is always done here, so that the sampling workers inherit its code.
        parts = ["likelihoods", *["sort"] * (not ordering.gini.signatures)]
        replace(runner, progress=False).map(_Compile(system.equations), parts, "")
    for own in system.custom_equations:
        custom.check_start(own)
    equations = system.every_equation
    results = runner.map(_SampleEquation(equations, settings), range(len(equations)), "Sampling")
    for _, message, _ in results:
        if message:
            warn(system.sample.notes, message)
    nothing = np.zeros((settings.chains, settings.draws, 0))
    joint = Trace(
        np.concatenate([nothing, *(trace.draws for trace, *_ in results)], axis=-1),
        {name: np.stack([trace.statistics[name] for trace, *_ in results], axis=-1) for name in STATISTICS if results},
    )
    if not results:
        return joint, []
    r_hat, size = np.concatenate([measures for *_, measures in results], axis=1)
    return joint, judge(r_hat, size, system.labels, joint.statistics["diverging"])


def warn_of_few_units(sample: Sample, period: int) -> None:
    design, rows = sample.designs[period], sample.rows[sample.period == period]
    freedom = min(design.degrees_of_freedom, len(np.unique(design.unit[rows])))
    if len(rows) and freedom < FEW_DEGREES_OF_FREEDOM:
        warn(
            sample.notes,
            f"The design leaves {freedom} degrees of freedom (clusters less strata, or replicates) in "
            f"{sample.periods[period]}. Its variance is itself uncertain, so intervals are somewhat too narrow.",
        )


class Posterior:
    """Raw NUTS draws, their design-adjusted version `draws`, and weights tilted to each draw.

    Draws are (chain, draw, parameter); a draw's number counts through the chains in turn.
    """

    def __init__(self, system: System, raw: Array, uncertainty: str, draws: Array | None = None) -> None:
        self.system, self.raw, self.uncertainty = system, raw, uncertainty
        self.draws = raw.copy() if draws is None else draws
        if draws is None and uncertainty == "design":
            self.draws = self._adjusted.copy()
            for equation, influence in self._influences.items():
                own, count = system.slices[equation], len(influence.lift)
                change = self._adjusted[..., own][..., :count] - influence.features
                self.draws[..., own] = raw[..., own] + change @ influence.lift
            for key in self.adjustments:
                warn_of_few_units(system.sample, key)
        self.use(self.draws)

    def use(self, draws: Array) -> None:
        """Take these as the adjusted draws."""
        self.draws, self.shape, self.count = draws, draws.shape[:2], draws.shape[0] * draws.shape[1]
        self.flat = draws.reshape(self.count, draws.shape[2])

    def first(self, draws: int) -> "Posterior":
        """The first so many draws of each chain. All the raw draws still centre the adjustment."""
        other = copy.copy(self)
        other.use(self.draws[:, :draws])
        return other

    def design_key(self, period: int) -> int:
        """The first period that shares this one's design."""
        designs = self.system.sample.designs
        return designs.index(designs[period])

    @cached_property
    def _influences(self) -> dict[CustomEquation, Influence]:
        system = self.system
        with single_threaded_blas():
            return {e: influence_of(e, self.raw[..., system.slices[e]], system.sample) for e in system.custom_equations}

    @cached_property
    def _coordinates(self) -> Array:
        """The raw draws as they are adjusted: a custom equation's first columns hold its features."""
        draws = self.raw.copy()
        for equation, influence in self._influences.items():
            draws[..., self.system.slices[equation]][..., : len(influence.lift)] = influence.features
        return draws

    @cached_property
    def _adjusted(self) -> Array:
        draws = self._coordinates.copy()
        with single_threaded_blas():
            for columns, adjustment in self.adjustments.values():
                draws[..., columns] = adjustment.adjust(draws[..., columns])
        return draws

    @property
    def has_many_effects(self) -> bool:
        """Whether the adjustment moves so many parameters that their squares add up to a bias."""
        return self.uncertainty == "design" and any(len(i.lift) >= MANY_EFFECTS for i in self._influences.values())

    @cached_property
    def adjustments(self) -> dict[int, tuple[Array, Adjustment]]:
        """For each design, the positions of its coordinates and their adjustment."""
        system, found = self.system, {}
        with single_threaded_blas():
            for key in sorted({self.design_key(period) for period in range(len(system.sample.periods))}):
                slices = {e: at for e, at in system.slices.items() if self.design_key(e.period or 0) == key}
                parts = [
                    self._influences[e].information
                    if isinstance(e, CustomEquation)
                    else information_of(e, self.raw[..., at], system.sample)
                    for e, at in slices.items()
                ]
                starts = (at.start for at in slices.values())
                columns = np.array([s + n for s, p in zip(starts, parts, strict=True) for n in range(len(p.root))], int)
                mean = self._coordinates[..., columns].mean(axis=(0, 1))
                found[key] = columns, Adjustment(system.sample.designs[key], parts, mean)
        return found

    def batches(self) -> list[range]:
        size = BATCH // 2 if max(design.units for design in self.system.sample.designs) >= MANY_UNITS else BATCH
        return [range(start, min(start + size, self.count)) for start in range(0, self.count, size)]

    def multipliers(self, period: int, seed: int, batch: range) -> Array:
        """What each unit's survey weight is multiplied by, for one of `batches`: (draws, units)."""
        return self.with_corrections(period, seed, batch)[0]

    def with_corrections(self, period: int, seed: int, batch: range) -> tuple[Array, Array]:
        """The multipliers, and what to add to the draws for the two to agree.

        Among few units, weights that are not negative reach only a draw's neighbourhood. Left so, the gap would count
        as a change in the population.
        """
        corrections = np.zeros((len(batch), self.flat.shape[1]))
        if self.uncertainty != "design":
            return np.ones((len(batch), self.system.sample.designs[period].units)), corrections
        key = self.design_key(period)
        columns, adjustment = self.adjustments[key]
        draws = self.flat[batch]
        for own in (self.system.slices[equation] for equation in self.system.custom_equations):
            draws[:, own] = self._adjusted[np.divmod(batch, self.shape[1])][:, own]
        multipliers, misses = adjustment.weights.with_misses(seed, key, batch, adjustment.targets(draws[:, columns]))
        corrections[:, columns] = misses @ adjustment.root.T
        for equation in self.system.custom_equations:
            own, lift = self.system.slices[equation], self._influences[equation].lift
            corrections[:, own] = corrections[:, own][:, : len(lift)] @ lift
        return multipliers, corrections
