"""The versions of statistics that a simulation measures under drawn weights.

Quantiles and headcounts jump between neighbours from draw to draw. A posterior mean averages those jumps away, so they
widen its interval and not its error. Averaging over a window that shrinks with the sampling error removes them, at a
bias of order 1/n. The Gini and Theil's index of many incomes are taken from narrow bins, which saves time.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayesdecomp.measures import bins, curves, heaps
from bayesdecomp.measures.distribution import Distribution, Shares
from bayesdecomp.measures.statistics import Entropy, Gini, Poverty, Statistic, underlying
from bayesdecomp.runtime.arrays import Array

# A window's half-width, in standard errors; and at most this part of the way to the nearer end.
WINDOW, MOST_OF_TAIL = 5.5, 0.7
# A window is a staircase in normal scores. With sharp edges, the incomes that cross them would add jumps of their own.
_KNOTS, _STEPS = np.linspace(-1, 1, 9), np.array([1, 3, 5, 7, 7, 5, 3, 1]) / 32
# From so many incomes up an index is taken from bins, unless that could move it by more than this.
MANY_INCOMES, TOLERANCE = 5000, 1e-5
#: For a share, the ranks that bound the steps over which its quantile is averaged.
Windows = Mapping[float, Array]


def _windows(shares: Array, observed: Sequence[Distribution]) -> Array:
    """(shares, knots). They stop short of heaps. Beside one they have no width, since the true quantile is a heap."""
    tail = np.minimum(shares, 1 - shares).clip(1e-12)
    score, room = special.ndtri(tail), np.min([heaps.clearance(data, shares) for data in observed], axis=0)
    error = np.sqrt(np.mean([heaps.share_errors(data, shares) ** 2 for data in observed], axis=0))
    limits = [
        WINDOW * error * np.sqrt(2 * np.pi) * np.exp(score**2 / 2),
        score - special.ndtri((1 - MOST_OF_TAIL) * tail),
        special.ndtri(np.minimum(tail + room, 1)) - score,  # ranks spread faster towards the median
    ]
    half = np.min(limits, axis=0)[:, None]
    return np.where(half > 0, special.ndtr(special.ndtri(shares)[:, None] + half * _KNOTS), shares[:, None])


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
        knots, plain = np.array([self.windows[each] for each in np.ravel(share)]), self.plain
        values, income = plain.income_below(knots)
        means = (income[:, 1:] - income[:, :-1]) / (plain.total * np.maximum(knots[:, 1:] - knots[:, :-1], 1e-300))
        mean = np.minimum(np.maximum(means @ _STEPS, values[:, 0]), values[:, -1])
        return mean.reshape(np.shape(share))[()]  # type: ignore[return-value]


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
        depth = ((1 - data.values / self.statistic.threshold(windowed)) / self.band).clip(-1, 1)
        return min(data.average(0.5 + depth * (1 - 0.5 * np.abs(depth))), 1.0)


class _BinnedGini(Gini):
    def of(self, data: Distribution) -> float:
        value, bound = bins.gini(data.binned) if _is_worth_binning(data) else (0.0, np.inf)
        return value if bound <= TOLERANCE else super().of(data)


class _BinnedTheil(Entropy):
    def of(self, data: Distribution) -> float:
        value, bound = bins.theil(data.binned) if _is_worth_binning(data) and not data.has_losses else (0.0, np.inf)
        return value if bound <= TOLERANCE else super().of(data)


def _is_worth_binning(data: Distribution) -> bool:
    """Squares of incomes must neither overflow nor vanish."""
    return len(data.values) >= MANY_INCOMES and 1e-50 < data.mean < 1e50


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
        ends = _windows(np.array([share]), [relative])[0, [0, -1]] if 1e-9 < share < 1 - 1e-9 else np.zeros(2)
        bands.append(np.abs(relative.quantile(ends) - 1).min() if ends[1] > ends[0] else 0.0)
    return float(min(*bands, 0.5))


def smoothed(statistic: Statistic, observed: Sequence[Distribution], everyone: Sequence[Distribution]) -> Statistic:
    """The version for draws, given each period's `observed` incomes in a group, and those of `everyone`."""
    plain = underlying(statistic)
    if plain == Gini():
        return _BinnedGini()
    if plain == Entropy(1.0):
        return _BinnedTheil(1.0)
    if not (jumps(plain) and all(data.total > 0 for data in observed)):
        return statistic
    shares, measured = _shares(plain), everyone if isinstance(plain, Poverty) else observed
    windows = dict(zip(shares, _windows(np.array(shares, float), measured), strict=True))
    return _Smoothed(plain, windows, _band(plain, observed) if isinstance(plain, Poverty) and not plain.alpha else 0)
