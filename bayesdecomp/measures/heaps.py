"""Notes on heaps: many incomes on one value, at a reported quantile or at the top.

Each function takes the observed distributions by the label to show, with one entry for each independent income:
a household's members count once.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from bayesdecomp.measures import statistics as measures
from bayesdecomp.measures.distribution import Distribution
from bayesdecomp.measures.statistics import Statistic, underlying
from bayesdecomp.runtime.arrays import Array

HEAPED = "The outcome is heaped"
LEAST_HEAP, NEAR = 5, 2  # rows; standard errors
# A tail thins out, so its last value should be no commoner than the few before it.
NEIGHBOURS, TOP_EXCESS, LEAST_TOP_SHARE = 10, 3.0, 0.001


def quantile_heap_note(
    statistics: Iterable[Statistic], observed: Mapping[str, Distribution], advice: str = ""
) -> str | None:
    """One note for all the quantiles in these statistics that lie on or beside a heap. `advice` is a method's own."""
    shares = np.unique([share for statistic in statistics for share in quantiles_in(statistic)])
    masses = {label: heaps_near(data, shares) for label, data in observed.items() if len(shares) and len(data.values)}
    labels = [label for label, found in masses.items() if found.any()]
    if not labels:
        return None
    largest = np.max([masses[label] for label in labels], axis=0)
    near = ", ".join(f"p{100 * share:g}" for share, mass in zip(shares, largest, strict=True) if mass)
    return (
        f"{HEAPED} in {_some(labels)} near {near}: up to {largest.max():.1%} of the weight has one value. Those "
        "quantiles jump between heaps, so their posteriors are lumpy and their intervals can be too narrow. "
        f"{advice}{' ' * bool(advice)}Compare with `estimate`, and with smooth statistics such as the variance."
    )


def top_heap_note(name: str, observed: Mapping[str, Distribution]) -> str | None:
    """One note if the largest value of the income `name` looks like a top code."""
    found = {label: heap for label, data in observed.items() if (heap := top_heap(data))}
    if not found:
        return None
    places = _some([f"{share:.1%} of the weight in {label}" for label, share in found.items()])
    return (
        f"{name!r} has a heap at its largest value ({places}), which looks like a top code. Inequality and top shares "
        "are then understated, and their change is distorted if the code bites harder in one period. Use quantiles "
        "below the code, or give it as top_code= to Accounting or an earnings equation."
    )


def _some(labels: list[str], limit: int = 4) -> str:
    return ", ".join(labels[:limit]) + f" and {len(labels) - limit} more" * (len(labels) > limit)


def quantiles_in(statistic: Statistic) -> list[float]:
    """The shares whose quantiles a statistic reads."""
    statistic = underlying(statistic)
    if isinstance(statistic, measures.QuantileContrast):
        return [statistic.upper / 100, statistic.lower / 100]
    if isinstance(statistic, measures.Quantile):
        return [statistic.percent / 100]
    return [0.5] * (isinstance(statistic, measures.Poverty) and statistic.relative == "median")


def _ties(data: Distribution) -> tuple[Array, Array]:
    """Each distinct value's share of the weight, and its rows."""
    starts = np.flatnonzero(np.append(True, np.diff(data.values[data.order]) > 0))
    return np.add.reduceat(data.weights[data.order], starts) / data.total, np.diff(starts, append=len(data.values))


def share_errors(data: Distribution, shares: Array) -> Array:
    """The standard error of the share of the weight below each of these quantiles."""
    return np.sqrt(shares * (1 - shares) * (data.weights @ data.weights)) / data.total


def _heaps(data: Distribution, shares: Array) -> tuple[Array, Array]:
    """Tied weights that exceed a quantile's sampling error, else zero; and how far off in rank. (shares, values)"""
    (mass, rows), share = _ties(data), shares[:, None]
    reached, is_heap = np.cumsum(mass), (mass > 1.5 * share_errors(data, share)) & (rows >= LEAST_HEAP)
    return np.where(is_heap, mass, 0), np.maximum(share - reached, reached - mass - share)


def heaps_near(data: Distribution, shares: Array) -> Array:
    """The largest heap within sampling error of each quantile."""
    mass, distance = _heaps(data, shares)
    return np.where(distance < NEAR * share_errors(data, shares)[:, None], mass, 0).max(axis=1)


def clearance(data: Distribution, shares: Array) -> Array:
    """The distance in rank from each quantile to the nearest heap; zero if that is within sampling error."""
    mass, distance = _heaps(data, shares)
    nearest = np.where(mass > 0, distance, np.inf).min(axis=1)
    return np.where(nearest < NEAR * share_errors(data, shares), 0.0, nearest)


def top_heap(data: Distribution) -> float:
    if len(data.values) < LEAST_HEAP:
        return 0.0
    mass, rows = _ties(data)
    if len(rows) <= NEIGHBOURS or rows[-1] < max(LEAST_HEAP, TOP_EXCESS * np.median(rows[-NEIGHBOURS - 1 : -1])):
        return 0.0
    return float(mass[-1]) * (mass[-1] >= LEAST_TOP_SHARE)
