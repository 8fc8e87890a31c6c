"""From draws of a weighted likelihood to draws that respect the survey design.

With curvature A = H + P (likelihood plus prior), draws are mapped linearly about their mean to have
covariance A^-1 (J + P + E) A^-1. J is the design variance of the score. E restores what fitting has
taken out of the scores: without it a category with one case would have no uncertainty at all.
Everything is done in coordinates where A is the identity.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayesdecomp.equations.equation import Equation
from bayesdecomp.inference.density import Density
from bayesdecomp.inference.mode import LogDensity, whiten
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.survey.design import Design
from bayesdecomp.survey.sample import Sample
from bayesdecomp.survey.weights import PIECE, WeightSampler

# Beyond this many units each is small, and a row's own leverage stands in for its unit's.
MOST_UNITS_ONE_BY_ONE = 2000


@dataclass(frozen=True)
class Information:
    """What one likelihood says at its posterior mean. `root @ root.T` is the inverse curvature."""

    root: Array
    scores: Array  # (units, parameters)
    other_variance: Array  # P + E


def curvature_root(density: LogDensity, draws: Array, rough: Array) -> Array:
    """The root of the inverse curvature at the mean of `draws`, else of their covariance."""
    mean = draws.mean(axis=(0, 1))
    root, concave = whiten(density, mean, whiten(density, mean, rough)[0])
    if concave:
        return root
    whitened = np.linalg.solve(rough, (draws - mean).reshape(-1, len(mean)).T)
    return rough @ _symmetric_root(whitened @ whitened.T / whitened.shape[1] + 1e-6 * np.eye(len(mean)))


def information_of(equation: Equation, draws: Array, sample: Sample) -> Information:
    density, mean = Density(equation), draws.mean(axis=(0, 1))
    root = curvature_root(density, draws, density.rough_root())
    design, rows = sample.designs[equation.period or 0], sample.rows[equation.rows]
    other, count = equation.prior.precision(mean), equation.coefficient_count
    # Scalars are held fixed, and then follow the coefficients. Marginally, a ridge between the two would inflate E.
    factor = np.linalg.inv(root)
    given = np.linalg.inv(np.linalg.qr(factor[:, :count], mode="r"))
    lift = factor.T @ (factor[:, :count] @ given) @ given.T
    lost = _lost_to_fitting(equation, density.index_curvature(mean), given, design.unit[rows])
    other += design.unsampled * lift @ lost @ lift.T
    return Information(root, design.sum_by_unit(rows, density.scores(mean)), other)


def _lost_to_fitting(equation: Equation, curvature: Array, root: Array, unit: Array) -> Array:
    """The sum over units of H_g A^-1 H_g: by how much J falls short, on average, if the model holds."""
    columns = [equation.design[:, free] for free in equation.free]
    roots = np.split(root, np.cumsum(equation.free.sum(axis=1))[:-1])
    inverse, weight = np.vstack(roots) @ np.vstack(roots).T, equation.weight

    def cross_products(rows: Array | slice, matrix: Array) -> Array:
        chosen = [x[rows] for x in columns]
        return np.block([[x.T * matrix[:, j, k] @ y for k, y in enumerate(chosen)] for j, x in enumerate(chosen)])

    order = np.argsort(unit, kind="stable")
    cuts = np.flatnonzero(np.diff(unit[order])) + 1
    if len(cuts) < min(MOST_UNITS_ONE_BY_ONE, len(unit) / 3):
        total = np.zeros_like(inverse)
        for rows in np.split(order, cuts):
            own = cross_products(rows, curvature[rows])
            total += own @ inverse @ own * (weight[rows] @ weight[rows] / weight[rows].sum())
        return total
    spread = np.stack([x @ part for x, part in zip(columns, roots, strict=True)], axis=1)
    pulled = curvature @ spread
    return cross_products(slice(None), np.einsum("rjp,rkp,r->rjk", pulled, pulled, weight))


def _symmetric_root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


class Adjustment:
    """The adjustment of all likelihoods that share a design, stacked so that their correlation is kept.

    It empties `parts`, whose scores would otherwise be held twice at the peak of a large fit's memory.
    """

    def __init__(self, design: Design, parts: list[Information], mean: Array) -> None:
        self.mean = mean
        self.root = linalg.block_diag(*(part.root for part in parts)) if parts else np.zeros((0, 0))
        self._inverse_root = np.linalg.inv(self.root)
        other = linalg.block_diag(self.root[:0, :0], *(p.root.T @ p.other_variance @ p.root for p in parts))
        shape, end = (design.units, len(self.root)), len(self.root)
        scores = np.empty(shape, order="F" if shape[0] * shape[1] > PIECE else "C")  # "F" takes memory as it is filled
        while parts:
            start = end - len(parts[-1].root)
            scores[:, start:end], end = parts[-1].scores @ parts[-1].root, start
            parts.pop()
        self.weights = WeightSampler(design, scores, other)

    def adjust(self, draws: Array) -> Array:
        """Chains and their order survive, so R-hat and effective sample sizes keep their meaning."""
        return self.mean + self.targets(draws) @ _symmetric_root(self.weights.variance) @ self.root.T

    def targets(self, draws: Array) -> Array:
        """The score that would have moved the estimate to each draw."""
        return (draws - self.mean) @ self._inverse_root.T
