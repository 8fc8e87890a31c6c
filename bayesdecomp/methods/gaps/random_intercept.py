"""A linear regression with a normal intercept for each school or firm, integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable
from scipy import sparse

from bayesdecomp.equations.block import Block, Part
from bayesdecomp.equations.equation import Equation
from bayesdecomp.equations.families.family import LOG_ROOT_TWO_PI, Family, log_scale_prior, mean_and_sd
from bayesdecomp.equations.families.normal import NormalFamily
from bayesdecomp.equations.observing import ROW, Observer, distribution, positive
from bayesdecomp.equations.priors import Prior
from bayesdecomp.errors import DataError
from bayesdecomp.runtime import compat
from bayesdecomp.runtime.arrays import Array, combine
from bayesdecomp.survey.sample import Sample

LEAST_GROUPS = 5


@dataclass(frozen=True)
class RandomInterceptFamily(Family):
    """For rows rotated to independence: in each group, one is its scaled mean and the rest are contrasts.

    The response is (outcome, count, size). The size is the group's in its mean's row, and zero elsewhere.
    """

    def log_density(self, index: TensorVariable, scalars: TensorVariable, response: TensorVariable) -> TensorVariable:
        variance = pt.exp(2 * scalars[0]) + response[2] * pt.exp(2 * scalars[1])
        return -0.5 * (response[0] - index[0]) ** 2 / variance - response[1] * (pt.log(variance) / 2 + LOG_ROOT_TWO_PI)

    def observe(
        self, observer: Observer, index: TensorVariable, scalars: list[TensorVariable], response: Array
    ) -> None:
        """On the survey's own rows, with the response (outcome, group). A group's rows share its joint density."""
        pm = compat.pymc()

        def draw(
            mean: TensorVariable, sigma: TensorVariable, sd: TensorVariable, group: TensorVariable, _: TensorVariable
        ) -> TensorVariable:
            return pm.Normal.dist(mean + pm.Normal.dist(0, sd, size=(group.max() + 1,))[group], sigma)

        def log_density(value: TensorVariable, *given: TensorVariable) -> TensorVariable:
            mean, sigma, sd, group, weight = given
            error, terms = value - mean, (pt.ones_like(mean), weight, weight * (value - mean))
            size, mass, total = (pt.zeros((group.max() + 1,))[group].inc(term)[group] for term in terms)
            shared, variance = total / mass, sigma**2 + size * sd**2
            squares = ((error - shared) / sigma) ** 2 + shared**2 / variance
            return -squares / 2 - pt.log(sigma) - pt.log(variance / sigma**2) / (2 * size) - LOG_ROOT_TWO_PI

        scales = positive("sigma", scalars[0]), positive("intercept_sd", scalars[1])
        group = pm.Data("group", response[1].astype(int), dims=ROW)
        weight = pt.ones_like(index[0]) if observer.weight is None else observer.weight
        outcome = distribution("Grouped", [index[0], *scales, group, weight], draw, log_density)
        observer("outcome", outcome, response[0])

    def random(self, generator: np.random.Generator, index: Array, scalars: Array) -> Array:
        raise DataError("Outcomes are not simulated from a model with random intercepts. Check it without them.")

    def index_scale(self, position: int, response: Array, weight: Array) -> tuple[float, float]:
        return mean_and_sd(response[0], weight * (response[2] == 0))

    def scalar_priors(self, response: Array, weight: Array) -> dict[str, tuple[float, float]]:
        centre, width = log_scale_prior(response[0], weight)
        return {"log(sigma)": (centre, width), "log(intercept_sd)": (centre - 0.5, 1.0)}

    def constrain(self, scalars: Array) -> dict[str, Array]:
        return {"sigma": np.exp(scalars[..., 0]), "intercept_sd": np.exp(scalars[..., 1])}

    def compress(self, design: Array, response: Array, weight: Array) -> tuple[Array, Array, Array]:
        mean = response[2] > 0
        within = NormalFamily().compress(design[~mean], response[:2, ~mean], weight[~mean])
        responses = [np.vstack([within[1], np.zeros(len(within[2]))]), response[:, mean]]
        return np.vstack([within[0], design[mean]]), np.hstack(responses), np.append(within[2], weight[mean])


class RandomInterceptBlock(Block):
    """A group counts by its members' mean weight, and its members by their weights relative to that."""

    def __init__(
        self, name: str, sample: Sample, part: Part, outcome: Array, column: str, priors: Mapping[str, Prior]
    ) -> None:
        self.column, rows = column, np.arange(len(sample))
        response = np.vstack([NormalFamily.response(outcome), np.zeros(len(rows))])
        super().__init__(name, RandomInterceptFamily(), sample, rows, [part], response, priors=priors, lenient=True)

    def untransformed(self, equation: Equation, sample: Sample) -> Equation:
        """With the survey's own rows, for `build`."""
        cell = self.cell(sample, equation.period, 0)
        group = combine([sample[self.column][cell.rows]], len(cell.rows))[0]
        response = np.array([self.response[0, cell.inside], group])
        return replace(equation, matrix=self._design, within=cell.inside, response=response, weight=cell.weight)

    def _equation(
        self, sample: Sample, period: int | None, segment: int, free: Array, given: Mapping[str, Prior]
    ) -> Equation:
        equation = super()._equation(sample, period, segment, free, given)
        group, first = combine([sample[self.column][equation.rows]], len(equation.rows))
        size, unit = np.bincount(group), sample.units(equation.rows, period or 0)
        if (split := unit != unit[first][group]).any():
            raise DataError(
                f"Rows with the same {self.column!r} are in different resampling units, as in "
                f"{sample.describe(equation.rows[split])}. Give Survey cluster={self.column!r}, or a cluster that "
                "holds it whole, and make its ids unique within a period."
            )
        if len(first) < LEAST_GROUPS or (size > 1).sum() < LEAST_GROUPS:
            raise DataError(
                f"{equation.name} needs at least {LEAST_GROUPS} values of {self.column!r} with two or more rows each. "
                f"For a few large groups, put C({self.column}) in the formula."
            )
        mean_weight = (np.bincount(group, equation.weight) / size)[group]
        values = np.column_stack([equation.design, equation.response[0]])
        rotated = _rotate(values, equation.weight / mean_weight, group, first)
        response = np.vstack([rotated[:, -1], equation.response[1:]])
        response[2, first] = size
        return replace(equation, matrix=rotated[:, :-1], within=None, response=response, weight=mean_weight)


def _rotate(values: Array, weight: Array, group: Array, first: Array) -> Array:
    """In each group, the Householder reflection that takes the weighted mean to the first row."""
    scaled = values * np.sqrt(weight)[:, None]
    direction = np.sqrt(weight / np.bincount(group)[group])
    along = sparse.csr_array((direction, (group, np.arange(len(group))))) @ scaled
    rotated = scaled - direction[:, None] * ((along + scaled[first]) / (1 + direction[first, None]))[group]
    rotated[first] = along
    return rotated
