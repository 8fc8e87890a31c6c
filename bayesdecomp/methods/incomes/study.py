"""One comparison of two periods: its options checked, its worlds simulated, its effects labelled."""

import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence, Set
from dataclasses import replace
from functools import cache

import numpy as np
import xarray as xr

from bayesdecomp.errors import DataError, SpecificationError, listing, one_of, warn
from bayesdecomp.inference.posterior import Posterior
from bayesdecomp.inference.tail_posterior import Tail, infinite_moment_note
from bayesdecomp.measures.lines import Outsiders, lines_of
from bayesdecomp.measures.statistics import Statistic
from bayesdecomp.methods.incomes import cautions, money
from bayesdecomp.methods.incomes.options import Options
from bayesdecomp.methods.incomes.outsiders import welfare_of
from bayesdecomp.methods.incomes.reforms import Gains, Reformed
from bayesdecomp.methods.incomes.system import IncomeSystem
from bayesdecomp.results.labelling import coordinate, labelled
from bayesdecomp.results.record import Record
from bayesdecomp.runtime.arrays import Array, encode
from bayesdecomp.runtime.parallel import Runner
from bayesdecomp.simulation import noise, paths
from bayesdecomp.simulation.engine import Readings, Simulation
from bayesdecomp.simulation.probes import Measuring, Probe
from bayesdecomp.simulation.processes.prices import PriceSplit
from bayesdecomp.simulation.processes.subgroups import split_choices
from bayesdecomp.simulation.welfare import HouseholdWelfare
from bayesdecomp.simulation.world import Experiment, Process, Scene
from bayesdecomp.specification import as_list
from bayesdecomp.survey.sample import Sample

MOST_GROUPS = 500
_MEASURED = {
    None: "Incomes are gross, before taxes and benefits.",
    "prices": "Incomes are disposable. A period's tax rules meet another's money through the price index, if any.",
    "incomes": "Incomes are disposable. A period's tax rules are indexed to each counterfactual's mean gross income.",
}


class Study:
    """`draws` replaces the posterior's own parameters. The `record` collects warnings, and the simulations used.

    `outsiders` are by period, for a relative line in a subset.
    """

    def __init__(
        self,
        posterior: Posterior,
        periods: tuple[int, int],
        options: Options,
        record: Record,
        draws: Array | None = None,
        outsiders: Mapping[int, Outsiders] | None = None,
    ) -> None:
        assert isinstance(posterior.system, IncomeSystem) and options.seed is not None
        self.posterior, self.system, self.options, self.seed = posterior, posterior.system, options, options.seed
        self.sample, self.record, self.notes = self.system.sample, record, record.notes
        self.draws, self.outsiders = draws, outsiders or {}
        self.labels = [self.sample.periods[period] for period in periods]
        self.observed, self.compared = cautions.Observed(), set(periods)
        split = (
            None if options.prices is None else PriceSplit(self.system.processes, options.prices, options.preserve_mean)
        )
        self.experiment = Experiment(self.system, (), periods, options.residuals, split, entrants=options.entrants)
        self.experiment = replace(self.experiment, completes=self.system.is_completed, shifts=self._shifts(periods))
        processes = [each for each in self.system.processes if each is not self.system.taxing or not options.is_gross]
        self.use(split_choices(processes, self.sample, options.occupation), options.freeze)
        self.welfare = welfare_of(self.system, options)
        if not self.system.has_price_index:
            message = money.inflation_warning(self.labels, self.system.means[list(periods)])
            if message:
                warn([] if message in self.notes else self.notes, message)

    def _shifts(self, periods: tuple[int, int]) -> dict[int, float]:
        given = self.options.imputed_shift
        completions = self.system.welfare.completions
        if given and not any(completion.records.silent.any() for completion in completions):
            raise SpecificationError("imputed_shift moves imputed amounts, and there are none. See missing='impute'.")
        if isinstance(given, Mapping):
            return {self.sample.period_code(label): float(shift) for label, shift in given.items()}
        return dict.fromkeys(periods, float(given))

    @property
    def tails(self) -> list[Tail]:
        """The Pareto tails of these periods that the measured incomes depend on."""
        tops = [top.tail for top in self.system.tops.values()] if self.options.among else []
        return [tail for _, tail in self.system.tails if tail.period in self.experiment.periods and tail not in tops]

    @property
    def has_tail(self) -> bool:
        """Whether a tail stands for the top of all the measured incomes."""
        welfare = self.welfare.gross
        if isinstance(welfare, HouseholdWelfare):
            return bool(self.system.tops)
        return all(p.completion and p.completion.tails.keys() >= {*self.experiment.periods} for p in welfare.earnings)

    def use(self, processes: Sequence[Process], frozen: Mapping[str, Sequence[str]]) -> None:
        freeze = {factor: as_list(channels) for factor, channels in frozen.items()}
        self.experiment = replace(self.experiment, processes=processes, freeze=freeze)
        channels = {"occupation", "earnings", "household_size", *self.sample.derived}
        channels |= {process.channel for process in self.system.processes}
        for factor, targets in freeze.items():
            one_of("factor", factor, [name for name in self.experiment.factor_groups if name != "population"])
            for target in targets:
                one_of("channel", target, sorted(channels))

    def simulate(
        self,
        probe: Probe,
        worlds: Sequence[frozenset[str]],
        edit: Callable[[Array], Array] | None = None,
        contrasts: Array | None = None,
    ) -> Readings:
        """`contrasts` are the effects, (effects, worlds), whose noise matters. By default each world's own does."""
        experiment, options = replace(self.experiment, edit=edit), self.options
        simulation = Simulation(self.posterior, experiment, probe, worlds, self.seed, self.draws)
        runner = Runner(options.progress, options.workers, options.client)
        readings = simulation.run(
            runner,
            options.simulations,
            np.eye(len(worlds)) if contrasts is None else contrasts,
            with_complete_data=isinstance(probe, Measuring | Reformed),
        )
        self.record.options["simulations_used"] = max(
            readings.simulations, self.record.options.get("simulations_used", 1)
        )
        return readings

    def measuring(self, statistics: list[Statistic]) -> tuple[Measuring, list[Hashable] | None]:
        """The probe for some statistics, and its groups' labels."""
        options, welfare = self.options, self.welfare
        groups, labels = subgroups(self.sample, options.by, self.compared, self.notes) if options.by else (None, None)
        # Lines are read from the survey's own values, since the model may have deflated their columns already.
        lines = lines_of(statistics, self.sample.complete(), self.system.price_index)
        names = tuple(map(repr, labels or ()))
        tops = {} if options.among else self.system.tops
        return Measuring(welfare, statistics, groups, names, options.positive_only, lines, self.outsiders, tops), labels

    def components(self) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
        """The path's groups of components, and each component's switches."""
        groups = self.experiment.factor_groups
        switches = {name: [name] for members in groups.values() for name in members}
        for name, factors in self.options.merge.items():
            merged = list(dict.fromkeys([*([name] if name in groups else []), *as_list(factors)]))
            if name in ("total", "remainder") or not merged:
                raise SpecificationError(f"`merge` cannot make a component {name!r} of {merged}.")
            for factor in merged:
                one_of("factor", factor, groups)
            switches[name] = [switch for factor in merged for member in groups[factor] for switch in switches[member]]
            place = name if name in groups else merged[0]
            kept = ((key, members) for key, members in groups.items() if key == place or key not in merged)
            groups = dict((name, [name]) if key == place else (key, members) for key, members in kept)
        return groups, switches

    def _bases(self) -> list[int]:
        if self.options.base is None:
            return [0, 1]
        label = self.sample.periods[self.sample.period_code(self.options.base)]
        one_of("base period", label, self.labels)
        return [self.labels.index(label)]

    def decompose(self, statistics: list[Statistic]) -> dict[str, xr.DataArray]:
        groups, switches = self.components()
        path = paths.choose(groups, self.options.path, self._bases(), self.options.orders, self.seed)
        worlds = [frozenset(switch for name in world for switch in switches[name]) for world in path.worlds]
        if (
            self.system.has_taxes
            and (note := _MEASURED[None if self.options.is_gross else self.options.indexing]) not in self.notes
        ):
            self.notes.append(note)
        return self.measure(statistics, path, worlds)

    def measure(
        self,
        statistics: list[Statistic],
        path: paths.Path,
        worlds: Sequence[frozenset[str]],
        edit: Callable[[Array], Array] | None = None,
        *,
        with_gains: bool = False,
    ) -> dict[str, xr.DataArray]:
        """The arrays of a `Decomposition`. `worlds` are the switches of each of the path's."""
        probe, group_labels = self.measuring(statistics)
        recorded = cache(lambda: Scene(self.experiment.as_recorded()))
        probe = probe.smoothed(recorded)
        readings = self.simulate(Reformed(probe) if with_gains else probe, worlds, edit, path.matrix(path.worlds)[1])
        scene = recorded() if self.experiment.completes else readings.scene
        self.observed = cautions.Observed.in_scene(scene, probe)
        cautions.doubtful_children(readings.scene, probe, self.notes)
        return self.effects(readings, path, [*statistics, *[Gains()] * with_gains], group_labels)

    def _unsplit(self, names: list[str], matrix: Array) -> Array:
        """The effects with the parts of `prices` as one, so that they add up to the same draws however it is split."""
        parts = np.isin(names, self.experiment.split.factors if self.experiment.split else [])
        return np.vstack([matrix[~parts], matrix[parts].sum(axis=0)])

    def effects(
        self, readings: Readings, path: paths.Path, statistics: list[Statistic], groups: list[Hashable] | None
    ) -> dict[str, xr.DataArray]:
        """Readings have axes (..., world, group, statistic); results (..., statistic, component, group)."""
        worlds = path.worlds
        names, matrix = path.matrix(worlds, remainder=self.options.path == "one_at_a_time")
        statistic = [label for item in statistics for label in item.labels]

        def label(values: Array, **leading: Sequence[Hashable]) -> xr.DataArray:
            coordinates = {**leading, "group": groups or [0], "statistic": statistic}
            if values.ndim > len(coordinates):
                array = labelled(values, coordinates)
            else:
                array = xr.DataArray(values, {k: coordinate(v) for k, v in coordinates.items()}, list(coordinates))
            array = array.transpose(..., "group", "statistic", *reversed(leading))
            return array if groups else array.squeeze("group", drop=True)

        def combine(values: Array) -> Array:
            effects = np.einsum("cw,...wgs->...cgs", matrix, values - values[..., :1, :, :])
            # Rounding must not give a sign to the effect of a factor that changes nothing.
            return np.where(np.abs(effects) < 1e-13 * np.abs(values).max(axis=-3, keepdims=True), 0.0, effects)

        if not np.isfinite(readings.draws).all():
            bad = np.array(statistic)[~np.isfinite(readings.draws).all(axis=(0, 1, 2, 3))].tolist()
            raise DataError(f"The statistics {bad} are not finite in some draws. Check them for zeros and overflow.")
        draws = readings.draws
        plain = effects = combine(draws)
        share = None
        if readings.noise is not None:
            added = (combine(readings.noise) ** 2).mean(axis=0)
            if readings.is_piloted:
                flat = draws.reshape(-1, *draws.shape[2:])
                draws = noise.shrunk(flat, readings.noise, self._unsplit(names, matrix)).reshape(draws.shape)
                effects = combine(draws)
            before, variance = plain.var(axis=(0, 1)), effects.var(axis=(0, 1))
            left = np.divide(added - (before - variance), variance, where=variance > 1e-24, out=0 * added).clip(0, 1)
            if removed := round(float(((before - variance) / before.clip(1e-24)).max()), 2):
                self.record.options["noise_removed"] = max(removed, self.record.options.get("noise_removed", 0))
            share = label(left, component=names)
            plainly = label(added / before.clip(1e-24), component=names)
            cautions.simulation_noise(share, plainly, readings.simulations, self.notes)
        completed = None
        if readings.held is not None and len(readings.held) > 1:
            noisy, variance = (e.reshape(-1, *e.shape[2:])[: len(readings.held)].var(axis=0) for e in (plain, effects))
            # Simulation noise cancels in the difference, which is then a share of the variance that is shown.
            gone = noisy - combine(readings.held).var(axis=0)
            completed = np.divide(gone, variance, where=variance > 1e-24, out=0 * variance)
            completed = label(completed.clip(0, 1), component=names)
        bounds, spread = path.spread(worlds, readings.draws.mean(axis=(0, 1)))
        several = any(len(steps) > 1 for steps in path.steps.values())
        arrays = {
            "effects": label(effects, component=names),
            "levels": label(draws[:, :, [0, -1]], period=self.labels),
            "estimate": label(combine(readings.estimate), component=names),
            "simulation_share": share,
            "completion_share": completed,
            "order_spread": label(spread, bound=bounds, component=path.components) if several else None,
        }
        return {name: array for name, array in arrays.items() if array is not None}


def review(studies: Sequence[Study], statistics: list[Statistic]) -> None:
    """Note what the incomes that some steps have measured mean for these statistics."""
    first, steps = studies[0], [study.observed for study in studies]
    sampled = first.posterior.uncertainty == "design"
    cautions.review(statistics, steps, first.options.positive_only, sampled, first.notes, has_tail=first.has_tail)
    if infinite := infinite_moment_note(statistics, list(dict.fromkeys(t for study in studies for t in study.tails))):
        warn(first.notes, infinite)


def chained(studies: Sequence[Study], statistics: list[Statistic]) -> dict[str, xr.DataArray]:
    """Consecutive steps' arrays along a dimension `step`, whose last entry is their sum where that has a meaning."""
    for study in studies:
        study.compared = {period for each in studies for period in each.experiment.periods}
    steps = [study.decompose(statistics) for study in studies]
    names = [f"{study.labels[0]} to {study.labels[1]}" for study in studies]
    levels = [steps[0]["levels"], *(step["levels"].isel(period=[1]) for step in steps[1:])]
    arrays = {"levels": xr.concat(levels, "period")}
    for name in (name for name in steps[0] if name != "levels"):
        parts = [step[name] for step in steps]
        whole = sum(parts[1:], parts[0]) if name in ("effects", "estimate") else parts[0] * np.nan
        joined = xr.concat([*parts, whole], "step").assign_coords(step=[*names, "all steps"])
        arrays[name] = joined.transpose(*[d for d in ("chain", "draw") if d in joined.dims], "step", ...)
    return arrays


def subgroups(sample: Sample, by: str, periods: Set[int], notes: list[str]) -> tuple[Array, list[Hashable]]:
    """Each row's subgroup as observed, or -1 if that is missing or has no rows in one of the `periods`."""
    codes, labels = encode(sample[by] if by in sample.survey.frame or by in sample.derived else sample.evaluate(by))
    if len(labels) > MOST_GROUPS:
        raise DataError(f"by={by!r} makes {len(labels):,} groups; the limit is {MOST_GROUPS}. Group its values.")
    if (codes < 0).any():
        warn(notes, f"{by!r} is missing in {sample.describe(codes < 0)}; they belong to no group.")
    present = np.all([np.isin(np.arange(len(labels)), codes[sample.period == period]) for period in periods], axis=0)
    if not present.any():
        raise DataError(f"No group of by={by!r} has rows in every period. Use a column whose values recur.")
    if not present.all():
        absent = listing(itertools.compress(labels, ~present))
        warn(notes, f"The groups {absent} of {by!r} have no rows in some period, so no change is shown for them.")
    renumbered = np.append(np.where(present, present.cumsum() - 1, -1), -1)
    return renumbered[codes], list(itertools.compress(labels, present))
