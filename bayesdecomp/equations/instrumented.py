"""A linear regression on a treatment, jointly with the treatment's own regression on instruments."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdecomp.arrays import Array
from bayesdecomp.equations.family import Family, log_scale_prior, mean_and_sd
from bayesdecomp.equations.normal import NormalFamily, triangular_rows

# Instruments say little, so a prior on the usual scale would pull the estimate towards zero.
PRIOR_WIDTH = 10.0


@dataclass(frozen=True)
class InstrumentedFamily(Family):
    """The response is (outcome, treatment, count), and the second index the first stage.

    The outcome's error has a slope on the first stage's. The mode is limited-information maximum likelihood,
    which with one instrument is two-stage least squares.
    """

    @staticmethod
    def response(outcome: Array, treatment: Array) -> Array:
        return np.array([outcome, treatment, np.ones(len(outcome))])

    def log_density(self, index: Any, scalars: Any, response: Any) -> Any:
        expected, normal = index[0] + scalars[2] * (response[1] - index[1]), NormalFamily()
        outcome = normal.log_density([expected], [scalars[0]], [response[0], response[2]])
        return outcome + normal.log_density([index[1]], [scalars[1]], [response[1], response[2]])

    def random(self, generator: np.random.Generator, index: Array, scalars: Array) -> Array:
        return generator.normal(index[0], np.hypot(np.exp(scalars[0]), scalars[2] * np.exp(scalars[1])))

    def index_scale(self, position: int, response: Array, weight: Array) -> tuple[float, float]:
        return mean_and_sd(response[position], weight)

    def scalar_priors(self, response: Array, weight: Array) -> dict[str, tuple[float, float]]:
        return {
            "log(sigma)": log_scale_prior(response[0], weight),
            "log(first_stage_sigma)": log_scale_prior(response[1], weight),
            "endogeneity": (0.0, PRIOR_WIDTH * mean_and_sd(response[0], weight)[1]),
        }

    def constrain(self, scalars: Array) -> dict[str, Array]:
        sigma, first = np.exp(scalars[..., 0]), np.exp(scalars[..., 1])
        return {"sigma": sigma, "first_stage_sigma": first, "endogeneity": scalars[..., 2]}

    def compress(self, design: Array, response: Array, weight: Array) -> tuple[Array, Array, Array]:
        return triangular_rows(design, response, weight)
