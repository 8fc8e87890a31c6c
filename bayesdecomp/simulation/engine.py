"""Stream posterior draws through the compiled simulation of some worlds."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesdecomp.inference.posterior import Posterior
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.runtime.parallel import Runner
from bayesdecomp.runtime.progress import announcing_compilation
from bayesdecomp.simulation import noise
from bayesdecomp.simulation.completion import Occasion
from bayesdecomp.simulation.information import CompleteData
from bayesdecomp.simulation.probes import Probe
from bayesdecomp.simulation.world import Experiment, Scene

# Draws that are simulated a second time, with other random numbers, to measure simulation noise.
NOISE_DRAWS = 40
ESTIMATE_SIMULATIONS = 10
BIAS_DRAWS = 300
# Draws that are simulated again with one fixed completion, to measure what the completed incomes cost.
HELD_DRAWS = 200


@dataclass(frozen=True)
class Readings:
    """A probe's values, of shape (..., worlds, *the probe's own)."""

    draws: Array  # leading (chain, draw)
    estimate: Array
    noise: Array | None  # leading (pairs,): differences whose mean square is the simulation variance
    scene: Scene
    held: Array | None = None  # leading (draws,): the first draws, as if the completed incomes had been recorded
    simulations: int = 1  # averaged in each draw
    is_piloted: bool = False


@dataclass(frozen=True)
class _Job:
    """One draw, to be simulated some times and averaged."""

    number: int
    repetitions: range
    draw: Array
    multipliers: Sequence[Array]
    occasion: Occasion | None = None


class Simulation:
    """Callable on a batch of draws. It can be pickled, and links its function where it is first called."""

    def __init__(
        self,
        posterior: Posterior,
        experiment: Experiment,
        probe: Probe,
        worlds: Sequence[frozenset[str]],
        seed: int,
        draws: Array | None = None,
    ) -> None:
        self.posterior, self.experiment, self.probe, self.worlds = posterior, experiment, probe, worlds
        self.seed = seed
        self.draws = posterior.flat if draws is None else draws
        self.complete_data: CompleteData | None = None
        self._build()

    def _build(self) -> None:
        self._scene = Scene(self.experiment)
        self._outputs = [self.probe.read(self._scene.world(on)) for on in self.worlds]
        self._local = threading.local()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._build()

    def _occasion(self, number: int, multipliers: Sequence[Array]) -> Occasion | None:
        """It holds the posterior's own draw, since smoothing and edits say nothing of what people earned."""
        posterior = self.posterior
        if not self.experiment.completes:
            return None
        if number >= posterior.count:
            return Occasion(self.seed, number, posterior.flat.mean(axis=0), {}, central=True)
        drawn = dict(zip(self.experiment.periods, multipliers, strict=True))
        return Occasion(self.seed, number, posterior.flat[number], drawn if posterior.uncertainty == "design" else {})

    def _halves(self, jobs: Sequence[_Job]) -> Array:
        """The sums over each job's even repetitions, and over its odd ones: (2, jobs, ...)."""
        scene = self._scene
        if not hasattr(self._local, "function"):
            self._local.function = scene.graph.compile(self._outputs)
            self._local.questions = scene.errands.questions and scene.graph.compile([*scene.errands.questions], object)
        calls, places = [], []
        for place, job in enumerate(jobs):
            completion = filter(None, [job.occasion or self._occasion(job.number, job.multipliers)])
            inputs = (job.draw, *job.multipliers, *completion)
            calls += [(np.array([self.seed, job.number, each]), *inputs) for each in job.repetitions]
            places += [(each % 2, place) for each in job.repetitions]
        ready = scene.errands.prepared(self._local.questions, calls) if self._local.questions else calls
        sums = np.zeros((2, 0))
        for at, inputs in zip(places, ready, strict=True):
            value = self._local.function(*inputs)
            sums = sums if sums.size else np.zeros((2, len(jobs), *value.shape))
            sums[at] += value
        return sums

    def __call__(self, item: tuple[range, range]) -> "_Sums":
        (batch, repetitions), keys = item, [self.posterior.design_key(period) for period in self.experiment.periods]
        drawn, draws = {}, self.draws[batch]
        for key in set(keys):
            drawn[key], corrections = self.posterior.with_corrections(key, self.seed, batch)
            if self.draws is self.posterior.flat:
                draws += corrections
        jobs = [_Job(n, repetitions, draws[at], [drawn[key][at] for key in keys]) for at, n in enumerate(batch)]
        sums = {"values": self._halves(jobs)}
        if (known := self.complete_data) is not None and batch.start < HELD_DRAWS:
            sums["held"] = self._halves(
                [
                    replace(job, draw=known.parameters(job.draw, job.multipliers), occasion=known.occasion)
                    for job in jobs
                    if job.number < HELD_DRAWS
                ]
            )
        if batch.start < BIAS_DRAWS and self.draws is self.posterior.flat and self.posterior.has_many_effects:
            sums["biases"] = sums["values"] - self._halves(self._unadjusted(batch, jobs))
        return _Sums(len(repetitions), sums)

    def _unadjusted(self, batch: range, jobs: list[_Job]) -> list[_Job]:
        """The same jobs with unadjusted draws, unrelated to their weights.

        Adjusting many group effects, and tying the weights to them, gives the right spread but adds their squares to
        every counterfactual. Within a batch the same draws and weights meet in other pairs, so little else remains.
        """
        raw = self.posterior.raw[np.divmod(np.roll(batch, len(batch) // 2), self.posterior.shape[1])]
        return [replace(job, draw=draw) for job, draw in zip(jobs, raw, strict=True)]

    def _estimate(self, ones: Sequence[Array]) -> Array:
        number, centre = self.posterior.count, self.draws.mean(axis=0)
        if self.experiment.completes:
            jobs = [_Job(number + each, range(1), centre, ones) for each in range(ESTIMATE_SIMULATIONS)]
        else:
            jobs = [_Job(number, range(ESTIMATE_SIMULATIONS if self._scene.is_random else 1), centre, ones)]
        return self._halves(jobs).sum(axis=(0, 1)) / sum(len(job.repetitions) for job in jobs)

    def run(
        self, runner: Runner, simulations: int | None, contrasts: Array, *, with_complete_data: bool = False
    ) -> Readings:
        """Without a number of `simulations`, a pilot chooses it for these `contrasts`: (effects, worlds)."""
        sample = self.posterior.system.sample
        ones = [np.ones(sample.designs[period].units) for period in self.experiment.periods]
        # First, so that bad input fails at once, and kernels and adjustments are ready for all workers.
        with announcing_compilation(runner.progress):
            estimate = self._estimate(ones)
        self.posterior.multipliers(self.experiment.periods[0], self.seed, range(1))
        if (
            with_complete_data
            and self.draws is self.posterior.flat
            and (central := self._occasion(self.posterior.count, ones))
        ):
            self.complete_data = CompleteData(self.posterior, self.experiment, central)
        rounds, is_random = _Rounds(self, runner), self._scene.is_random
        is_piloted = is_random and simulations is None and self.posterior.count >= noise.LEAST_DRAWS
        count = rounds.chosen(contrasts) if is_piloted else (simulations or 1) if is_random else 1
        rounds.reach(count, twice=NOISE_DRAWS if is_random else 0)
        values, biases, held = (rounds.means(name, count) for name in ("values", "biases", "held"))
        assert values is not None
        values = values if biases is None else values - biases.mean(axis=0)
        draws = values.reshape(*self.posterior.shape, *values.shape[1:])
        return Readings(draws, estimate, rounds.noise(count), self._scene, held, count, is_piloted)


@dataclass(frozen=True)
class _Sums:
    """A batch's sums over `count` repetitions, by name. Each is (even or odd, draws, ...)."""

    count: int
    halves: dict[str, Array]

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(self.count + other.count, {name: self.halves[name] + other.halves[name] for name in self.halves})


class _Rounds:
    """The simulations made so far. Each round adds to them, so a pilot's are not wasted."""

    def __init__(self, simulation: Simulation, runner: Runner) -> None:
        self.simulation, self.runner, self.batches = simulation, runner, simulation.posterior.batches()
        self.sums: dict[range, _Sums] = {}

    def reach(self, count: int, twice: int = 0, description: str = "Simulating") -> None:
        """Simulate every draw so many times in all, and the first ones at least twice."""
        items = [
            (batch, range(self.sums[batch].count if batch in self.sums else 0, max(count, 2 * (batch.start < twice))))
            for batch in self.batches
        ]
        if items := [item for item in items if item[1]]:
            for (batch, _), sums in zip(items, self.runner.map(self.simulation, items, description), strict=True):
                self.sums[batch] = self.sums[batch] + sums if batch in self.sums else sums

    def means(self, name: str, count: int) -> Array | None:
        found = [sums.halves[name] for sums in self.sums.values() if name in sums.halves]
        return np.concatenate([both[:count].sum(axis=0) for both in found]) / count if found else None

    def noise(self, count: int) -> Array | None:
        found = []
        for sums in (sums for sums in self.sums.values() if sums.count > 1):
            (even, odd), fewer = sums.halves["values"], sums.count // 2
            more = sums.count - fewer
            found.append((even / more - odd / fewer) * np.sqrt(more * fewer / (sums.count * count)))
        return np.concatenate(found) if found else None

    def _ratio(self, count: int, contrasts: Array) -> float:
        values, errors = self.means("values", count), self.noise(count)
        assert values is not None and errors is not None
        return noise.ratio(values, errors, contrasts) if np.isfinite(values).all() else 0.0

    def chosen(self, contrasts: Array) -> int:
        """Simulate until the noise is small enough to be measured and taken out. Returns the simulations a draw."""
        for draws, tolerated in noise.PILOTS:
            self.reach(0, draws, "Measuring simulation noise")
            single = 2 * self._ratio(2, contrasts)
            count = 1 if single <= tolerated and len(self.sums) < len(self.batches) else noise.enough(single)
            if count == 1:
                break
        while True:
            self.reach(count)
            left = self._ratio(count, contrasts)
            if left <= noise.MOST_RATIO or count == noise.MOST_SIMULATIONS:
                return count
            count = noise.enough(count * left)
