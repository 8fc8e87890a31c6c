"""Changes to a fit's parameters and covariates: what-if edits, and smoothing over time."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from bayesdecomp.equations.block import Block
from bayesdecomp.equations.custom.block import CustomBlock
from bayesdecomp.errors import DataError, SpecificationError, unknown, whole_number
from bayesdecomp.formulas.expressions import Expression
from bayesdecomp.methods.incomes import money
from bayesdecomp.methods.incomes.system import IncomeSystem
from bayesdecomp.runtime.arrays import Array, encode, native
from bayesdecomp.simulation.graph import Node
from bayesdecomp.simulation.population import Population, codes_in
from bayesdecomp.simulation.processes.characteristics import discrete_levels
from bayesdecomp.simulation.processes.earnings import Earning
from bayesdecomp.simulation.world import Process, World

WHAT_IF = "what_if"


@dataclass(frozen=True, eq=False)
class CoefficientEdit:
    """`draw * scale + shift`, and the factors that it touches."""

    scale: Array
    shift: Array
    factors: frozenset[str]

    def __call__(self, draw: Array) -> Array:
        return draw * self.scale + self.shift


def _addresses(system: IncomeSystem, period: int) -> Iterator[tuple[set[str], int, set[str], bool]]:
    """For each parameter that can be edited: its names, its place in a draw, its factors, and whether it is a log."""
    for process in system.processes:
        block: Block | CustomBlock | None = getattr(process, "block", None)
        if isinstance(block, CustomBlock):
            for positions in system.places(block, period):
                for position, names, is_log in block.editable():
                    names = {
                        *(f"{block.name}:{name}" for name in names),
                        *(names if process.channel == "earnings" else ()),
                    }
                    yield names, positions[position], {str(block.factors[position])}, is_log
            continue
        for equation in block.equations[period] if block else ():
            assert block is not None
            places, scalars = equation.unpack(np.arange(1.0, equation.size + 1))
            start, is_income = system.slices[equation].start - 1, isinstance(process, Earning)
            for part, indices, columns in block.layout:
                variable, bare = block.variable(part), is_income and not part.name and process.factors[0] == "prices"
                factors = set(process.factors[2:] if part.name else process.factors[:1])
                for state, row in zip(part.states or [None], places[indices, columns], strict=True):
                    prefixes = [f"{variable}:", *[""] * bare, *[f"{variable}:{state}:"] * (state is not None)]
                    for term in part.terms.terms:
                        for column in (column for column in term.positions if row[column]):
                            names = {p + n for p in prefixes for n in (term.name, part.terms.columns[column])}
                            yield names, start + int(row[column]), factors, False
            if is_income:
                names = {f"{block.name}:sigma", *["sigma"] * (process.factors[0] == "prices")}
                yield names, start + int(scalars[0]), {"residuals"}, True


def coefficient_edit(
    system: IncomeSystem, period: int, values: Mapping[str, float], factors: Mapping[str, float]
) -> CoefficientEdit:
    addresses = list(_addresses(system, period))
    scale, shift, touched = np.ones(len(system.labels)), np.zeros(len(system.labels)), set()
    for setting, edits in ((True, values), (False, factors)):
        for key, number in edits.items():
            found = [a for a in addresses if key.replace(" ", "") in {name.replace(" ", "") for name in a[0]}]
            if not found:
                raise SpecificationError(
                    unknown("coefficient", key, sorted({n for a in addresses for n in a[0]}, key=len))
                )
            is_sigma = found[0][3]
            if is_sigma and number <= 0:
                raise SpecificationError(f"{key!r} needs a finite number, positive for sigma; not {number!r}.")
            for _, place, acts, is_sigma in found:
                touched |= acts
                if setting:
                    scale[place], shift[place] = 0, np.log(number) if is_sigma else number
                elif is_sigma:
                    shift[place] += np.log(number)
                else:
                    scale[place], shift[place] = scale[place] * number, shift[place] * number
    return CoefficientEdit(scale, shift, frozenset(touched))


def covariate_value(keyword: str, value: object) -> str | float:
    """A number, a category or an expression."""
    if not isinstance(value, str | Real | np.bool_) or value in (np.inf, -np.inf) or value != value:
        raise SpecificationError(f"`{keyword}` needs a number, a category or an expression, not {value!r:.60}.")
    return native(value)


class CovariateEdit(Process):
    """Columns given new values, which flow on to everything that uses them."""

    factors, channel = (WHAT_IF,), WHAT_IF

    def __init__(self, system: IncomeSystem, values: Mapping[str, str | float], factors: Mapping[str, float]) -> None:
        sample = system.sample
        parts = [part for block in (*system.blocks, *system.custom_blocks) for part in block.parts]
        read = sample.sources(name for part in parts for name in part.terms.formula.columns)
        read |= sample.sources(name for block in system.custom_blocks for name in block.columns)
        read |= {*getattr(system.welfare, "other", ()), *filter(None, [getattr(system.welfare, "children", None)])}
        modelled = {name for p in system.processes if p.channel in ("earnings", "occupation") for name in p.writes}
        self.columns: dict[str, Array] = {}
        self.writes: dict[str, list[Hashable] | None] = {}
        for name in dict.fromkeys([*values, *factors]):
            if name not in read - modelled - system.segment_columns:
                raise SpecificationError(
                    f"{unknown('covariate', name, sorted(read - modelled - system.segment_columns))} Outcomes, derived "
                    "columns and those in `by` cannot be set."
                )
            old, value = sample[name], values.get(name, f"`{name}`")
            if isinstance(old, pd.Categorical):
                if name in factors or value not in old.categories:
                    raise DataError(f"{name!r} can only be set to one of its categories: {encode(old)[1]}.")
                levels = discrete_levels(old) or []
                self.writes[name], self.columns[name] = levels, np.full(len(sample), levels.index(value), np.int16)
                continue
            new = sample.numbers(Expression(value if isinstance(value, str) else repr(float(value)))) * factors.get(
                name, 1
            )
            sample.refuse(~np.isfinite(new) & np.isfinite(old), f"The new {name!r} is not finite in", "Revise it.")
            if name == getattr(system.welfare, "children", None):
                sample.refuse(new < 0, f"The new {name!r} is negative in", "Bound it with maximum(..., 0).")
                money.require_one_per_household(sample.replacing({name: new}), name, "Revise its new value.")
            found = self.writes[name] = discrete_levels(np.concatenate([old, new]))
            self.columns[name] = new if found is None else codes_in(new, found)

    def write(self, world: World, column: str, previous: Node | None) -> Node | None:
        return world.apply(self._column, column, world.population) if world.switched(WHAT_IF) else None

    def _column(self, name: str, population: Population) -> Array:
        return self.columns[name][population.rows]


def smoothed(system: IncomeSystem, draws: Array, degree: int) -> Array:
    """Each slope replaced, draw by draw, by its least-squares polynomial in time (equation 9.8 of
    Bourguignon, Ferreira and Lustig, 2005). Intercepts move so that each index keeps its mean.
    """
    periods = system.sample.periods
    for custom in system.custom_blocks:
        raise SpecificationError(f"Smoothing needs plain regressions, which {custom.name} is not.")
    if any(isinstance(period, str) for period in periods):
        raise SpecificationError(f"Smoothing needs periods that are numbers, such as years; not {periods}.")
    if whole_number("smooth", degree, 0) >= len(periods) - 1:
        raise SpecificationError(f"A polynomial of degree {degree} smooths nothing with {len(periods)} periods.")
    if any(isinstance(p, Earning) and not p.in_logs and np.ptp(p.price_index) for p in system.processes):
        raise SpecificationError("Smoothing with a price index needs earnings in logs.")
    times = np.array(periods, float)
    basis = np.vander((times - times.mean()) / times.std(), degree + 1)
    projection, result = basis @ np.linalg.pinv(basis), draws.copy()
    for block in system.blocks:
        if any(part.terms.intercept is None for part in block.parts):
            raise SpecificationError(f"Smoothing needs an intercept in {block.name}.")
        raw = np.array([system.unpack(block, period, draws)[0] for period in range(len(periods))])
        change = np.tensordot(projection, raw, 1) - raw
        for period, equations in enumerate(block.equations):
            for segment, equation in enumerate(equations):
                own, inside = change[period, :, segment], np.isin(block.rows, equation.rows)
                for part, indices, columns in block.layout:
                    weight = equation.weight * (1 if part.informative is None else part.informative[inside])
                    means = np.average(equation.design[:, columns], axis=0, weights=weight)
                    own[:, indices, columns.start + part.terms.intercept] -= own[:, indices, columns] @ means
                start = system.slices[equation].start
                result[:, start : start + equation.coefficient_count] += own[:, equation.free]
    return result
