"""A normal regression with its coefficients integrated out."""

import math

import numpy as np

from bayesdecomp.runtime.arrays import Array
from bayesdecomp.runtime.kernels import dot, kernel


@kernel
def regression_evidence(scales: Array, products: Array, count: Array) -> tuple[Array, Array]:
    """The log marginal likelihood and its gradient in `scales`: each coefficient's prior sd, then the residual's.

    `products` are the weighted cross-products of the columns and, last, the outcome.
    """
    size, noise = len(scales) - 1, scales[-1]
    matrix, pull = np.empty((size, size)), np.empty(size)
    for i in range(size):
        pull[i] = scales[i] * products[i, size] / noise**2
        for j in range(size):
            matrix[i, j] = scales[i] * scales[j] * products[i, j] / noise**2
        matrix[i, i] += 1.0
    factor = np.linalg.cholesky(matrix)
    # Row j of `inverse` is column j of the factor's inverse.
    inverse, solved = np.zeros((size, size)), np.zeros(size)
    for j in range(size):
        inverse[j, j] = 1 / factor[j, j]
        for i in range(j + 1, size):
            inverse[j, i] = -dot(factor[i, j:i], inverse[j, j:i]) / factor[i, i]
        solved[j] = (pull[j] - dot(factor[j, :j], solved[:j])) / factor[j, j]
    left = products[size, size] / noise**2 - dot(solved, solved)
    value, gradient = np.empty(1), np.empty(size + 1)
    value[0], gradient[size] = -0.5 * left - count[0] * math.log(noise), (left - count[0]) / noise
    for j in range(size):
        excess = dot(inverse[j, j:], solved[j:]) ** 2 + dot(inverse[j, j:], inverse[j, j:]) - 1
        value[0] -= math.log(factor[j, j])
        gradient[j] = excess / scales[j]
        gradient[size] -= excess / noise
    return value, gradient
