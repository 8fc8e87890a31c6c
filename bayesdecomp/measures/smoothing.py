"""The versions of statistics that a simulation measures under drawn weights.

Quantiles and headcounts jump between neighbours from draw to draw. A posterior mean averages those jumps away, so they
widen its interval and not its error. Averaging over a window that shrinks with the sampling error removes them, at a
bias of order 1/n. The Gini of many incomes is taken from narrow bins, which saves the sort.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayesdecomp.measures import curves, heaps, ordering
from bayesdecomp.measures.distribution import Distribution, Shares
from bayesdecomp.measures.statistics import Gini, Poverty, Statistic, underlying

# A window's half-width, in standard errors of a share; and at most this part of the way to the nearer end.
WINDOW, MOST_OF_TAIL = 2.6, 0.6
# From so many incomes up the Gini is binned, unless that could lower it by more than this.
MANY_INCOMES, GINI_TOLERANCE = 5000, 1e-5
#: For a share, the ranks between which its quantile is averaged.
Windows = Mapping[float, tuple[float, float]]


def _half_width(share: float, observed: Sequence[Distribution]) -> float:
    """Zero beside a heap, since the population's own quantile then is one."""
    if any(heaps.heaps_near(data, [share])[0] for data in observed):
        return 0.0
    inverse_size = np.mean([data.weights @ data.weights / data.total**2 for data in observed])
    return min(WINDOW * np.sqrt(share * (1 - share) * inverse_size), MOST_OF_TAIL * min(share, 1 - share))


def _window(share: float, observed: Sequence[Distribution]) -> tuple[float, float]:
    """It is moved towards the median, so that the mean normal score inside it is the share's own."""
    half, score = _half_width(share, observed), special.ndtri(share)
    centre = share - score * half**2 * np.sqrt(2 * np.pi) * np.exp(score**2 / 2) / 6
    return centre - half, centre + half


class _Windowed(Distribution):
    """The same distribution, with what has been computed of it, but whose quantiles are means over windows."""

    def __init__(self, plain: Distribution, windows: Windows) -> None:
        vars(self).update(vars(plain), plain=plain, windows=windows)

    plain: Distribution
    windows: Windows

    @property
    def whole(self) -> Distribution:
        return _Windowed(self.plain.whole, self.windows)

    def quantile(self, share: Shares) -> Shares:
        ends, plain = np.array([self.windows[each] for each in np.ravel(share)]).T, self.plain
        (low, high), (below, above) = plain.income_below(ends)
        means = (above - below) / (plain.total * np.maximum(ends[1] - ends[0], 1e-300))
        return np.minimum(np.maximum(means, low), high).reshape(np.shape(share))[()]  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class _Smoothed(Statistic):
    """`band` is the share of a poverty line on either side of it, over which being poor fades from one to zero."""

    statistic: Statistic
    windows: Windows
    band: float

    @property
    def name(self) -> str:
        return self.statistic.name

    def of(self, data: Distribution) -> Any:
        windowed = _Windowed(data, self.windows)
        if not self.band:
            return self.statistic.of(windowed)
        assert isinstance(self.statistic, Poverty)
        poor = 0.5 + (1 - data.values / self.statistic.threshold(windowed)) / (2 * self.band)
        return min(data.average(poor.clip(0, 1)), 1.0)


class _BinnedGini(Gini):
    def of(self, data: Distribution) -> float:
        if len(data.values) >= MANY_INCOMES and data.mean > max(data.least, 0):
            value, bound = self._binned(data)
            if bound <= GINI_TOLERANCE:
                return value
        return super().of(data)

    def _binned(self, data: Distribution) -> tuple[float, float]:
        return ordering.binned_gini(data.values, data.weights, data.least, data.mean)


class _CloselyBinnedGini(_BinnedGini):
    """For completed incomes. Unlike recorded ones they are not sorted beforehand, and they keep their heaps."""

    def _binned(self, data: Distribution) -> tuple[float, float]:
        return ordering.closely_binned_gini(data.values, data.weights, data.mean)


def _shares(statistic: Statistic) -> list[float]:
    if isinstance(statistic, curves.QuantileCurve | curves.LogQuantileCurve):
        return statistic.shares.tolist()
    return heaps.quantiles_in(statistic)


def _is_headcount(statistic: Statistic) -> bool:
    return isinstance(statistic, Poverty) and statistic.alpha == 0


def jumps(statistic: Statistic) -> bool:
    """Whether its version for draws depends on the observed incomes."""
    return bool(_shares(underlying(statistic))) or _is_headcount(underlying(statistic))


def _band(statistic: Poverty, observed: Sequence[Distribution]) -> float:
    """The narrowest that any period asks for. It reaches no farther than the nearer end of that period's window."""
    bands = []
    for data in observed:
        relative = Distribution(data.values / statistic.threshold(data), data.weights)
        share = relative.average(relative.values < 1)
        half = _half_width(share, [relative]) if 1e-9 < share < 1 - 1e-9 else 0.0
        bands.append(half and np.abs(relative.quantile(np.array([share - half, share + half])) - 1).min())
    return float(min(*bands, 0.5))


def smoothed(
    statistic: Statistic, observed: Sequence[Distribution], everyone: Sequence[Distribution], *, completed: bool = False
) -> Statistic:
    """The version for draws, given each period's `observed` incomes in a group, and those of `everyone`."""
    plain = underlying(statistic)
    if plain == Gini():
        return _CloselyBinnedGini() if completed else _BinnedGini()
    if not (jumps(plain) and all(data.total > 0 for data in observed)):
        return statistic
    windows = {share: _window(share, everyone if isinstance(plain, Poverty) else observed) for share in _shares(plain)}
    return _Smoothed(plain, windows, _band(plain, observed) if isinstance(plain, Poverty) and not plain.alpha else 0)
