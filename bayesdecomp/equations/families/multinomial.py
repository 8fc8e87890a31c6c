"""The multinomial logit, and its choice errors conditional on the observed choice."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesdecomp.equations.families.family import Family
from bayesdecomp.equations.kernels import log_normalizer
from bayesdecomp.equations.observing import Observer, distribution
from bayesdecomp.runtime import compat
from bayesdecomp.runtime.arrays import Array, combine
from bayesdecomp.runtime.kernels import exp, fill_uniforms, kernel

LARGEST_INDEX = 200.0
BLOCK = 512  # people at a time, so that the work stays in the nearest cache


@dataclass(frozen=True)
class MultinomialFamily(Family):
    """State 0 is the base. The response has an indicator for each other state, as the index does."""

    discrete = slice(None)

    @staticmethod
    def response(state: Array, states: int) -> Array:
        return (state == np.arange(1, states)[:, None]).astype(float)

    def log_density(self, index: TensorVariable, scalars: TensorVariable, response: TensorVariable) -> TensorVariable:
        return (response * index).sum(axis=0) - log_normalizer(index)

    def observe(
        self, observer: Observer, index: TensorVariable, scalars: list[TensorVariable], response: Array
    ) -> None:
        def draw(index: TensorVariable) -> TensorVariable:
            return compat.pymc().Categorical.dist(logit_p=pt.concatenate([pt.zeros_like(index[:1]), index]).T)

        def log_density(value: TensorVariable, index: TensorVariable) -> TensorVariable:
            return self.log_density(index, pt.zeros(0), pt.eq(value, np.arange(1, len(response) + 1)[:, None]))

        observer("outcome", distribution("MultinomialLogit", [index], draw, log_density), self.observed(response))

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


@kernel
def odds(index: Array) -> Array:
    """Each state's probability relative to the base's, the base first."""
    result = np.empty((len(index) + 1, index.shape[1]))
    for cell in range(index.shape[1]):
        result[0, cell] = 1.0
    for state in range(len(index)):
        for cell in range(index.shape[1]):
            result[state + 1, cell] = exp(min(max(index[state, cell], -LARGEST_INDEX), LARGEST_INDEX))
    return result


@kernel
def _fill_spacings(gaps: Array, key: int, first: int, stride: int) -> None:
    """Down each column, the gaps between sorted uniforms: independent exponentials over their sum.

    A choice depends on the exponentials' ratios alone, so these serve as well and need no logarithm.
    """
    last, rows = len(gaps) - 1, gaps.shape[1]
    for option in range(last):
        fill_uniforms(gaps[option], key, option * stride + first)
        for place in range(option, 0, -1):
            lower, upper = gaps[place - 1], gaps[place]
            for row in range(rows):
                lower[row], upper[row] = min(lower[row], upper[row]), max(lower[row], upper[row])
    for row in range(rows):
        gaps[last, row] = 1.0
    for option in range(last, 0, -1):
        lower, upper = gaps[option - 1], gaps[option]
        for row in range(rows):
            upper[row] -= lower[row]


@kernel
def conditional_errors(key: int, state: Array, shares: Array, cell: Array) -> Array:
    """exp(-Gumbel error) as (states, people), given each one's `state` under probabilities `shares` (states, cells).

    exp(-utility) is exponential in each state and the least wins. So the winner's is exponential at the total rate,
    and each loser's exceeds it by an exponential: the largest utility is Gumbel about the log-sum, and the others are
    Gumbel truncated below it. That is exact, with no rejection. Each person's errors have a factor of their own.
    """
    states, people = len(shares), len(state)
    errors, waits, first = np.empty((states, people)), np.empty((states, BLOCK)), np.empty(BLOCK)
    for start in range(0, people, BLOCK):
        size, seen, own = min(BLOCK, people - start), state[start:], cell[start:]
        _fill_spacings(waits, key, start, people)
        for row in range(size):
            first[row] = waits[np.uint64(seen[row]), row]
            waits[np.uint64(seen[row]), row] = 0.0
        for option in range(states):
            result, share, wait = errors[option, start:], shares[option], waits[option]
            for row in range(size):
                result[row] = first[row] * share[np.uint64(own[row])] + wait[row]
    return errors


@kernel
def winners(errors: Array, costs: Array, cell: Array) -> Array:
    """Each person's state, given exp(-Gumbel errors) and the inverse odds as (states, cells)."""
    chosen, best, time = np.zeros(len(cell), np.int16), np.empty(BLOCK), np.empty(BLOCK)
    for start in range(0, len(cell), BLOCK):
        size, own, result = min(BLOCK, len(cell) - start), cell[start:], chosen[start:]
        for row in range(size):
            best[row] = np.inf
        for option in range(len(errors)):
            error, cost = errors[option, start:], costs[option]
            for row in range(size):
                time[row] = error[row] * cost[np.uint64(own[row])]
            for row in range(size):  # a loop of its own, and arithmetic, so that it has no branch
                result[row] += (time[row] < best[row]) * (option - result[row])
                best[row] = min(time[row], best[row])
    return chosen
