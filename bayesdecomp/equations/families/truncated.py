"""Errors that are known to lie between two bounds: their chance, their moments, and draws of them."""

import numpy as np
from scipy import special

from bayesdecomp.equations.interval_kernels import FAR, log_chance_and_slopes, quantiles
from bayesdecomp.runtime.arrays import Array

TRIES, SWEEPS = 5, 15


def log_chance(low: Array, high: Array) -> Array:
    """The log of the standard normal probability of each interval."""
    return log_chance_and_slopes(np.array([low, high], float))[0]


def normal_moments(low: Array, high: Array) -> tuple[Array, Array]:
    """The mean and the variance of a standard normal variable in each interval."""
    ends = np.array([low, high], float).clip(-FAR, FAR)
    slopes = log_chance_and_slopes(ends)[1]
    mean = (-slopes.sum(axis=0)).clip(low, high)
    return mean, (1 - (ends * slopes).sum(axis=0) - mean**2).clip(0, 1)


def normal_between(low: Array, high: Array, uniform: Array, cell: Array | None = None) -> Array:
    """The standard normal variable's quantile in each interval, or in that of each number's `cell`."""
    cell = np.arange(len(uniform)) if cell is None else cell
    return quantiles(np.array([low, high], float), np.ascontiguousarray(uniform), cell)


def tabulated_between(grid: Array, scores: Array, low: Array, high: Array, uniform: Array, cell: Array) -> Array:
    """The same for a distribution given by the normal `scores` of the points of a `grid`."""
    drawn = normal_between(np.interp(low, grid, scores), np.interp(high, grid, scores), uniform, cell)
    return np.interp(drawn, scores, grid).clip(low[cell], high[cell])


def selected_between(
    low: Array, high: Array, index: Array, atanh_rho: float, uniform: Array, generator: np.random.Generator
) -> Array:
    """Standard normal errors in their intervals, given that `index` plus a correlated error is positive.

    Proposals that meet one condition are kept if they meet the other. Gibbs sampling takes the few that are left.
    """
    rho, root = np.tanh(atanh_rho), 1 / np.cosh(atanh_rho)

    def latent_given(rows: Array, mean: Array | float, sd: float) -> Array:
        return mean + sd * normal_between((-index[rows] - mean) / sd, np.inf * ones[rows], generator.random(len(rows)))

    def error_given(rows: Array, latent: Array, share: Array) -> Array:
        centre = rho * latent
        return centre + root * normal_between((low[rows] - centre) / root, (high[rows] - centre) / root, share)

    errors, ones, is_open = np.empty(len(low)), np.ones(len(low)), np.isinf(low) & np.isinf(high)
    rows = np.flatnonzero(is_open)
    errors[rows] = error_given(rows, latent_given(rows, 0.0, 1.0), uniform[rows])
    rows = np.flatnonzero(~is_open)
    best = special.ndtr((index + rho * (high if rho > 0 else low).clip(-1e6, 1e6)) / root)
    for attempt in range(TRIES):
        errors[rows] = normal_between(low[rows], high[rows], generator.random(len(rows)) if attempt else uniform[rows])
        works = generator.random(len(rows)) * best[rows] < special.ndtr((index[rows] + rho * errors[rows]) / root)
        if not len(rows := rows[~works]):
            return errors
        errors[rows] = generator.normal(rho * latent_given(rows, 0.0, 1.0), root)
        if not len(rows := rows[(errors[rows] < low[rows]) | (errors[rows] > high[rows])]):
            return errors
    for _ in range(SWEEPS):
        errors[rows] = error_given(rows, latent_given(rows, rho * errors[rows], root), generator.random(len(rows)))
    return errors
