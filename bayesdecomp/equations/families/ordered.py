"""The ordered logit and probit."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special

from bayesdecomp.equations.families.family import Family
from bayesdecomp.equations.kernels import log_normal_cdf
from bayesdecomp.equations.observing import Observer, distribution
from bayesdecomp.runtime import compat
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.runtime.kernels import exp, kernel, log, take

# Stands for infinity at the outer cut points, where a true one would make gradients NaN.
FAR = 1e4


@dataclass(frozen=True)
class OrderedFamily(Family):
    """The first cut point is zero, so the index keeps its intercept. Scalars are the log gaps between cuts.

    The response has an indicator for each level.
    """

    link: str = "logit"
    discrete = slice(None)

    @staticmethod
    def response(level: Array, levels: int) -> Array:
        return (level == np.arange(levels)[:, None]).astype(float)

    def log_density(self, index: TensorVariable, scalars: TensorVariable, response: TensorVariable) -> TensorVariable:
        cuts = pt.concatenate([[-FAR, 0.0], pt.cumsum(pt.exp(scalars)), [FAR]])
        lower, upper = cuts[:-1] @ response, cuts[1:] @ response
        if self.link == "probit":
            # Mirrored into the lower tail, where the distribution function keeps its precision.
            lower, upper = lower - index[0], upper - index[0]
            below, above = (log_normal_cdf(x) for x in (pt.minimum(lower, -upper), pt.minimum(upper, -lower)))
            return above + pt.log(-pt.expm1(below - above))
        width = pt.log(-pt.expm1(cuts[:-1] - cuts[1:])) @ response
        return width - pt.softplus(index[0] - upper) - pt.softplus(lower - index[0])

    def observe(
        self, observer: Observer, index: TensorVariable, scalars: list[TensorVariable], response: Array
    ) -> None:
        pm = compat.pymc()
        errors = pm.Logistic if self.link == "logit" else pm.Normal
        pm.modelcontext(None).add_coord("cut", range(1, len(response)))
        cuts = pm.Deterministic("cuts", pt.stack([0.0, *map(pt.exp, scalars)]).astype("float64").cumsum(), dims="cut")

        def draw(index: TensorVariable, cuts: TensorVariable) -> TensorVariable:
            return (errors.dist(index[0], 1) > cuts[:, None]).sum(axis=0)

        def log_density(value: TensorVariable, index: TensorVariable, cuts: TensorVariable) -> TensorVariable:
            levels = pt.eq(value, np.arange(len(response))[:, None]).astype("float64")
            return self.log_density(index - cuts[0], pt.log(cuts[1:] - cuts[:-1]), levels)

        outcome = distribution(f"Ordered{self.link.title()}", [index, cuts], draw, log_density)
        observer("outcome", outcome, self.observed(response))

    def random(self, generator: np.random.Generator, index: Array, scalars: Array) -> Array:
        errors = generator.logistic if self.link == "logit" else generator.normal
        return level_of(index[0], scalars, errors(size=index.shape[1:]))

    def probabilities(self, index: Array, scalars: Array) -> Array:
        """Each level's probability (..., levels, rows), from an index (..., rows) and scalars (..., gaps)."""
        cuts = np.concatenate([np.zeros((*scalars.shape[:-1], 1)), np.exp(scalars).cumsum(axis=-1)], axis=-1)
        below = (special.expit if self.link == "logit" else special.ndtr)(cuts[..., None] - index[..., None, :])
        return np.concatenate([below[..., :1, :], np.diff(below, axis=-2), 1 - below[..., -1:, :]], axis=-2)

    def observed(self, response: Array) -> Array:
        return response.argmax(axis=0)

    def index_scale(self, position: int, response: Array, weight: Array) -> tuple[float, float]:
        return -float(self._marginal_cuts(response, weight)[0]), 1.0

    def scalar_priors(self, response: Array, weight: Array) -> dict[str, tuple[float, float]]:
        gaps = np.diff(self._marginal_cuts(response, weight))
        return {f"log(gap {position + 1})": (float(np.log(gap)), 1.5) for position, gap in enumerate(gaps)}

    def constrain(self, scalars: Array) -> dict[str, Array]:
        cuts = np.exp(scalars).cumsum(axis=-1)
        return {f"cut_{position + 2}": cuts[..., position] for position in range(scalars.shape[-1])}

    def _marginal_cuts(self, response: Array, weight: Array) -> Array:
        mass = response @ weight + 0.5
        return (special.logit if self.link == "logit" else special.ndtri)(mass.cumsum()[:-1] / mass.sum())


def cut_points(scalars: Array) -> Array:
    return np.concatenate([[0.0], np.exp(scalars).cumsum()])


def level_of(index: Array, scalars: Array, errors: Array) -> Array:
    return _levels(np.ascontiguousarray(index, float), cut_points(scalars), errors)


@kernel
def _levels(index: Array, cuts: Array, errors: Array) -> Array:
    levels = np.zeros(len(index), np.int16)
    for cut in cuts:
        for row in range(len(index)):
            levels[row] += cut < index[row] + errors[row]
    return levels


def conditional_errors(share: Array, index: Array, scalars: Array, level: Array) -> Array:
    """Logistic errors, given the level observed, from uniform numbers."""
    cuts = np.concatenate([[-np.inf], cut_points(scalars), [np.inf]])
    return _between(share, take(cuts, level) - index, take(cuts[1:], level) - index)


@kernel
def _between(share: Array, lower: Array, upper: Array) -> Array:
    errors = np.empty(len(share))
    for row in range(len(share)):
        low, high, part = exp(min(lower[row], 700.0)), exp(min(upper[row], 700.0)), share[row]
        # Both tails are interpolated, so neither loses precision.
        from_low, from_high = (1 - part) / (1 + low), part / (1 + high)
        errors[row] = log((from_low * low + from_high * high) / (from_low + from_high))
    return errors
