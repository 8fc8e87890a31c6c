"""Regressions in which some outcomes are only known to lie in an interval: capped, banded or not given at all."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special

from bayesdecomp.equations.families import truncated
from bayesdecomp.equations.families.censored import CensoredFamily
from bayesdecomp.equations.families.family import Family
from bayesdecomp.equations.families.normal import NormalFamily
from bayesdecomp.equations.families.selection import HoursFamily, SelectionFamily
from bayesdecomp.equations.families.student import StudentFamily
from bayesdecomp.equations.families.types import TypesFamily
from bayesdecomp.equations.interval_kernels import log_normal_between
from bayesdecomp.equations.kernels import log_normal_cdf, log_normalizer
from bayesdecomp.runtime.arrays import Array, combine
from bayesdecomp.runtime.kernels import kernel

# An open end, in a graph. Infinity itself would make gradients undefined.
OPEN = 1e30
# Quadrature runs over the angle whose tangent, times this, is the standardised error.
ANGLE_SCALE = 2.5
MOST_EDGES = 8
STUDENT_NODES, SELECTION_NODES = 16, 12
STUDENT_GRID = np.sinh(np.linspace(-4.4, 0, 100))
TYPES_GRID = np.linspace(0, 1, 400)


class IntervalFamily(Family):
    """Adds two rows to another family's response: each outcome's least and greatest value.

    They are equal where it is known. Elsewhere the first row holds a typical value, which only scales the priors.
    """

    index_count: ClassVar[int] = 1

    def log_density(self, index: TensorVariable, scalars: TensorVariable, response: TensorVariable) -> TensorVariable:
        exact = super().log_density(index, scalars, response)  # type: ignore[safe-super]
        rows = pt.nonzero(response[-2] < response[-1])[0]
        indices = [index[number][rows] for number in range(self.index_count)]
        low, high = ((response[end][rows].clip(-OPEN, OPEN) - indices[0]) * pt.exp(-scalars[0]) for end in (-2, -1))
        return exact[rows].set(self._log_chance(low, high, indices, scalars, response[1][rows]))

    @abstractmethod
    def _log_chance(
        self,
        low: TensorVariable,
        high: TensorVariable,
        index: list[TensorVariable],
        scalars: TensorVariable,
        hours: TensorVariable,
    ) -> TensorVariable:
        """The likelihood of rows whose standardised error lies between these bounds."""

    @abstractmethod
    def _errors(
        self,
        low: Array,
        high: Array,
        index: Array,
        scalars: Array,
        hours: Array,
        uniform: Array,
        cell: Array,
        generator: np.random.Generator,
    ) -> Array:
        """A standardised error for each `uniform` number, between the bounds of its `cell`."""

    def complete(
        self,
        generator: np.random.Generator,
        index: Array,
        scalars: Array,
        response: Array,
        uniform: Array,
        cell: Array | None = None,
    ) -> Array:
        """Outcomes of rows that are all intervals, drawn given what is known of them. They rise with `uniform`.

        Rows that are alike can share a column of `index` and `response`, which their `cell` names.
        """
        sigma, cell = np.exp(scalars[0]), np.arange(len(uniform)) if cell is None else cell
        low, high = (response[-2:] - index[0]) / sigma
        errors = self._errors(low, high, index, scalars, response[1], uniform, cell, generator)
        return _outcomes(index[0], cell, sigma, errors)

    def completed(self, generator: np.random.Generator, index: Array, scalars: Array, response: Array) -> Array:
        """`observed`, with a draw in each interval."""
        outcome, rows = self.observed(response), np.flatnonzero(self.is_interval(response))
        outcome[rows] = self.complete(
            generator, index[:, rows], scalars, response[:, rows], generator.random(len(rows))
        )
        return outcome

    def observed(self, response: Array) -> Array:
        return np.where(self.is_interval(response), np.nan, super().observed(response))

    def edges(self, response: Array) -> Array:
        """The commonest ends of the intervals, in order."""
        ends = response[-2:, self.is_interval(response)]
        values, counts = np.unique(ends[np.isfinite(ends)], return_counts=True)
        return np.sort(values[np.argsort(-counts, kind="stable")[:MOST_EDGES]])

    @staticmethod
    def is_interval(response: Array) -> Array:
        return response[-2] < response[-1]


@dataclass(frozen=True)
class NormalIntervals(IntervalFamily, NormalFamily):
    """Censored and interval regression (Tobin, 1958; Stewart, 1983)."""

    def _log_chance(
        self,
        low: TensorVariable,
        high: TensorVariable,
        index: list[TensorVariable],
        scalars: TensorVariable,
        hours: TensorVariable,
    ) -> TensorVariable:
        return log_normal_between(low, high)

    def _errors(
        self,
        low: Array,
        high: Array,
        index: Array,
        scalars: Array,
        hours: Array,
        uniform: Array,
        cell: Array,
        generator: np.random.Generator,
    ) -> Array:
        return truncated.normal_between(low, high, uniform, cell)

    def compress(self, design: Array, response: Array, weight: Array) -> tuple[Array, Array, Array]:
        rows = np.flatnonzero(wide := self.is_interval(response))
        cell, first = combine([*design[rows].T, *response[-2:, rows]], len(rows))
        cells = design[rows[first]], response[:, rows[first]], np.bincount(cell, weight[rows])
        if wide.all():
            return cells
        factor, outcome, ones = super().compress(design[~wide], response[:2, ~wide], weight[~wide])
        return np.vstack([factor, cells[0]]), np.hstack([outcome[[0, 1, 0, 0]], cells[1]]), np.append(ones, cells[2])


@dataclass(frozen=True)
class StudentIntervals(IntervalFamily, StudentFamily):
    def _log_chance(
        self,
        low: TensorVariable,
        high: TensorVariable,
        index: list[TensorVariable],
        scalars: TensorVariable,
        hours: TensorVariable,
    ) -> TensorVariable:
        errors, widths = _nodes(low, high, STUDENT_NODES)
        density = StudentFamily().log_density([0.0], [0.0, scalars[1]], [errors])
        return pt.log((widths * pt.exp(density)).sum(axis=0) + 1e-300)

    def _errors(
        self,
        low: Array,
        high: Array,
        index: Array,
        scalars: Array,
        hours: Array,
        uniform: Array,
        cell: Array,
        generator: np.random.Generator,
    ) -> Array:
        scores = special.ndtri(special.stdtr(2 + np.exp(scalars[1]), STUDENT_GRID).clip(1e-300))
        grid, scores = (np.append(half, -half[-2::-1]) for half in (STUDENT_GRID, scores))
        return truncated.tabulated_between(grid, scores, low, high, uniform, cell)


@dataclass(frozen=True)
class TypesIntervals(IntervalFamily, TypesFamily):
    def _log_chance(
        self,
        low: TensorVariable,
        high: TensorVariable,
        index: list[TensorVariable],
        scalars: TensorVariable,
        hours: TensorVariable,
    ) -> TensorVariable:
        gaps, odds = scalars[1:].reshape((2, -1))[0], scalars[1:].reshape((2, -1))[1][:, None]
        steps, lowest = (pt.cumsum(pt.exp(gaps)) * pt.exp(-scalars[0]))[:, None], log_normal_between(low, high)
        higher = log_normal_between((low - steps).ravel(), (high - steps).ravel()).reshape((gaps.size, low.size))
        return lowest + log_normalizer(odds + higher - lowest) - log_normalizer(odds)[0]

    def _errors(
        self,
        low: Array,
        high: Array,
        index: Array,
        scalars: Array,
        hours: Array,
        uniform: Array,
        cell: Array,
        generator: np.random.Generator,
    ) -> Array:
        steps, shares = self.premia(scalars) / np.exp(scalars[0]), self.shares(scalars)
        grid = TYPES_GRID * (steps[-1] + 16) - 8
        below, above = (special.ndtr(sign * (grid[:, None] - steps)) @ shares for sign in (1, -1))
        scores = np.where(below < above, 1, -1) * special.ndtri(np.minimum(below, above))
        return truncated.tabulated_between(grid, scores, low, high, uniform, cell)


@dataclass(frozen=True)
class SelectionIntervals(IntervalFamily, SelectionFamily):
    index_count = 2

    def _log_chance(
        self,
        low: TensorVariable,
        high: TensorVariable,
        index: list[TensorVariable],
        scalars: TensorVariable,
        hours: TensorVariable,
    ) -> TensorVariable:
        # The interval's chance is exact. Quadrature only averages, within it, the chance of working.
        errors, widths = _nodes(low, high, SELECTION_NODES)
        nearest = pt.maximum(low, pt.minimum(high, 0.0))
        mass = widths * pt.exp((nearest**2 - errors**2) / 2) + 1e-300
        given_error = index[1] * pt.cosh(scalars[1]) + errors * pt.sinh(scalars[1])
        works = (mass * pt.erfc(-given_error * np.sqrt(0.5))).sum(axis=0) / (2 * mass.sum(axis=0))
        says_nothing = (low < -np.sqrt(OPEN)) & (high > np.sqrt(OPEN))
        return pt.switch(says_nothing, log_normal_cdf(index[1]), log_normal_between(low, high) + pt.log(works + 1e-300))

    def _errors(
        self,
        low: Array,
        high: Array,
        index: Array,
        scalars: Array,
        hours: Array,
        uniform: Array,
        cell: Array,
        generator: np.random.Generator,
    ) -> Array:
        return truncated.selected_between(low[cell], high[cell], index[1][cell], scalars[1], uniform, generator)


@dataclass(frozen=True)
class HoursIntervals(IntervalFamily, HoursFamily):
    index_count = 2

    def _log_chance(
        self,
        low: TensorVariable,
        high: TensorVariable,
        index: list[TensorVariable],
        scalars: TensorVariable,
        hours: TensorVariable,
    ) -> TensorVariable:
        pull, stretch = (hours - index[1]) * pt.exp(-scalars[2]) * pt.sinh(scalars[1]), pt.cosh(scalars[1])
        worked = CensoredFamily().log_density(index[1:], scalars[2:], [hours])
        return worked + log_normal_between(low * stretch - pull, high * stretch - pull)

    def _errors(
        self,
        low: Array,
        high: Array,
        index: Array,
        scalars: Array,
        hours: Array,
        uniform: Array,
        cell: Array,
        generator: np.random.Generator,
    ) -> Array:
        pull, stretch = (hours - index[1]) * np.exp(-scalars[2]) * np.sinh(scalars[1]), np.cosh(scalars[1])
        own = truncated.normal_between(low * stretch - pull, high * stretch - pull, uniform, cell)
        return (pull[cell] + own) / stretch


def with_intervals(family: Family, response: Array, low: Array, high: Array) -> tuple[IntervalFamily, Array]:
    """The family and the response for outcomes that lie from `low` to `high`."""
    kinds = {
        NormalFamily: NormalIntervals,
        StudentFamily: StudentIntervals,
        TypesFamily: TypesIntervals,
        SelectionFamily: SelectionIntervals,
        HoursFamily: HoursIntervals,
    }
    return kinds[type(family)](**vars(family)), np.vstack([response, low, high])


@kernel
def _outcomes(centre: Array, cell: Array, sigma: float, errors: Array) -> Array:
    """They take the place of the `errors`."""
    for row in range(len(cell)):
        errors[row] = centre[np.uint64(cell[row])] + sigma * errors[row]
    return errors


def _nodes(low: TensorVariable, high: TensorVariable, count: int) -> tuple[TensorVariable, TensorVariable]:
    """Gauss-Legendre nodes in each interval, which may be open, and the width that each stands for: (nodes, rows)."""
    points, weights = np.polynomial.legendre.leggauss(count)
    start, end = pt.arctan(low / ANGLE_SCALE), pt.arctan(high / ANGLE_SCALE)
    tangent = pt.tan(start + (end - start) * (points[:, None] + 1) / 2)
    return ANGLE_SCALE * tangent, ANGLE_SCALE * (1 + tangent**2) * (end - start) * weights[:, None] / 2
