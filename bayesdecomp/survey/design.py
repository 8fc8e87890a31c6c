"""Sampling designs, as the covariance of the multipliers that re-weight each resampling unit.

A design is a linear map B: multipliers have mean one and covariance B'B, so a total's design variance
is the sum of squares of B applied to the units' contributions.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse

from bayesdecomp.runtime.arrays import Array, stream
from bayesdecomp.runtime.kernels import draw_key, exponentials
from bayesdecomp.survey.positive import ClippedNormal, falls_short, replicate_pool, stratum_shifts

# Above this many units a flat Dirichlet is within 1% of the design variance, and is quicker to draw.
LARGE_STRATUM = 200


class Design(ABC):
    """The units of one independent sample. `unit` is each survey row's unit, or -1 outside the sample."""

    unit: Array
    units: int
    degrees_of_freedom: int
    can_tilt: bool
    inflation: Array  # if it can: B centres the units within strata, and multiplies each by this
    contrast_count: int  # the rows of B
    unsampled = 1.0  # the finite-population correction, averaged over units

    def sum_by_unit(self, rows: Array, values: Array) -> Array:
        """Add up `values` (one line for each of the survey's `rows`) within units."""
        member = sparse.csr_array(
            (np.ones(len(rows)), (self.unit[rows], np.arange(len(rows)))), (self.units, len(rows))
        )
        return member @ values

    @abstractmethod
    def contrasts(self, totals: Array) -> Array:
        """B @ totals, for totals of shape (units, columns)."""

    @abstractmethod
    def spread(self, contrasts: Array) -> Array:
        """B' @ contrasts."""

    @abstractmethod
    def draw(self, generator: np.random.Generator, number: int = 0, order: int = 0) -> Array:
        """One multiplier a unit. A design with a pool of draws deals the `number`th, shuffled by the seed `order`."""

    @abstractmethod
    def from_normal(self, deviations: Array) -> Array:
        """Multipliers that are not negative, from normal deviations (draws, units) with covariance B'B."""

    def steering(self, totals: Array) -> Array:
        """The directions, (units, columns), in which to mend what `from_normal` does to these totals."""
        return self.spread(self.contrasts(totals))

    def renormalize(self, multipliers: Array) -> Array:
        """Restore, for draws of shape (draws, units), the totals that the design fixes."""
        return multipliers


class StratifiedDesign(Design):
    """Units drawn with replacement within strata, and Dirichlet multipliers.

    A unit alone in its stratum varies about the whole sample's mean, which errs on the wide side. `fractions` are
    the shares of each stratum's units that were sampled, for the finite-population correction.
    """

    def __init__(self, unit: Array, stratum_of_unit: Array, fractions: Array | None = None) -> None:
        # Units of a stratum are made adjacent, so that stratum sums are sums of slices.
        order = np.argsort(stratum_of_unit, kind="stable")
        self.unit = np.where(unit >= 0, np.argsort(order)[unit], -1)
        self.units = self.contrast_count = len(order)
        self.sizes = np.bincount(stratum_of_unit)
        self.starts = np.cumsum(self.sizes) - self.sizes
        size = np.repeat(self.sizes, self.sizes)
        self._members = sparse.csr_array((np.ones(self.units), np.arange(self.units), [*self.starts, self.units]))
        self.lonely = np.flatnonzero(size == 1)
        self.pairs = self.starts[self.sizes == 2]
        self.small = np.flatnonzero((size > 2) & (size <= LARGE_STRATUM))
        # This concentration gives variance n/(n-1) times the sum of squares, the usual design estimate.
        self.concentration = 1 - 2 / size[self.small]
        self.fractions = np.zeros(len(self.sizes)) if fractions is None else fractions
        self._correction = np.repeat(np.sqrt(1 - self.fractions), self.sizes)
        self.unsampled = float(np.mean(self._correction**2))
        self.inflation = np.sqrt(size / np.maximum(size - 1, 1)) * self._correction
        self.degrees_of_freedom = int(self.units - len(self.sizes) + len(self.lonely))
        self.can_tilt = bool(np.mean((size > 1) & (size < 5)) < 0.1)

    def contrasts(self, totals: Array) -> Array:
        means = self._members @ totals / self.sizes[:, None]
        means[self.sizes == 1] = 0
        centred = np.repeat(means, self.sizes, axis=0)
        return np.multiply(np.subtract(totals, centred, out=centred), self.inflation[:, None], out=centred)

    def spread(self, contrasts: Array) -> Array:
        return self.contrasts(contrasts)

    def draw(self, generator: np.random.Generator, number: int = 0, order: int = 0) -> Array:
        mass = exponentials(draw_key(generator), self.units)
        mass[self.small] = generator.standard_gamma(self.concentration)
        # With two units the right variance leaves only half-samples: one doubled, the other left out.
        mass[self.pairs] = generator.integers(0, 2, len(self.pairs))
        mass[self.pairs + 1] = 1 - mass[self.pairs]
        return self._corrected(self.renormalize(mass[None])[0])

    def _corrected(self, multipliers: Array) -> Array:
        return multipliers if self.unsampled == 1 else 1 + self._correction * (multipliers - 1)

    def from_normal(self, deviations: Array) -> Array:
        standard = deviations if self.unsampled == 1 else deviations / np.maximum(self._correction, 1e-6)
        # The least mass keeps a stratum's sum positive where its contrasts are all zero.
        mass = np.maximum(standard + self._shifts, 1e-12)
        mass[:, self.lonely] = self._lonely_margins(standard[:, self.lonely])
        return self._corrected(self.renormalize(mass))

    @cached_property
    def _shifts(self) -> Array:
        return np.repeat(stratum_shifts(self.sizes), self.sizes).astype(np.float32)

    @cached_property
    def _lonely_margins(self) -> ClippedNormal:
        return ClippedNormal(np.ones(len(self.lonely)))

    def renormalize(self, multipliers: Array) -> Array:
        sums = np.add.reduceat(multipliers, self.starts, axis=1)
        sums[:, self.sizes == 1] = 1
        scale = (self.sizes / sums).astype(multipliers.dtype)
        return multipliers * (scale if len(self.sizes) == 1 else np.repeat(scale, self.sizes, axis=1))


class ReplicateDesign(Design):
    """A design known only through replicate weights. `factors` is (replicates, units), mean near one."""

    can_tilt = False

    def __init__(self, unit: Array, factors: Array, scales: Array) -> None:
        self.unit, self.units = unit, factors.shape[1]
        used = (factors != 1).any(axis=1) & (scales > 0)
        self.deviations = (np.sqrt(scales)[:, None] * (factors - 1))[used]
        self.contrast_count, self.degrees_of_freedom = len(self.deviations), len(self.deviations) - 1
        self.scales = scales[used]

    def factors(self, replicate: int) -> Array:
        """One replicate's own multipliers, which can be negative."""
        return 1 + self.deviations[replicate] / np.sqrt(self.scales[replicate])

    @cached_property
    def is_jackknife(self) -> bool:
        """Whether each replicate moves few units. Its formula is then inconsistent for quantiles."""
        return falls_short(np.sqrt(self.contrast_count) * self.deviations)

    def contrasts(self, totals: Array) -> Array:
        return self.deviations @ totals

    def spread(self, contrasts: Array) -> Array:
        return self.deviations.T @ contrasts

    def draw(self, generator: np.random.Generator, number: int = 0, order: int = 0) -> Array:
        # Every member of the pool comes up once before any comes again, so draws have its variance without noise.
        turn, place = divmod(number, len(self._pool))
        return self._pool[stream(order, turn).permutation(len(self._pool))[place]]

    def from_normal(self, deviations: Array) -> Array:
        return self._margins(deviations)

    def steering(self, totals: Array) -> Array:
        # Clipping disturbs units one by one. The replicates span too few directions to undo that gently.
        return self._variances[:, None] * totals

    @cached_property
    def _pool(self) -> Array:
        return replicate_pool(self.deviations) if len(self.deviations) else np.ones((1, self.units))

    @cached_property
    def _variances(self) -> Array:
        return np.einsum("ru,ru->u", self.deviations, self.deviations)

    @cached_property
    def _margins(self) -> ClippedNormal:
        return ClippedNormal(np.sqrt(self._variances))


class JointDesign(Design):
    """Independent samples side by side, for an equation that is fitted to all of them at once."""

    def __init__(self, parts: list[Design]) -> None:
        self.parts = parts
        self.offsets = np.cumsum([0, *(part.units for part in parts)])
        shifted = [np.where(p.unit >= 0, p.unit + start, -1) for p, start in zip(parts, self.offsets, strict=False)]
        self.unit, self.units = np.max(shifted, axis=0), int(self.offsets[-1])
        self.degrees_of_freedom = min(part.degrees_of_freedom for part in parts)
        self.can_tilt = all(part.can_tilt for part in parts)
        if self.can_tilt:
            self.inflation = np.concatenate([part.inflation for part in parts])
        counts = np.cumsum([part.contrast_count for part in parts])
        self._cuts, self.contrast_count = counts[:-1], int(counts[-1])
        self.unsampled = sum(part.unsampled * part.units for part in parts) / self.units

    def contrasts(self, totals: Array) -> Array:
        pieces = zip(self.parts, np.split(totals, self.offsets[1:-1]), strict=True)
        return np.concatenate([part.contrasts(piece) for part, piece in pieces])

    def spread(self, contrasts: Array) -> Array:
        pieces = zip(self.parts, np.split(contrasts, self._cuts), strict=True)
        return np.concatenate([part.spread(piece) for part, piece in pieces])

    def draw(self, generator: np.random.Generator, number: int = 0, order: int = 0) -> Array:
        return np.concatenate([part.draw(generator, number, order + place) for place, part in enumerate(self.parts)])

    def from_normal(self, deviations: Array) -> Array:
        pieces = zip(self.parts, np.split(deviations, self.offsets[1:-1], axis=1), strict=True)
        return np.concatenate([part.from_normal(piece) for part, piece in pieces], axis=1)

    def steering(self, totals: Array) -> Array:
        pieces = zip(self.parts, np.split(totals, self.offsets[1:-1]), strict=True)
        return np.concatenate([part.steering(piece) for part, piece in pieces])

    def renormalize(self, multipliers: Array) -> Array:
        pieces = zip(self.parts, np.split(multipliers, self.offsets[1:-1], axis=1), strict=True)
        return np.concatenate([part.renormalize(piece) for part, piece in pieces], axis=1)
