"""Each part of an income model becomes a block of equations, and the process that simulates it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayesdecomp.equations.custom.block import CustomBlock
from bayesdecomp.equations.custom.pooled import pooled_block
from bayesdecomp.equations.descriptions import Discrete, require_rows
from bayesdecomp.equations.earnings import Earnings, Income, Outcomes, Profits
from bayesdecomp.equations.records import Records
from bayesdecomp.errors import SpecificationError
from bayesdecomp.methods.incomes import completing, money
from bayesdecomp.methods.incomes.outline import Coverage, Outline
from bayesdecomp.methods.incomes.own import WORKERS
from bayesdecomp.runtime.arrays import Array, encode
from bayesdecomp.simulation.probes import Occupations
from bayesdecomp.simulation.processes.characteristics import Mover
from bayesdecomp.simulation.processes.choices import Choosing
from bayesdecomp.simulation.processes.custom import CustomChoosing, CustomEarning
from bayesdecomp.simulation.processes.earnings import Earning
from bayesdecomp.simulation.processes.participation import HourlyEarning, SelectedEarning
from bayesdecomp.simulation.processes.paying import Paying
from bayesdecomp.simulation.processes.types import TypedEarning
from bayesdecomp.simulation.world import Process
from bayesdecomp.survey.sample import Sample


@dataclass(frozen=True)
class Wiring:
    outline: Outline
    sample: Sample  # in constant prices
    status: str | None  # the column of occupations
    labels: list[Hashable]  # its states
    choosers: list[Array]  # the rows of each occupation equation
    coverage: dict[str, Coverage]
    records: dict[str, Records]
    pilots: dict[str, completing.Pilot]
    states: Callable[[str, Income], dict[Hashable, float]]
    heads: Callable[[str], Array]

    def _choosing(self, name: str, factor: str, equation: Discrete, rows: Array) -> Process:
        require_rows(name, rows)
        sample, column, whole = self.sample, equation.outcome_column, equation.per_household
        states, levels = equation.observed_states(sample, rows), encode(sample[column])[1]
        if own := self.outline.own_model(equation):
            custom, states = own.block(name, sample, rows, rows, None, {})
        elif equation.needs_graph:
            custom = pooled_block(
                equation.plain().block(name, sample, rows), sample, factor, [equation.parsed], equation.priors
            )
        else:
            return Choosing(equation.block(name, sample, rows), factor, column, states, levels, whole)
        return CustomChoosing(custom, factor, list(own.factors) if own else [factor], column, states, levels, whole)

    def characteristic(self, name: str, mover: Discrete | Mover, rows: Array) -> Process:
        if mover.outcome_column in self.sample.derived or mover.outcome_column in (
            self.status,
            *self.outline.outcome_columns,
        ):
            raise SpecificationError(f"{name} cannot move {mover.outcome_column!r}, which the model itself determines.")
        if getattr(mover, "link", "logit") != "logit":
            raise SpecificationError(f"{name} is simulated with logistic errors, so it needs link='logit'.")
        if mover.outcome_column == self.outline.children and not mover.per_household:
            raise SpecificationError(f"{name} moves the household's number of children: give it per_household=True.")
        if mover.per_household and mover.outcome_column in self.outline.other_income:
            raise SpecificationError(
                f"{name} moves {mover.outcome_column!r}, which is summed over members. Keep it in the head's row, and "
                "move it with where= the head's condition instead of per_household."
            )
        if mover.per_household:
            money.require_one_per_household(
                self.sample, mover.outcome_column, "Give each member the household's value."
            )
        if isinstance(mover, Mover):
            return mover.process(name, self.sample, rows)
        return self._choosing(name, name, mover, rows)

    def occupation(self, position: int) -> Process:
        choice, rows = self.outline.occupation[position], self.choosers[position]
        name = "occupation" if len(self.choosers) == 1 else f"occupation_{position + 1}"
        decided = {self.status, *self.outline.outcome_columns}
        later = np.logical_or.reduce(self.choosers[position:])
        for column, expression in choice.parsed.derived.items():
            if (
                "head" in expression.functions
                and self.sample.sources([column]) & decided
                and later[self.heads(column)].any()
            ):
                raise SpecificationError(
                    f"{name} uses {column}, but some heads choose in it or after it. Put an equation for the heads "
                    "first, and leave them out of this one with `where`."
                )
        return self._choosing(name, "occupation", choice, rows)

    def earning(self, name: str, outcome: Array, amount: Array, index: Array) -> Paying:
        if name not in self.pilots:
            return self._paying(name, outcome, amount, index, None)
        income, records, pilot = self.outline.incomes[name], self.records[name], self.pilots[name]
        known = Outcomes(records.informative, records.bounds if income.has_intervals(records) else None)
        process = self._paying(name, outcome, pilot.reference / index[self.sample.period], index, known)
        refit = partial(
            completing.refitted, income, pilot.name, self.sample, self.coverage[name].covered, records, name
        )
        is_plain = isinstance(process, Earning)
        process.completion = pilot.completion(self.sample, index, self.outline.tail, refit if is_plain else None)
        if records.lost.any() and "residuals" not in process.factors:
            process.factors = (*process.factors, "residuals")
        return process

    def _paying(self, name: str, outcome: Array, amount: Array, index: Array, known: Outcomes | None) -> Paying:
        income, coverage, label = self.outline.incomes[name], self.coverage[name], self.outline.label(name)
        factor = "profits" if isinstance(income, Profits) else "prices"
        options: dict[str, Any] = {"in_logs": income.in_logs, "column": income.amount.column, "decided_by": None}
        process_type = TypedEarning if getattr(income, "types", 1) > 1 else Earning
        if isinstance(income, Profits):
            options |= {"decided_by": (f"workers in {name}", None), "column": None}
        elif self.status is not None:
            options["decided_by"] = (
                self.status,
                np.array([s in self.states(name, income) for s in (*self.labels, None)]),
            )
        if (own := self.outline.own_model(income)) or income.needs_graph:
            custom = self._custom_income(name, factor, amount, coverage.earns if known is None else known.informative)
            factors = list(own.factors) if own else [factor, "residuals"]
            return CustomEarning(custom, factors, coverage.earns[custom.rows], amount[custom.rows], **options)
        block = income.block_for(label, self.sample, coverage.covered, coverage.earns, outcome, name, known)
        if income.in_logs and block.parts[0].terms.intercept is None and (index != 1).any():
            raise SpecificationError(f"{label} needs an intercept, for the price index to act on.")
        if isinstance(income, Earnings) and income.participation is not None:
            process_type = HourlyEarning if income.hours else SelectedEarning
            options["participation"] = income.participation.outcome.column
        return process_type(block, factor, coverage.earns[block.rows], amount[block.rows], price_index=index, **options)

    def _custom_income(self, name: str, factor: str, amount: Array, earns: Array) -> CustomBlock:
        """Fitted to money in constant prices, since no one can say which of its parameters carry the price level."""
        income, sample, covered, label = (
            self.outline.incomes[name],
            self.sample,
            self.coverage[name].covered,
            self.outline.label(name),
        )
        outcome = np.where(earns, amount, 1.0)
        outcome = np.log(outcome) if income.in_logs else outcome
        if own := self.outline.own_model(income):
            require_rows(label, covered)
            aliases = {WORKERS: f"{WORKERS} in {name}"} if isinstance(income, Profits) else {}
            return own.block(label, sample, covered, earns, outcome, aliases)[0]
        base = income.plain().block_for(label, sample, covered, earns, outcome, name)
        return pooled_block(base, sample, factor, [income.named(name), *filter(None, [income.spread])], income.priors)

    def occupations(self, earnings: list[Paying]) -> Occupations | None:
        if self.status is not None:
            base = self.outline.occupation[0].observed_states(self.sample, self.choosers[0])[0]
            labels = [str(label) for label in self.labels]
            return Occupations([self.status], labels, self.labels.index(base), np.logical_or.reduce(self.choosers))
        deciding = [process for process in earnings if isinstance(process, SelectedEarning) and process.participation]
        if not deciding:
            return None
        covered = np.isin(np.arange(len(self.sample)), np.concatenate([process.block.rows for process in deciding]))
        columns = [str(process.participation) for process in deciding]
        return Occupations(columns, ["not working", "working"], 0, covered)
