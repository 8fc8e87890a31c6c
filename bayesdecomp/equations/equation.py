"""One likelihood on one set of rows, as plain arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesdecomp.equations.families.family import Family
from bayesdecomp.equations.priors import PriorSet
from bayesdecomp.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Equation:
    """The parameter vector is the `free` entries of the (indices, columns) coefficients, then the scalars."""

    name: str  # as in messages, with its period and segment
    family: Family
    period: int | None  # None if it pools the periods
    rows: Array  # positions in the Sample
    matrix: Array  # the design, or a larger one that holds it
    response: Array
    weight: Array  # mean one
    free: Array
    labels: list[str]
    prior: PriorSet
    within: Array | None = None  # which rows of `matrix` are the design, if not all

    @property
    def design(self) -> Array:
        """(rows, columns)"""
        return self.matrix if self.within is None else self.matrix[self.within]

    @property
    def size(self) -> int:
        return len(self.labels)

    @cached_property
    def coefficient_count(self) -> int:
        return int(self.free.sum())

    @cached_property
    def compressed(self) -> tuple[Array, Array, Array]:
        return self.family.compress(self.design, self.response, self.weight)

    def unpack(self, parameters: Array) -> tuple[Array, Array]:
        """Coefficients (..., indices, columns) and scalars, from vectors along the last axis."""
        coefficients = np.zeros((*parameters.shape[:-1], *self.free.shape))
        coefficients[..., self.free] = parameters[..., : self.coefficient_count]
        return coefficients, parameters[..., self.coefficient_count :]

    @property
    def observed(self) -> Array:
        return self.family.observed(self.response)

    def random(self, generator: np.random.Generator, parameters: Array) -> Array:
        """Simulated outcomes, in the form that the family's `observed` gives."""
        return self.family.random(generator, self.index(parameters), self.unpack(parameters)[1])

    def index(self, parameters: Array) -> Array:
        return self.unpack(parameters)[0] @ self.design.T
