"""Draws of the units' weight multipliers, tilted to agree with a draw of the parameters."""

import numpy as np
from scipy import linalg

from bayesdecomp.runtime.arrays import Array, stream
from bayesdecomp.survey.design import Design

LARGEST_EXPONENT = 2.0
# With fewer degrees of freedom a parameter than this, an exponential tilt inflates influential units' variance.
UNITS_PER_PARAMETER = 50
# Where a draw would leave a unit out it keeps this much, so that no subgroup is ever empty.
LEAST_MULTIPLIER = 1e-4
# With fewer units a parameter than this, steering changes the multipliers' variance, and a pilot run measures it.
CROWDED, PILOT_CELLS, MOST_GAIN = 20, 10_000, 2.0
# Large scores are worked on in pieces of about so many numbers, so that they are never copied whole.
PIECE = 4_000_000


class WeightSampler:
    """Multipliers w for one design such that scores' (w - 1) + e equals each draw's target.

    `scores` is (units, parameters). e is normal with covariance `other_variance`: the part of a
    parameter's uncertainty that does not come from re-weighting the sample, such as the prior's.
    With no scores this is a plain Bayesian bootstrap.

    Multipliers are never negative. If `positive`, they are the design's own, tilted exponentially. Otherwise
    they come from normal deviations that meet the target, and many of them are nearly zero.
    """

    def __init__(self, design: Design, scores: Array | None = None, other_variance: Array | None = None) -> None:
        self.design = design
        scores = np.zeros((design.units, 0)) if scores is None else scores
        self.size = scores.shape[1]
        self.other = np.zeros((self.size, self.size)) if other_variance is None else other_variance
        self.positive = design.can_tilt and design.degrees_of_freedom >= UNITS_PER_PARAMETER * self.size
        # Single precision halves the memory traffic that bounds the products with weights.
        self._contrasts = np.empty((design.contrast_count, self.size), np.float32 if self.positive else float)
        pieces = 1 + scores.size // PIECE
        for given, own in zip(
            np.array_split(scores, pieces, 1), np.array_split(self._contrasts, pieces, 1), strict=True
        ):
            own[:] = design.contrasts(given)
        doubled = (rows.astype(float) for rows in np.array_split(self._contrasts, pieces))
        self.variance = sum((rows.T @ rows for rows in doubled), self.other)
        # Newton's steps converge at once when each unit's share of the score is small.
        self.steps = 2 if self.positive or design.units > 200 * self.size else 8
        if self.size:
            values, vectors = np.linalg.eigh(self.other)
            self._other_root = vectors * np.sqrt(values.clip(0))
            self._inverse = linalg.pinvh(self.variance)
            if self.positive:
                self._inflation = design.inflation.astype(np.float32)
            else:
                self._scores, directions, self._gains = scores.astype(np.float32), design.steering(scores), np.ones(2)
                self._directions = np.ascontiguousarray(directions.astype(np.float32).T)
                self._steering_inverse = linalg.pinvh(scores.T @ directions + self.other)
                if self._is_crowded:
                    self._restore_variance()

    @property
    def _is_crowded(self) -> bool:
        return self.design.units < CROWDED * self.size

    def draw(self, seed: int, key: int, draws: range, targets: Array | None = None) -> Array:
        """Multipliers of shape (draws, units). `key` tells independent samples apart."""
        return self.with_misses(seed, key, draws, targets)[0]

    def with_misses(self, seed: int, key: int, draws: range, targets: Array | None) -> tuple[Array, Array]:
        """The multipliers, and by how much their scores overshoot. That counts only where units are few."""
        generators = [stream(seed, "weights", key, draw) for draw in draws]
        misses = np.zeros((len(draws), self.size))
        if targets is not None and self.size and not self.positive:
            normal = self._conditioned(generators, targets)
            weights = self._steered(normal, self.steps)
            if self._is_crowded:
                misses = (weights - 1) @ self._scores - normal @ self._contrasts
        else:
            order = int(stream(seed, "order of weights", key).integers(2**62))
            weights = np.empty((len(draws), self.design.units), np.float32)
            for row, generator, number in zip(weights, generators, draws, strict=True):
                row[:] = self.design.draw(generator, number, order)
            if targets is not None and self.size:
                weights = self._tilted(weights, targets - self._noise(generators))
        return (weights if self.positive else np.maximum(weights, LEAST_MULTIPLIER)).astype(float), misses

    def _noise(self, generators: list[np.random.Generator]) -> Array:
        return np.array([generator.standard_normal(self.size) for generator in generators]) @ self._other_root.T

    def _tilted(self, weights: Array, remaining: Array) -> Array:
        """The contrasts stand in for the scores, since the weights keep the totals that centring takes out."""
        deflation = 1 / self._inflation.clip(1e-3)
        for _ in range(self.steps):
            change = weights - 1
            step = (remaining - np.multiply(change, deflation, out=change) @ self._contrasts) @ self._inverse
            remaining = remaining - step @ self.other
            np.matmul(step.astype(np.float32), self._contrasts.T, out=change)
            change *= self._inflation
            np.exp(change.clip(-LARGEST_EXPONENT, LARGEST_EXPONENT, out=change), out=change)
            weights = self.design.renormalize(np.multiply(weights, change, out=change))
        return weights

    def _conditioned(self, generators: list[np.random.Generator], targets: Array) -> Array:
        """Normal contrasts that meet the targets."""
        normal = np.array([generator.standard_normal(self.design.contrast_count) for generator in generators])
        normal += (targets - self._noise(generators) - normal @ self._contrasts) @ self._inverse @ self._contrasts.T
        return normal

    def _restore_variance(self) -> None:
        """Stretch the scores aimed at, and the deviations, until steered multipliers have the variance of each."""
        count = max(PILOT_CELLS // self.design.units, 20)
        normal = stream(0, "pilot").standard_normal((count, self.design.contrast_count))

        def squares(scores: Array, weights: Array) -> Array:
            return np.array([(scores @ self._inverse * scores).sum(), ((weights - 1) ** 2).sum()]) + 1e-12

        wanted = squares(normal @ self._contrasts, self._steered(normal, 0))
        for _ in range(4):
            weights = self._steered(normal, self.steps)
            shortfall = wanted / squares((weights - 1) @ self._scores, weights)
            self._gains = (self._gains * shortfall ** np.array([0.6, 1.0])).clip(1 / MOST_GAIN, MOST_GAIN)

    def _steered(self, normal: Array, steps: int) -> Array:
        """The contrasts' deviations made non-negative, then steered back to the scores that they had."""
        design = self.design
        wanted = self._gains[0] * normal @ self._contrasts
        deviations = np.ascontiguousarray(design.spread(self._gains[1] * normal.T).T, np.float32)

        def attempt(deviations: Array) -> tuple[Array, Array, Array]:
            weights = design.from_normal(deviations)
            gap = wanted - (weights - 1) @ self._scores
            step = gap @ self._steering_inverse
            return weights, step, (step * gap).sum(axis=1)

        weights, step, miss = attempt(deviations)
        length = np.ones((len(normal), 1))
        for _ in range(steps):
            # Half-samples move by jumps, so the search goes on from a step that fails, and keeps the best.
            deviations = deviations + (length * step).astype(np.float32) @ self._directions
            tried, step, tried_miss = attempt(deviations)
            better = tried_miss < miss
            weights[better], miss[better] = tried[better], tried_miss[better]
            length[~better] *= 0.6
        return weights
