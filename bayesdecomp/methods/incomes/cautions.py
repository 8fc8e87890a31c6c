"""Warnings for data on which a simulated statistic misleads, or its intervals are too narrow or too wide."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import xarray as xr

from bayesdecomp.errors import warn
from bayesdecomp.measures import curves, heaps
from bayesdecomp.measures import statistics as measures
from bayesdecomp.measures.distribution import Distribution
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.simulation.probes import Measuring
from bayesdecomp.simulation.welfare import HouseholdWelfare, Welfare
from bayesdecomp.simulation.world import Scene

# Beyond this share of the variance, the sd is over 15% too large.
NOISY_SHARE, TOLERABLE_SHARE = 0.25, 0.15
FEW_INFLUENTIAL = 10


def observed_incomes(scene: Scene, welfare: Welfare) -> list[Distribution]:
    """Each side's incomes as observed, with the survey's own weights."""
    return [Measuring(welfare, []).observed(scene.world(frozenset()).of_side(side))[0] for side in (0, 1)]


@dataclass(frozen=True)
class Observed:
    """Observed incomes by the label to show: of `everyone` in each period, and those `measured` in each group."""

    everyone: dict[Hashable, Distribution] = field(default_factory=dict)
    measured: dict[str, Distribution] = field(default_factory=dict)

    @classmethod
    def in_scene(cls, scene: Scene, probe: Measuring) -> Self:
        labels = [scene.sample.periods[period] for period in scene.experiment.periods]
        measured = {
            f"{label}{f' (group {name})' * bool(name)}": data
            for side, label in enumerate(labels)
            for name, data in zip(
                probe.group_names or ("",), probe.observed(scene.world(frozenset()).of_side(side)), strict=True
            )
        }
        return cls(dict(zip(labels, observed_incomes(scene, probe.welfare), strict=True)), measured)


def review(
    statistics: list[measures.Statistic],
    steps: Sequence[Observed],
    positive_only: bool,
    sampled: bool,
    notes: list[str],
    *,
    has_tail: bool = False,
) -> None:
    """One note of each kind, however many steps there are. `sampled` says that the weights are drawn too."""
    everyone = {label: data for step in steps for label, data in step.everyone.items()}
    measured = {label: data for step in steps for label, data in step.measured.items()}
    if positive_only:
        count_left_out(everyone, notes)
    misplaced_lines(statistics, measured, notes)
    on_curves = (s.points for s in statistics if isinstance(s, curves.QuantileCurve | curves.LogQuantileCurve))
    quantiles = [*statistics, *(measures.Quantile(point) for points in on_curves for point in points)]
    if heaped := heaps.quantile_heap_note(quantiles, measured):
        warn(notes, heaped)
    if sampled and not has_tail:
        top_heavy_statistics(statistics, list(everyone.values()), notes)


def misplaced_lines(
    statistics: list[measures.Statistic], observed: Mapping[str, Distribution], notes: list[str]
) -> None:
    for statistic in statistics:
        if isinstance(plain := measures.underlying(statistic), measures.Poverty) and not plain.relative:
            poor = np.concatenate([data.values < plain.threshold(data) for data in observed.values()])
            if poor.all() or not poor.any():
                medians = [float(data.quantile(0.5)) for data in observed.values()]
                warn(
                    notes,
                    f"{'Everyone' if poor.all() else 'Nobody'} is poor under {statistic.name}, and the median income "
                    f"is about {np.mean(medians):.3g}. Check that the line is in the same units and prices.",
                )


def doubtful_children(scene: Scene, probe: Measuring, notes: list[str]) -> None:
    welfare, sample = probe.welfare.gross, scene.sample
    if probe.groups is None or not isinstance(welfare, HouseholdWelfare) or welfare.children not in scene.levels:
        return
    rows = np.unique(np.concatenate([p.rows[welfare.children_in(p, probe.groups).doubtful] for p in scene.populations]))
    if len(rows):
        what = sample.describe(rows)
        warn(
            notes,
            f"It is unclear which members {welfare.children!r} counts in {what}, so a change in it is shared between "
            "their groups. Give HouseholdModel an `is_child` condition that picks the children out.",
            about=what,
        )


def count_left_out(observed: Mapping[Hashable, Distribution], notes: list[str]) -> None:
    for period, data in observed.items():
        if (outside := data.values <= 0).any():
            warn(
                notes,
                f"positive_only leaves out {outside.sum():,} observed incomes in {period}, {data.average(outside):.1%} "
                "of the weight; counterfactuals may leave out others.",
            )


def simulation_noise(share: xr.DataArray, plainly: xr.DataArray, simulations: int, notes: list[str]) -> None:
    """`share` of the variance is noise in the result, and `plainly` in the plain average of the `simulations`."""
    worst = share.max([name for name in share.dims if name != "component"])
    worst = worst.drop_sel(component="remainder", errors="ignore")  # often all noise, and nobody's finding
    if noisy := worst["component"].values[worst.values > NOISY_SHARE].tolist():
        top = min(float(plainly.sel(component=noisy).max()), 0.9)
        enough = math.ceil(simulations * top / (1 - top) * (1 - TOLERABLE_SHARE) / TOLERABLE_SHARE)
        warn(
            notes,
            f"Simulation noise is up to {float(worst.max()):.0%} of the posterior variance of {', '.join(noisy)}, so "
            f"those intervals are wider than they need be. Pass simulations={enough} to average it down.",
        )


def _influential_units(data: Distribution) -> float:
    """How many units the sampling variance of Theil's index effectively rests on."""
    relative = data.values.clip(0) / data.mean
    terms = relative * np.log(relative.clip(1e-300))
    influence: Array = data.weights * (terms - relative * (data.average(terms) + 1) + 1)
    return float((influence**2).sum() ** 2 / max((influence**4).sum(), 1e-300))


def top_heavy_statistics(statistics: list[measures.Statistic], observed: list[Distribution], notes: list[str]) -> None:
    kinds = {item.name: measures.underlying(item) for item in statistics}
    on_the_top = [
        name
        for name, kind in kinds.items()
        if kind == measures.Variance() or (isinstance(kind, measures.Entropy) and kind.alpha >= 1)
    ]
    counts = [_influential_units(data) for data in observed if on_the_top and data.mean > 0 and np.ptp(data.values)]
    if counts and min(counts) < FEW_INFLUENTIAL:
        warn(
            notes,
            f"The uncertainty of {', '.join(on_the_top)} rests on about {min(counts):.0f} top incomes. No sample can "
            "show the tail beyond them, so these intervals may be too narrow. Give the model tail='pareto'; or use "
            "gini or mld.",
        )
