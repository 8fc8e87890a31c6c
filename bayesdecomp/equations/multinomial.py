"""The multinomial logit, and its choice errors conditional on the observed choice."""

from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from bayesdecomp.arrays import Array, combine
from bayesdecomp.equations.family import Family
from bayesdecomp.equations.kernels import log_normalizer

LARGEST_INDEX = 200.0


@dataclass(frozen=True)
class MultinomialFamily(Family):
    """State 0 is the base. The response has an indicator for each other state, as the index does."""

    discrete = slice(None)

    @staticmethod
    def response(state: Array, states: int) -> Array:
        return (state == np.arange(1, states)[:, None]).astype(float)

    def log_density(self, index: Any, scalars: Any, response: Any) -> Any:
        return (response * index).sum(axis=0) - log_normalizer(index)

    def random(self, generator: np.random.Generator, index: Array, scalars: Array) -> Array:
        utility = np.vstack([np.zeros(index.shape[1]), index])
        return (utility + generator.gumbel(size=utility.shape)).argmax(axis=0)

    def observed(self, response: Array) -> Array:
        return (np.arange(1, len(response) + 1) @ response).astype(int)

    def compress(self, design: Array, response: Array, weight: Array) -> tuple[Array, Array, Array]:
        # The log-likelihood is linear in the indicators, so a cell needs only their means.
        cell, first = combine(design.T, len(weight))
        total = np.bincount(cell, weight)
        return design[first], np.array([np.bincount(cell, weight * row) / total for row in response]), total


def odds(index: Array) -> Array:
    """Each state's probability relative to the base's."""
    clipped = index.clip(-LARGEST_INDEX, LARGEST_INDEX)
    return np.exp(clipped, out=clipped)


def conditional_errors(generator: np.random.Generator, own_odds: Array, state: Array) -> Array:
    """exp(-error) for every state, the base included, exactly given the state observed.

    exp(-utility) is exponential in each state, and the least wins. So the winner's is exponential at the
    total rate and each loser's exceeds it by an exponential: the largest utility is Gumbel about the
    log-sum and the others are Gumbel truncated below it, with no rejection and no logarithm.
    """
    return _condition(generator.standard_exponential((len(own_odds) + 1, len(state))), own_odds, state)


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _condition(draws: Array, own_odds: Array, state: Array) -> Array:
    first = np.ones(len(state))
    for other in range(len(own_odds)):
        for row in range(len(state)):
            first[row] += own_odds[other, row]
    for row in range(len(state)):
        first[row] = draws[state[row], row] / first[row]
        draws[state[row], row] = 0.0
    for row in range(len(state)):
        draws[0, row] += first[row]
    for other in range(len(own_odds)):
        for row in range(len(state)):
            draws[other + 1, row] += first[row] * own_odds[other, row]
    return draws


@numba.njit(cache=True, nogil=True, error_model="numpy")
def choose(new_odds: Array, errors: Array) -> Array:
    """The state of highest utility, for errors from `conditional_errors`."""
    best, state = errors[0].copy(), np.zeros(errors.shape[1], np.int64)
    for other in range(len(new_odds)):
        for row in range(len(state)):
            wait = errors[other + 1, row] / new_odds[other, row]
            state[row] = other + 1 if wait < best[row] else state[row]
            best[row] = wait if wait < best[row] else best[row]
    return state
