"""The two commonest log posteriors, written out for Numba.

They take and return what `graph.compiled_density` does. Their graphs would take half a minute to compile on first use,
and seconds to link in every later process.
"""

import numpy as np

from bayesdecomp.equations.families.family import LOG_ROOT_TWO_PI
from bayesdecomp.equations.kernels import _log_normalizer
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.runtime.kernels import exp, kernel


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
    count, size = places.shape[1], len(value)
    index = np.dot(np.dot(places, value[:count]).reshape(len(shift), len(design)), design)
    for state in range(len(shift)):
        for row in range(len(weight)):
            index[state, row] += shift[state]
    gradient = np.empty(size)
    if size > count:
        pointwise, slopes, gradient[count] = _normal(index, value[count], response, weight)
    else:
        pointwise, slopes = _multinomial(index, response, weight)
    in_coefficients = np.dot(np.dot(slopes, design.T).reshape(len(places)), places)
    for place in range(count):
        gradient[place] = in_coefficients[place]
    total, standardized = np.dot(weight, pointwise), np.dot(standardizer, value)
    for prior in range(size):
        standard, freedom = standardized[prior] - offset[prior], df[prior]
        if freedom > 0:
            total -= (freedom + 1) / 2 * np.log1p(standard * standard / freedom)
            pull = (freedom + 1) * standard / (freedom + standard * standard)
        else:
            total, pull = total - 0.5 * standard * standard, standard
        for place in range(size):
            gradient[place] -= pull * standardizer[prior, place]
    return total, gradient, pointwise, slopes
