"""Simulation noise: how many simulations a draw needs, and what the rest of the noise adds to the variance.

Throughout, `values` is (draws, worlds, ...) and `contrasts` (effects, worlds). `noise` is (pairs, worlds, ...):
differences between simulations of the same draw, scaled to vary as the noise in `values` does.
"""

import math

import numpy as np

from bayesdecomp.runtime.arrays import Array

# Ratios of the noise's variance to the rest: the one aimed at, and the one beyond which more is simulated.
AIMED_RATIO, MOST_RATIO = 0.7, 1.2
MOST_SIMULATIONS = 10
# Draws simulated twice in a pilot, and the ratio up to which they measure the noise to about a tenth of the rest.
PILOTS = ((100, 0.35), (400, 1.0))
# With fewer draws than this, variances are too rough to act on.
LEAST_DRAWS = 50
MOST_REMOVED = 0.75  # of the variance, in any direction
# Rare large errors add to the variance but not to an interval, so each counts for no more than so many sds.
FARTHEST = 3.0
NEGLIGIBLE = 1e-12


def _effects(values: Array, contrasts: Array) -> Array:
    """(quantities, draws, effects)"""
    return (contrasts @ values.reshape(*values.shape[:2], -1)).transpose(2, 0, 1)


def _variances(values: Array, noise: Array, contrasts: Array) -> tuple[Array, Array]:
    """Each effect's, and its noise's, as (quantities, effects). Both are zero if it varies by rounding alone."""
    total, added = _effects(values, contrasts).var(axis=1), (_effects(noise, contrasts) ** 2).mean(axis=1)
    varies = total > (NEGLIGIBLE * np.abs(values).max(axis=(0, 1)).reshape(-1, 1)) ** 2
    return np.where(varies, total, 0), np.where(varies, added, 0)


def ratio(values: Array, noise: Array, contrasts: Array) -> float:
    """The noise's variance over the rest, for the effect where that is largest."""
    total, added = _variances(values, noise, contrasts)
    return float(np.divide(added, np.maximum(total - added, total / 20), out=0 * total, where=total > 0).max())


def enough(single: float) -> int:
    """The simulations to average, given the ratio of a single one."""
    return min(max(math.ceil(single / AIMED_RATIO), 2), MOST_SIMULATIONS)


def shrunk(values: Array, noise: Array, contrasts: Array) -> Array:
    """The values moved towards their means, until the effects have the covariance that they would have without noise.

    Each quantity gets one linear map. In coordinates where its effects are uncorrelated with variance one, and their
    noise is uncorrelated with variances s, it multiplies by sqrt(1 - s). What has no noise stays as it is.
    """
    flat, errors = (array.reshape(*array.shape[:2], -1) for array in (values, noise))
    result, effects, in_effects = flat.copy(), _effects(values, contrasts), _effects(noise, contrasts)
    total, added = _variances(values, noise, contrasts)
    for quantity in np.flatnonzero((added > NEGLIGIBLE * total).any(axis=1)):
        varies = total[quantity] > 0
        own = (effects[quantity] - effects[quantity].mean(axis=0))[:, varies] / np.sqrt(total[quantity, varies])
        error = in_effects[quantity][:, varies] / np.sqrt(total[quantity, varies])
        kept, tamed = _taming(own), _taming(error)
        sizes, axes = np.linalg.eigh((kept * own).T @ (kept * own) / len(own))
        # Parts that add up to another effect leave a direction in which nothing varies.
        whitening = axes[:, sizes > 1e-9] / np.sqrt(sizes[sizes > 1e-9])
        error = tamed * error @ whitening
        shares, directions = np.linalg.eigh(error.T @ error / len(error))
        removed = 1 - np.sqrt(1 - shares.clip(0, MOST_REMOVED))
        gains = np.divide(removed, shares, out=np.zeros(len(shares)), where=shares > NEGLIGIBLE)
        # Each world gives up as much as its own noise goes with each direction's.
        loadings = (error @ directions).T @ (tamed * errors[..., quantity]) / len(error)
        result[..., quantity] -= (own @ whitening @ directions * gains) @ loadings
    # The end worlds are shown as levels, which must stay in their statistic's range.
    ends = flat[:, [0, -1]]
    result[:, [0, -1]] = result[:, [0, -1]].clip(ends.min(axis=0), ends.max(axis=0))
    return result.reshape(values.shape)


def _taming(deviations: Array) -> Array:
    """For each row, the factor that brings it within `FARTHEST` sds in every column."""
    distance = np.abs(deviations) / np.sqrt((deviations**2).mean(axis=0)).clip(1e-6)
    return FARTHEST / distance.max(axis=1, keepdims=True).clip(FARTHEST)
