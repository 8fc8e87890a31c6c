"""An equation's linear index for one population, when some covariates may have moved."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesdecomp.arrays import Array, combine
from bayesdecomp.equations.block import Block
from bayesdecomp.errors import DataError
from bayesdecomp.formulas.formula import TRANSFORMS
from bayesdecomp.formulas.terms import Term, Terms
from bayesdecomp.simulation.world import Population

LARGEST_TABLE = 5_000_000
Moved = Mapping[str, Any] | None


@dataclass(frozen=True)
class Parameters:
    """One draw of a block in one period."""

    coefficients: Array  # (segment, index, column)
    scalars: Array  # (segment, scalar)


class Predictor:
    """Rows with equal fixed covariates share one cell. Only terms that can move are evaluated again.

    `rows` are the population's rows that the block covers; a `subset` is positions among those.
    """

    def __init__(self, block: Block, part: int, population: Population) -> None:
        piece, self.indices, self.columns = block.layout[part]
        self.at = np.flatnonzero(block.period == population.period)
        self.rows, self.segment = population.position[block.rows[self.at]], block.segment[self.at]
        self.design = piece.terms.matrix
        moving = [term for term in piece.terms.terms if population.levels.keys() & term.variables]
        self.variables = list(dict.fromkeys(name for term in moving for name in term.variables))
        self._fixed = [place for term in piece.terms.terms if term not in moving for place in term.positions]
        fixed = self.design[self.at][:, self._fixed]
        population.sample.refuse(
            np.isin(np.arange(len(population.sample)), block.rows[self.at][~np.isfinite(fixed).all(axis=1)]),
            f"A term of {block.name} is not finite in",
            "They do not earn it now but may in a counterfactual, so they need finite covariates too.",
        )
        cell, first = combine([self.segment, *fixed.T], len(self.at))
        order = np.argsort(self.segment[first], kind="stable")
        self._cell, first = np.argsort(order)[cell], first[order]
        self._tables = [fixed[first[self.segment[first] == s]].T.copy() for s in range(len(block.segments))]
        self._terms = [_moving_term(piece.terms, term, population, self.rows, self.segment) for term in moving]

    def index(self, parameters: Parameters, moved: Moved = None, subset: Array | None = None) -> Array:
        """The indices, of shape (indices, rows)."""
        coefficients = parameters.coefficients[:, self.indices, self.columns]
        by_cell = [own @ table for own, table in zip(coefficients[:, :, self._fixed], self._tables, strict=True)]
        chosen = slice(None) if subset is None else subset
        index = np.concatenate(by_cell, axis=1).take(self._cell[chosen], axis=1, mode="clip")
        for term in self._terms:
            index += term.contribution(coefficients[:, :, term.term.positions], moved or {}, chosen)
        return index


class _EvaluatedTerm:
    """Evaluated afresh each time: directly if it is arithmetic, else by formulaic on its distinct rows."""

    def __init__(self, terms: Terms, term: Term, population: Population, rows: Array, segment: Array) -> None:
        self.terms, self.term, self.population, self.rows, self.segment = terms, term, population, rows, segment
        self.is_arithmetic = not any(factor.functions & set(TRANSFORMS) for factor in term.factors) and not any(
            isinstance(factor.evaluate(population.read(factor.columns, None, rows), len(rows)), pd.Categorical)
            for factor in term.factors
        )

    def contribution(self, coefficients: Array, moved: Mapping[str, Any], subset: Any) -> Array:
        rows, segment = self.rows[subset], self.segment[subset]
        columns = self.population.read(self.term.variables, moved, rows)
        if self.is_arithmetic:
            value = math.prod(factor.evaluate(columns, len(rows)) for factor in self.term.factors)
            return coefficients[:, :, 0].T.take(segment, axis=1) * value
        if not len(rows):
            return np.zeros((coefficients.shape[1], 0))
        cell, first = combine(columns.values(), len(rows))
        table = self.terms.evaluate(self.term, {name: values[first] for name, values in columns.items()})
        return (coefficients @ table.T)[segment, :, cell].T


class _TabulatedTerm:
    """A term whose moving variables are discrete, tabulated once for all their values."""

    def __init__(self, terms: Terms, term: Term, population: Population, rows: Array, segment: Array) -> None:
        self.term, self.rows = term, rows
        self.sizes = {name: len(population.levels[name] or ()) for name in term.variables if name in population.levels}
        fixed = population.read((name for name in term.variables if name not in self.sizes), None, rows)
        cell, first = combine(fixed.values(), len(rows))
        if not 0 < len(first) * math.prod(self.sizes.values()) * len(term.positions) <= LARGEST_TABLE:
            raise OverflowError
        cells, *codes = np.indices((len(first), *self.sizes.values())).reshape(len(self.sizes) + 1, -1)
        columns = {name: values[first[cells]] for name, values in fixed.items()}
        columns |= {name: population.decode(name, code) for name, code in zip(self.sizes, codes, strict=True)}
        self.table = terms.evaluate(term, columns).T.copy()
        self.start = segment * len(first) + cell
        self.observed = {name: population.observed(name)[rows] for name in self.sizes}
        self.observed_key = self._key({}, slice(None))

    def _key(self, moved: Mapping[str, Any], subset: Any) -> Array:
        key = self.start[subset]
        for name, size in self.sizes.items():
            key = key * size + (moved[name].take(self.rows[subset]) if name in moved else self.observed[name][subset])
        return key

    def contribution(self, coefficients: Array, moved: Mapping[str, Any], subset: Any) -> Array:
        key = self._key(moved, subset) if moved.keys() & self.sizes else self.observed_key[subset]
        with np.errstate(invalid="ignore"):  # entries such as log(0) that no row reaches
            return np.concatenate(coefficients @ self.table, axis=1).take(key, axis=1, mode="clip")


def _moving_term(*arguments: Any) -> _EvaluatedTerm | _TabulatedTerm:
    try:
        return _TabulatedTerm(*arguments)
    except (OverflowError, DataError):  # continuous, too large, or with labels that the coding has not seen
        return _EvaluatedTerm(*arguments)
