"""The commonest log posteriors, written out for Numba.

They take and return what `graph.compiled_density` does. Their graphs would take half a minute to compile on first use,
and seconds to link in every later process.
"""

import numpy as np

from bayesdecomp.equations.families.family import LOG_ROOT_TWO_PI
from bayesdecomp.equations.interval_kernels import FAR, fill_chances
from bayesdecomp.equations.kernels import _log_normalizer
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.runtime.kernels import dot, exp, kernel


@kernel
def _normal(index: Array, log_sigma: float, response: Array, weight: Array) -> tuple[Array, Array, float]:
    """The rows' log-densities, their weighted slopes in the index, and the total slope in log(sigma)."""
    pointwise, slopes, precision, in_scale = np.empty(len(weight)), np.empty(index.shape), exp(-log_sigma), 0.0
    for row in range(len(weight)):
        standardized = (response[0, row] - index[0, row]) * precision
        pointwise[row] = -0.5 * standardized * standardized - response[1, row] * (log_sigma + LOG_ROOT_TWO_PI)
        slopes[0, row] = weight[row] * standardized * precision
        in_scale += weight[row] * (standardized * standardized - response[1, row])
    return pointwise, slopes, in_scale


@kernel
def _intervals(index: Array, log_sigma: float, response: Array, weight: Array) -> tuple[Array, Array, float]:
    """As `_normal`, where some outcomes lie between the response's last two rows."""
    centre, outcome, count, least, most = index[0], response[0], response[1], response[2], response[3]
    size, precision, constant = len(weight), exp(-log_sigma), log_sigma + LOG_ROOT_TWO_PI
    low, high, pointwise, in_low, in_high = (
        np.empty(size),
        np.empty(size),
        np.empty(size),
        np.empty(size),
        np.empty(size),
    )
    for row in range(size):
        low[row] = max((least[row] - centre[row]) * precision, -FAR)
    for row in range(size):
        high[row] = min((most[row] - centre[row]) * precision, FAR)
    fill_chances(low, high, pointwise, in_low, in_high)
    for row in range(size):
        low[row], in_low[row] = -in_low[row] * low[row] - in_high[row] * high[row], -in_low[row] - in_high[row]
    in_index, in_scale = in_low, low
    for row in range(size):
        if least[row] >= most[row]:
            error = (outcome[row] - centre[row]) * precision
            pointwise[row] = -0.5 * error * error - count[row] * constant
            in_index[row], in_scale[row] = error, error * error - count[row]
    for row in range(size):
        in_index[row] *= weight[row] * precision
    return pointwise, in_index.reshape(1, size), dot(weight, in_scale)


@kernel
def _multinomial(index: Array, response: Array, weight: Array) -> tuple[Array, Array]:
    pointwise, slopes = _log_normalizer(index)
    for row in range(len(weight)):
        pointwise[row] = -pointwise[row]
    for state in range(len(index)):
        for row in range(len(weight)):
            pointwise[row] += response[state, row] * index[state, row]
            slopes[state, row] = weight[row] * (response[state, row] - slopes[state, row])
    return pointwise, slopes


@kernel
def _index(value: Array, shift: Array, design: Array, places: Array) -> Array:
    index = np.empty((len(shift), design.shape[1]))
    for state in range(len(shift)):
        own = index[state]
        for row in range(len(own)):
            own[row] = shift[state]
        for column in range(len(design)):
            coefficient, covariate = dot(places[state * len(design) + column], value), design[column]
            for row in range(len(own)):
                own[row] += coefficient * covariate[row]
    return index


@kernel
def _fill_coefficients(gradient: Array, slopes: Array, design: Array, places: Array) -> None:
    for place in range(places.shape[1]):
        gradient[place] = 0.0
    for column in range(len(design)):
        for state in range(len(slopes)):
            slope, own = dot(slopes[state], design[column]), places[state * len(design) + column]
            for place in range(len(own)):
                gradient[place] += slope * own[place]


@kernel
def _with_prior(total: float, gradient: Array, value: Array, standardizer: Array, offset: Array, df: Array) -> float:
    """The `total` plus the log prior, whose slopes are added to the `gradient`."""
    size = len(value)
    for prior in range(size):
        standard, freedom = dot(standardizer[prior], value) - offset[prior], df[prior]
        if freedom > 0:
            total -= (freedom + 1) / 2 * np.log1p(standard * standard / freedom)
            pull = (freedom + 1) * standard / (freedom + standard * standard)
        else:
            total, pull = total - 0.5 * standard * standard, standard
        for place in range(size):
            gradient[place] -= pull * standardizer[prior, place]
    return total


@kernel
def log_posterior(
    value: Array,
    shift: Array,
    design: Array,
    response: Array,
    weight: Array,
    places: Array,
    standardizer: Array,
    offset: Array,
    df: Array,
) -> tuple[float, Array, Array, Array]:
    """Of a normal equation, whose last parameter is log(sigma); or of a multinomial one, which has no such scalar."""
    index, gradient = _index(value, shift, design, places), np.empty(len(value))
    if len(value) > places.shape[1]:
        pointwise, slopes, gradient[-1] = _normal(index, value[-1], response, weight)
    else:
        pointwise, slopes = _multinomial(index, response, weight)
    _fill_coefficients(gradient, slopes, design, places)
    total = _with_prior(dot(weight, pointwise), gradient, value, standardizer, offset, df)
    return total, gradient, pointwise, slopes


@kernel
def interval_log_posterior(
    value: Array,
    shift: Array,
    design: Array,
    response: Array,
    weight: Array,
    places: Array,
    standardizer: Array,
    offset: Array,
    df: Array,
) -> tuple[float, Array, Array, Array]:
    """Of a censored or interval regression. It stands apart so that other models do not wait for it to compile."""
    gradient = np.empty(len(value))
    pointwise, slopes, gradient[-1] = _intervals(_index(value, shift, design, places), value[-1], response, weight)
    _fill_coefficients(gradient, slopes, design, places)
    total = _with_prior(dot(weight, pointwise), gradient, value, standardizer, offset, df)
    return total, gradient, pointwise, slopes
