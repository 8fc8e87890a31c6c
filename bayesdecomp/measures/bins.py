"""Inequality from narrow bins of income, with a bound on the error. Nothing is sorted, and few logs are taken."""

import numpy as np

from bayesdecomp.runtime.arrays import Array
from bayesdecomp.runtime.kernels import LANES, kernel, log, summing_kernel

BINS, BINS_OF_LOSSES = 1152, 128


@kernel
def filled(values: Array, weights: Array, mean: float) -> Array:
    """Each bin's weighted sums of 1, x and x². Bins are equal in x / (|x| + mean) on each side of zero."""
    sums, places, inverse = np.zeros((BINS + 1, 3)), np.empty(LANES, np.uint32), 1 / mean
    for start in range(0, len(values), LANES):
        some, their = values[start : start + LANES], weights[start : start + LANES]
        for position in range(len(some)):  # a loop of its own, so that it is vectorised
            ratio = min(max(np.float32(some[position] * inverse), np.float32(-1e30)), np.float32(1e30))
            count = np.float32(BINS_OF_LOSSES if ratio < 0 else BINS - BINS_OF_LOSSES)
            places[position] = np.int32(np.float32(BINS_OF_LOSSES) + count * (ratio / (abs(ratio) + np.float32(1))))
        for position in range(len(some)):
            place, weight, value = places[position], their[position], some[position]
            sums[place, 0] += weight
            sums[place, 1] += weight * value
            sums[place, 2] += weight * value * value
    return sums


@kernel
def gini(sums: Array) -> tuple[float, float]:
    """The Gini with everyone at the mean of their bin, and the most by which the exact one can exceed that.

    A mean difference is at most 2 / √3 sds (Glasser, 1962).
    """
    people = income = area = within = 0.0
    for place in range(len(sums)):
        weight, amount = sums[place, 0], sums[place, 1]
        area += amount * (people + 0.5 * weight)
        within += weight * np.sqrt(abs(weight * sums[place, 2] - amount * amount))
        people += weight
        income += amount
    return 2 * area / (people * income) - 1, within / (np.sqrt(3) * people * income)


@summing_kernel
def theil(sums: Array) -> tuple[float, float]:
    """Theil's index of incomes that are not negative, and the most by which it can be off.

    A bin's own index lies between zero and log(1 + its squared coefficient of variation). Half of that is taken, which
    is right to the second order.
    """
    flat = sums.reshape(-1)  # with a known stride, so that the loop is vectorised
    people = income = between = within = 0.0
    for place in range(BINS_OF_LOSSES, BINS + 1):
        weight, amount, square = flat[3 * place], flat[3 * place + 1], flat[3 * place + 2]
        mean = amount / weight if amount > 0 else 1.0
        people += weight
        income += amount
        between += amount * log(mean)
        within += amount * abs(log(square / (amount * mean) if amount > 0 else 1.0)) / 2
    return (between + within) / income - log(income / people), within / income
