"""Derived columns whose moving inputs are discrete, such as experience when schooling moves.

They are evaluated once for every value of those inputs. That makes them discrete too, so that the terms which use
them are tabulated instead of being evaluated in each draw. What a household's total adds up is tabulated likewise.
"""

import ast
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesdecomp.formulas.expressions import HOUSEHOLD_FUNCTIONS, Evaluation, Expression
from bayesdecomp.runtime.arrays import Array, Column, combine, native
from bayesdecomp.runtime.kernels import kernel, take
from bayesdecomp.survey.sample import Sample

LARGEST_TABLE = 200_000
MOST_LEVELS = 200
Levels = Mapping[str, list[Hashable] | None]


class Decoder:
    """From codes to a column as expressions and formulas read it. The code -1 is missing."""

    def __init__(self, column: Column, levels: list[Hashable]) -> None:
        self.dtype = pd.CategoricalDtype(levels) if isinstance(column, pd.Categorical) else None
        self.numbers = np.array([*levels, np.nan]) if self.dtype is None else None

    def __call__(self, codes: Array) -> Column:
        if self.numbers is None:
            return pd.Categorical.from_codes(codes, dtype=self.dtype, validate=False)  # type: ignore[return-value]
        return _decoded(self.numbers, codes) if self.numbers.dtype == float else self.numbers.take(codes)


@dataclass(frozen=True)
class Grid:
    """Every combination of some columns' values. Its axes are a row's `cell` of fixed ones, then each of `inputs`."""

    inputs: list[str]
    cell: Array  # for each sample row
    shape: tuple[int, ...]
    columns: dict[str, Column]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def places(self, cell: Array, inputs: list[Array]) -> Array:
        # Each axis ends with the entry for a missing value, which is where -1 points.
        for size, codes in zip(self.shape[1:], inputs, strict=True):
            cell = _along(cell, size, codes)
        return cell


@dataclass(frozen=True)
class Lookup:
    """`table` holds a code of `levels` for each place in the grid."""

    levels: list[Hashable]
    grid: Grid
    table: Array


@dataclass
class TabulatedTotals(Evaluation):
    """One value a household, of an expression that `is_of_totals`. Its `columns` are a grid's."""

    grid: Grid
    places: Array  # each member's
    tables: dict[ast.expr, Array]  # kept from one evaluation to the next

    def in_household(self, name: str, arguments: list[ast.expr]) -> Column:
        if (summed := arguments[0]) not in self.tables:
            self.tables[summed] = np.broadcast_to(self.number(summed), self.grid.size).copy()
        assert self.households is not None
        return self.households.total(take(self.tables[summed], self.places))


@kernel
def _along(cell: Array, size: int, codes: Array) -> Array:
    result = np.empty(len(cell), np.int64)
    for row in range(len(cell)):
        result[row] = cell[row] * size + codes[row] + (codes[row] < 0) * size
    return result


@kernel
def _decoded(numbers: Array, codes: Array) -> Array:
    result = np.empty(len(codes), numbers.dtype)
    for row in range(len(codes)):
        result[row] = numbers[codes[row]]
    return result


def grid_of(sample: Sample, expression: Expression, levels: Levels) -> Grid | None:
    """None if a column that moves is continuous, or the combinations are too many."""
    moving = {column: levels[column] or [] for column in expression.columns if column in levels}
    if not all(moving.values()):
        return None
    fixed = [column for column in expression.columns if column not in moving]
    cell, first = combine([sample[column] for column in fixed], len(sample))
    shape = (len(first), *(len(labels) + 1 for labels in moving.values()))
    if math.prod(shape) > LARGEST_TABLE:
        return None
    cells, *codes = np.indices(shape).reshape(len(shape), -1)
    columns = {column: sample[column][first[cells]] for column in fixed}
    for (column, labels), code in zip(moving.items(), codes, strict=True):
        columns[column] = Decoder(sample[column], labels)(np.where(code < len(labels), code, -1))
    return Grid(list(moving), cell, shape, columns)


def lookup(sample: Sample, name: str, levels: Levels) -> Lookup | None:
    """None unless the column is a number that depends on its own row alone, and takes few values."""
    expression = sample.derived[name]
    if expression.functions & set(HOUSEHOLD_FUNCTIONS) or isinstance(sample[name], pd.Categorical):
        return None
    if (grid := grid_of(sample, expression, levels)) is None:
        return None
    values = np.asarray(expression.evaluate(grid.columns, grid.size)).reshape(grid.shape)
    # A value that a move makes undefined must reach the checks on incomes, and a code would hide it.
    undefined = np.isnan(values[:, *[slice(-1)] * len(grid.inputs)]).reshape(len(values), -1)
    found = np.unique(np.append(values, pd.unique(sample[name])))
    found = found[~np.isnan(found)]
    if len(found) > MOST_LEVELS or (undefined.any(axis=1) != undefined.all(axis=1)).any():
        return None
    table = np.where(np.isnan(values), -1, np.searchsorted(found, values)).astype(np.int16)
    return Lookup([native(value) for value in found], grid, table.ravel())
