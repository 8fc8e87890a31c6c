"""An equation's linear index for one population, when some covariates may have moved."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesdecomp.equations.block import Cells
from bayesdecomp.errors import DataError
from bayesdecomp.formulas.formula import TRANSFORMS
from bayesdecomp.formulas.terms import Term, Terms
from bayesdecomp.runtime.arrays import Array, combine
from bayesdecomp.runtime.kernels import gather, take
from bayesdecomp.simulation.population import Moved, Population

LARGEST_TABLE = 5_000_000
FEW_CELLS = 2000
#: From a term's coefficients (segment, index, column) to its part of the indices (index, row).
Contribution = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Parameters:
    """One draw of a block in one period."""

    coefficients: Array  # (segment, index, column)
    scalars: Array  # (segment, scalar)


class Reader:
    """`rows` are the population's rows that a block covers, and `at` their places in it.

    A `subset` is positions among those rows. `variables` are the columns read that a simulation can move.
    """

    variables: list[str]

    def __init__(self, block: Cells, population: Population) -> None:
        self.at = np.flatnonzero(block.period == population.period)
        self.rows, self.segment = population.position[block.rows[self.at]], block.segment[self.at]


class Predictor(Reader):
    """Rows with equal fixed covariates share one cell. Only terms that can move are evaluated again."""

    def __init__(self, block: Cells, part: int, population: Population) -> None:
        super().__init__(block, population)
        piece, self.indices, self.columns = block.layout[part]
        self.design = piece.terms.matrix
        moving = [term for term in piece.terms.terms if population.levels.keys() & term.variables]
        self.variables = list(dict.fromkeys(name for term in moving for name in term.variables))
        self._terms = [_moving_term(piece.terms, term, population, self.rows, self.segment) for term in moving]
        self._fixed = [place for term in piece.terms.terms if term not in moving for place in term.positions]
        fixed = self.design[self.at][:, self._fixed]
        if len(unusable := block.rows[self.at][~np.isfinite(fixed).all(axis=1)]):
            raise DataError(
                f"A term of {block.name} is not finite in {population.sample.describe(unusable)}. They do not earn "
                "it now but may in a counterfactual, so they need finite covariates too."
            )
        names = sorted(set(piece.terms.formula.columns) - population.levels.keys())
        # Not through the population, which would keep a copy of each column.
        cell, first = combine([self.segment, *(population.sample[n][block.rows[self.at]] for n in names)], len(self.at))
        order = np.argsort(self.segment[first], kind="stable")
        first = first[order]
        self._cells = _Keys(np.argsort(order)[cell], self._fold(len(first)), population, self.rows)
        cells, codes = self._cells.combinations(len(first))
        table = fixed[first[cells]]
        for term in [term for term in self._terms if isinstance(term, _TabulatedTerm) and self._cells.sizes]:
            within = term.keys.key(term.fixed_cell[first[cells]], codes)
            table = np.hstack([table, term.table[:, within].T])
            self._fixed += term.term.positions
            self._terms.remove(term)
        segment = self.segment[first[cells]]
        self._tables = [table[segment == number].T.copy() for number in range(len(block.segments))]

    def _fold(self, cells: int) -> dict[str, int]:
        """The discrete moving variables to make part of the cells, if that still leaves few cells."""
        tabulated = [term for term in self._terms if isinstance(term, _TabulatedTerm)]
        sizes = {name: size for term in tabulated for name, size in term.keys.sizes.items()}
        return sizes if cells * math.prod(sizes.values()) <= max(len(self.rows), FEW_CELLS) else {}

    @property
    def is_tabulated(self) -> bool:
        """Whether moved covariates change only people's cells, and not the `table`."""
        return not self._terms

    def table(self, parameters: Parameters) -> Array:
        """The part of the indices that rows in a cell share: (indices, cells)."""
        coefficients = parameters.coefficients[:, self.indices, self.columns][:, :, self._fixed]
        with np.errstate(invalid="ignore"):  # cells such as log(0), which no row reaches
            pieces = [own @ table for own, table in zip(coefficients, self._tables, strict=True)]
        return np.concatenate(pieces, axis=1) if pieces[1:] else pieces[0]

    def cells(self, moved: Moved = None, subset: Array | None = None) -> Array:
        return self._cells.of(moved or {}, slice(None) if subset is None else subset)

    def varying(self, moved: Moved = None, subset: Array | None = None) -> list[Contribution]:
        """The terms that differ within cells, evaluated once for any coefficients."""
        return [term.at(moved or {}, slice(None) if subset is None else subset) for term in self._terms]

    def completed(
        self, table: Array, cell: Array, varying: list[Contribution], parameters: Parameters
    ) -> tuple[Array, Array]:
        """`table` and `cells` with the `varying` terms. If there are any, each row is a cell."""
        if not self._terms:
            return table, cell
        index, coefficients = gather(table, cell), parameters.coefficients[:, self.indices, self.columns]
        for term, contribution in zip(self._terms, varying, strict=True):
            index += contribution(coefficients[:, :, term.term.positions])
        return index, np.arange(len(cell), dtype=np.int32)

    def by_cell(self, parameters: Parameters, moved: Moved = None, subset: Array | None = None) -> tuple[Array, Array]:
        """The indices as a table (indices, cells), and each row's cell."""
        return self.completed(
            self.table(parameters), self.cells(moved, subset), self.varying(moved, subset), parameters
        )

    def index(self, parameters: Parameters, moved: Moved = None, subset: Array | None = None) -> Array:
        """The indices, of shape (indices, rows)."""
        return gather(*self.by_cell(parameters, moved, subset))


class _Keys:
    """Rows' places in a table whose axes are a fixed cell and some discrete moving variables."""

    def __init__(self, cell: Array, sizes: dict[str, int], population: Population, rows: Array) -> None:
        self.cell, self.sizes, self.rows = cell.astype(np.int32), sizes, rows
        self.observed = {name: population.observed(name)[rows] for name in sizes}
        self.as_observed = self.key(self.cell, self.observed)

    def combinations(self, cells: int) -> tuple[Array, dict[str, Array]]:
        cell, *codes = np.indices((cells, *self.sizes.values())).reshape(len(self.sizes) + 1, -1)
        return cell, dict(zip(self.sizes, codes, strict=True))

    def key(self, cell: Array, codes: Mapping[str, Array]) -> Array:
        for name, size in self.sizes.items():
            cell = cell * size + codes[name]
        return cell

    def of(self, moved: Mapping[str, Array], subset: Array | slice) -> Array:
        if not moved.keys() & self.sizes:
            return _some(self.as_observed, subset)
        rows = _some(self.rows, subset)
        codes = {n: take(moved[n], rows) if n in moved else _some(self.observed[n], subset) for n in self.sizes}
        return self.key(_some(self.cell, subset), codes)


class _EvaluatedTerm:
    """Evaluated afresh each time: directly if it is arithmetic, else by formulaic on its distinct rows."""

    def __init__(self, terms: Terms, term: Term, population: Population, rows: Array, segment: Array) -> None:
        self.terms, self.term, self.population, self.rows, self.segment = terms, term, population, rows, segment
        self.is_arithmetic = not any(factor.functions & set(TRANSFORMS) for factor in term.factors) and not any(
            isinstance(factor.evaluate(population.read(factor.columns, None, rows), len(rows)), pd.Categorical)
            for factor in term.factors
        )

    def at(self, moved: Mapping[str, Array], subset: Array | slice) -> Contribution:
        rows, segment = _some(self.rows, subset), _some(self.segment, subset)
        columns = self.population.read(self.term.variables, moved, rows)
        if self.is_arithmetic:
            value = functools.reduce(
                np.multiply, (np.asarray(f.evaluate(columns, len(rows))) for f in self.term.factors)
            )
            return lambda coefficients: coefficients[:, :, 0].T.take(segment, axis=1) * value
        if not len(rows):
            return lambda coefficients: np.zeros((coefficients.shape[1], 0))
        cell, first = combine(columns.values(), len(rows))
        table = self.terms.evaluate(self.term, {name: values[first] for name, values in columns.items()})
        return functools.partial(_looked_up, table.T, segment * len(first) + cell)


class _TabulatedTerm:
    """A term whose moving variables are discrete, tabulated once for all their values."""

    def __init__(self, terms: Terms, term: Term, population: Population, rows: Array, segment: Array) -> None:
        self.term = term
        sizes = {name: len(population.levels[name] or ()) for name in term.variables if name in population.levels}
        fixed = population.read((name for name in term.variables if name not in sizes), None, rows)
        self.fixed_cell, first = combine(fixed.values(), len(rows))
        if not 0 < len(first) * math.prod(sizes.values()) * len(term.positions) <= LARGEST_TABLE:
            raise OverflowError
        self.keys = _Keys(segment * len(first) + self.fixed_cell, sizes, population, rows)
        cells, codes = self.keys.combinations(len(first))
        columns = {name: values[first[cells]] for name, values in fixed.items()}
        self.table = terms.evaluate(
            term, columns | {n: population.decode(n, code) for n, code in codes.items()}
        ).T.copy()

    def at(self, moved: Mapping[str, Array], subset: Array | slice) -> Contribution:
        return functools.partial(_looked_up, self.table, self.keys.of(moved, subset))


def _looked_up(table: Array, keys: Array, coefficients: Array) -> Array:
    """`table` is (columns, values), and `keys` count through its values segment by segment."""
    with np.errstate(invalid="ignore"):
        return gather(np.concatenate(coefficients @ table, axis=1), keys)


def _some(values: Array, subset: Array | slice) -> Array:
    return values[subset] if isinstance(subset, slice) else take(values, subset)


def _moving_term(
    terms: Terms, term: Term, population: Population, rows: Array, segment: Array
) -> _EvaluatedTerm | _TabulatedTerm:
    try:
        return _TabulatedTerm(terms, term, population, rows, segment)
    except (OverflowError, DataError):  # continuous, too large, or with labels that the coding has not seen
        return _EvaluatedTerm(terms, term, population, rows, segment)
