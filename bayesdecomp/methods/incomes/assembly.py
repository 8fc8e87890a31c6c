"""From a model's description and a survey to a system: who is covered by what, and in which prices."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from bayesdecomp.equations.descriptions import Discrete
from bayesdecomp.equations.earnings import Earnings, Income, Profits
from bayesdecomp.equations.records import Records
from bayesdecomp.errors import DataError, SpecificationError, unknown, warn
from bayesdecomp.formulas.expressions import Expression
from bayesdecomp.methods.incomes import completing, deflation, households, money, payments, recorded, taxation
from bayesdecomp.methods.incomes.outline import Coverage, Outline
from bayesdecomp.methods.incomes.system import IncomeSystem
from bayesdecomp.methods.incomes.wiring import Wiring
from bayesdecomp.runtime.arrays import Array, encode, native
from bayesdecomp.simulation.children import seniority
from bayesdecomp.simulation.processes.characteristics import Mover, Reweight
from bayesdecomp.simulation.welfare import EarnersWelfare, HouseholdWelfare, Scale
from bayesdecomp.specification import as_list
from bayesdecomp.survey.sample import Sample


def assemble(outline: Outline, sample: Sample) -> IncomeSystem:
    """`sample` has the outline's derived columns and roles already."""
    payments.check_outcomes(outline)
    # Once to find what is missing, and again on the rows that are complete.
    derived, marked = sample.derived, _Assembly(outline, sample).sample
    marked.derived = derived
    return _Assembly(outline, marked.complete()).build()


class _Assembly:
    """`given` holds the amounts as the survey does. `sample` holds them as the model counts them."""

    def __init__(self, outline: Outline, sample: Sample) -> None:
        self.outline, self.money = outline, deflation.money_columns(outline, sample)
        self.status = outline.occupation[0].outcome_column if outline.occupation else None
        self.labels: list[Hashable] = []
        if self.status is not None:
            codes, self.labels = encode(sample[self.status])
            sample = sample.replacing({self.status: pd.Categorical.from_codes(codes, pd.Index(self.labels))})
        self.given = households.gathered(outline, sample)
        # Conditions read constant prices too, except that "mean" is not known until they have been applied.
        self.is_deflated = isinstance(outline.price_index, Mapping) and not outline.as_saved
        self.applied = self._price_index(np.ones(0)) if self.is_deflated else np.ones(len(sample.periods))
        self.sample = sample = deflation.deflated(self.given, self.money, self.applied)
        self.choosers = [sample.where(choice.where) for choice in outline.occupation]
        sample.refuse(
            np.sum(self.choosers, axis=0) > 1 if self.choosers else np.zeros(0, bool),
            "More than one occupation equation covers",
            "Make their `where` conditions exclusive.",
        )
        self.coverage = {name: self._coverage(name, income) for name, income in outline.incomes.items()}
        self.records: dict[str, Records] = {}
        for name, income in outline.incomes.items():
            required = self.coverage[name].earns
            if income.is_completed:
                self.records[name], required = recorded.records_of(income, self.given, required)
            sample.require(income.amount.columns, required)
        self.recorded = {name: sample.numbers(f"`{name}`") for name in outline.outcome_columns}
        # Until their expected values are known, what reads these amounts only needs them not to be missing.
        self.sample = sample = sample.replacing(self._amounts_received(dict.fromkeys(self.records, 1.0)))
        # A derived income is simulated whole, so what reads it must follow it and not its parts.
        sample.derived = {name: each for name, each in sample.derived.items() if name not in self.recorded}
        for choice in outline.occupation:
            choice.require(sample)
        for name, income in outline.incomes.items():
            income.require_for(sample, self.coverage[name].covered, name)
        self.moved = {
            name: mover.require(sample, self._among(mover)) for name, mover in outline.characteristics.items()
        }
        sample.require([*outline.other_income, *as_list(outline.children)])
        self._net_incomes()
        self.scale = None if outline.scale is None else money.equivalence_scale(outline.scale, outline.is_child, sample)

    def _net_incomes(self) -> Array | None:
        earns = np.any([coverage.earns for coverage in self.coverage.values()], axis=0)
        return taxation.net_incomes(column, self.sample, earns) if (column := self.outline.net_income) else None

    def _heads(self, purpose: str) -> Array:
        homes = self.sample.households
        if homes is None or homes.head is None:
            raise SpecificationError(f"{purpose} needs a HouseholdModel with a `head`.")
        return homes.row_of("head") == np.arange(len(self.sample))

    def _among(self, mover: Discrete | Mover) -> Array | None:
        whole = mover.per_household or (isinstance(mover, Reweight) and self.sample.households is not None)
        return self._heads(f"Moving {mover.outcome_column!r} by household") if whole else None

    def _states(self, name: str, income: Income) -> dict[Hashable, float]:
        """The occupations in which an income is earned, with the share of a worker that each is."""
        given = name if (listed := getattr(income, "states", None)) is None else listed
        by_text = {str(label): label for label in self.labels}
        states: dict[Hashable, float] = {}
        for state, share in (given if isinstance(given, Mapping) else dict.fromkeys(as_list(given), 1.0)).items():
            if str(native(state)) not in by_text:
                raise DataError(f"For the income {name!r}: {unknown(f'state of {self.status!r}', state, self.labels)}")
            states[by_text[str(native(state))]] = float(share)
        return states

    def _coverage(self, name: str, income: Income) -> Coverage:
        sample = self.sample
        if isinstance(income, Profits):
            if self.status is None:
                raise SpecificationError(f"The profits {name!r} need `occupation` equations that say who works there.")
            shares = (
                f"{share!r} * (`{self.status}` == {state!r})" for state, share in self._states(name, income).items()
            )
            sample.derive(
                {f"labour in {name}": Expression(f"where(missing(`{self.status}`), 0, {' + '.join(shares)})")}
            )
            sample.derive({f"workers in {name}": Expression(f"total(`labour in {name}`)")})
            covered = sample.where(income.where, self._heads(f"The profits {name!r}"))
            return Coverage(covered, covered & (sample[f"workers in {name}"] > 0))
        assert isinstance(income, Earnings)
        if self.status is None:
            covered = sample.where(income.where)
            return Coverage(covered, income.earners(sample, covered))
        if income.decides_who_works:
            raise SpecificationError(
                f"Occupations already decide who earns {name!r}. Write selection='~ terms', with no outcome; for "
                "`hours`, leave out `occupation`."
            )
        inside = np.asarray(sample[self.status].isin(list(self._states(name, income))))
        covered = sample.where(income.where, self._able(inside))
        return Coverage(covered, covered & inside)

    def _able(self, inside: Array) -> Array:
        """Those in some states, and all whose choice offers them."""
        return np.logical_or.reduce([inside, *(rows for rows in self.choosers if (rows & inside).any())])

    def _receivers(self, column: str) -> Array:
        incomes = self.outline.incomes.items()
        return np.sum([self.coverage[name].earns for name, income in incomes if income.amount.column == column], axis=0)

    def _amounts_received(self, expected: Mapping[str, Array | float]) -> dict[str, Array]:
        """Amounts as the model counts them: nothing for those whom no equation pays, and `expected` where unknown."""
        columns = {name: np.where(self._receivers(name), values, 0.0) for name, values in self.recorded.items()}
        for name, amounts in expected.items():
            if (column := self.outline.incomes[name].amount.column) is not None:
                unknown = self.records[name].capped | np.isnan(self.recorded[column]) & self.records[name].earns
                columns[column] = np.where(unknown, amounts / self.applied[self.given.period], columns[column])
        return columns

    def _check_states_are_paid(self) -> None:
        sample, incomes = self.sample, self.outline.incomes
        personal = {name: income for name, income in incomes.items() if self.status and isinstance(income, Earnings)}
        for state in {state for name, income in personal.items() for state in self._states(name, income)}:
            paid = [
                self.coverage[name].covered for name, income in personal.items() if state in self._states(name, income)
            ]
            sample.refuse(
                self._able(np.asarray(sample[str(self.status)] == state)) & ~np.logical_or.reduce(paid),
                f"No earnings equation for {state!r} covers",
                "They are in that state or may enter it; widen `where`.",
            )

    def _nominal_means(self, amounts: Mapping[str, Array]) -> Array:
        sample, homes = self.sample, self.sample.households
        total, weight = np.zeros(len(sample)), sample.weight
        for name, income in self.outline.incomes.items():
            hours = income.participation.outcome if getattr(income, "hours", None) and income.participation else None
            total += np.where(self.coverage[name].earns, amounts[name] * (sample.numbers(hours) if hours else 1), 0)
        if self.scale is None or homes is None:
            weight = weight * np.any([coverage.earns for coverage in self.coverage.values()], axis=0)
        else:
            for column in self.outline.other_income:
                values = sample.numbers(f"`{column}`")
                sample.refuse(np.isinf(values), f"{column!r} is infinite in", "Correct those rows.")
                money.warn_of_household_totals(sample, values, column)
                total += values * self.applied[sample.period]
            total = homes.total(total)[homes.code] / self.scale.equivalents**self.scale.exponent
        return money.period_means(sample, total, weight)

    def _price_index(self, means: Array) -> Array:
        outline = self.outline
        if not outline.as_saved:
            return money.price_indices(outline.price_index, self.given, means, outline.prices_of)
        # Saved coefficients of money are for one unit of the index as it was given.
        rebase = not outline.covariates & self.money
        return money.price_indices(outline.price_index, self.given, means, rebase=rebase)

    def _unit(self, index: Array, means: Array) -> str:
        outline, sample = self.outline, self.sample
        if outline.as_saved and (index != money.price_indices(outline.price_index, sample, means)).any():
            warn(
                sample.notes,
                f"This fit was saved with money divided by price_index as it stands, {index.tolist()}, and its "
                "coefficients need that. Give a poverty line in that unit, or fit again for one period's prices.",
            )
            return "money divided by the price index"
        return money.unit(outline.price_index, sample.periods, outline.prices_of)

    def _amounts(self) -> dict[str, Array]:
        """Each income in current prices, from the user's columns as given."""
        amounts = {name: self.given.numbers(income.amount) for name, income in self.outline.incomes.items()}
        for name, income in self.outline.incomes.items() if self.outline.as_saved else ():
            self.sample.refuse(
                self.coverage[name].earns & (self.sample.numbers(income.amount) != amounts[name]),
                f"This fit was made by a release that misread {income.amount.text!r} in",
                "Fit the model again.",
            )
        return amounts

    def _stated(self, name: str) -> Array:
        """The earners whose outcome the formula itself must give."""
        income, earns = self.outline.incomes[name], self.coverage[name].earns
        if name not in self.records:
            return earns
        return (
            earns
            & ~np.isnan(self.given.numbers(income.amount))
            & ~(self.records[name].lost & (income.losses == "separate"))
        )

    def build(self) -> IncomeSystem:
        outline, given = self.outline, self.given
        payments.check_payments(outline, given, self.coverage)
        self._check_states_are_paid()
        outcomes = {name: income.checked_outcome(given, self._stated(name)) for name, income in outline.incomes.items()}
        amounts = self._amounts()
        pilots = {
            name: completing.Pilot(
                outline.incomes[name], name, outline.label(name), self.sample, self.coverage[name].covered, records
            )
            for name, records in self.records.items()
        }
        if pilots:
            expected = {name: pilot.typical for name, pilot in pilots.items()}
            self.sample = self.sample.replacing(self._amounts_received(expected))
            amounts |= expected
            outcomes |= {name: pilot.outcome for name, pilot in pilots.items()}
        means = self._nominal_means(amounts)
        index = self._price_index(means)
        if outline.price_index is None and (message := money.inflation_warning(given.periods, means)):
            warn(given.notes, message)
        if not self.is_deflated:
            self.sample = deflation.deflated(self.sample, self.money, index)
        deflation.warn_of_nominal_covariates(outline, given, self.money, index)
        deflator = index[given.period]

        wiring = Wiring(
            outline,
            self.sample,
            self.status,
            self.labels,
            self.choosers,
            self.coverage,
            self.records,
            pilots,
            self._states,
            self._heads,
        )
        processes = [
            wiring.characteristic(name, mover, self.moved[name]) for name, mover in outline.characteristics.items()
        ]
        processes += [wiring.occupation(position) for position in range(len(outline.occupation))]
        earnings = [wiring.earning(name, outcomes[name], amounts[name] / deflator, index) for name in outline.incomes]
        processes += earnings
        system = IncomeSystem(self.sample, [process.block for process in processes if hasattr(process, "block")])
        system.processes, system.means, system.has_price_index = processes, means, outline.price_index is not None
        system.price_index, system.unit, system.money = index, self._unit(index, means), self.money
        personal = [
            e for e, income in zip(earnings, outline.incomes.values(), strict=True) if isinstance(income, Earnings)
        ]
        system.welfare = system.earners = EarnersWelfare(personal)
        if self.scale is not None:
            self._check_children(self.scale)
            keys = seniority(self.sample, outline.is_child) if outline.children else []
            system.welfare = HouseholdWelfare(earnings, list(outline.other_income), self.scale, outline.children, keys)
        system.occupations = wiring.occupations(earnings)
        self._check_segments(system)
        if outline.tail is not None:
            system.tops = completing.household_tops(outline.tail, system, processes, system.welfare, index)
        books = taxation.books_of(outline, self.sample, system.welfare, self.money)
        system.taxing = taxation.taxing_of(outline, system, processes, books, index, self._net_incomes())
        system.processes = [*processes, *[system.taxing] * (outline.taxes is not None)]
        self.sample.notes += filter(None, [recorded.summary(self.sample)])
        return system

    def _check_children(self, scale: Scale) -> None:
        name, sample = self.outline.children, self.sample
        if name is None or sample.households is None:
            return
        if np.isnan(scale.child):
            raise SpecificationError(
                "A scale read from a column cannot follow a change in `children`. Use a formula scale."
            )
        money.require_one_per_household(sample, name, "Give each member the household's count.")
        count, size = sample.numbers(f"`{name}`"), np.bincount(sample.households.code)[sample.households.code]
        sample.refuse(
            (count < 0) | (count >= size),
            f"{name!r} is negative, or leaves the household no adult, in",
            "It must count members who have rows in the survey, other than the head.",
        )

    def _check_segments(self, system: IncomeSystem) -> None:
        system.segment_columns = self.sample.sources(name for block in system.every_block for name in block.by)
        for column in system.segment_columns & {name for process in system.processes for name in process.writes}:
            raise SpecificationError(
                f"{column!r} changes in the simulation, so it cannot be in `by`. Interact with it."
            )
