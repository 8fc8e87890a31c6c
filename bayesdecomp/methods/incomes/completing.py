"""What must be known before sampling to complete an income: a rough regression, and the Pareto tails."""

from collections.abc import Callable, Sequence

import numpy as np

from bayesdecomp.equations.block import Block, Cells
from bayesdecomp.equations.earnings import Income, Outcomes
from bayesdecomp.equations.families import truncated
from bayesdecomp.equations.records import Records
from bayesdecomp.equations.tail import ParetoTail, tail_of
from bayesdecomp.errors import warn
from bayesdecomp.inference.posterior import System
from bayesdecomp.inference.tail_posterior import Tail
from bayesdecomp.methods.incomes import recorded
from bayesdecomp.runtime.arrays import Array, combine
from bayesdecomp.simulation.completion import EDGE, Completion, HouseholdTop, Spread
from bayesdecomp.simulation.welfare import Welfare
from bayesdecomp.simulation.world import Experiment, Process, Scene
from bayesdecomp.specification import as_list
from bayesdecomp.survey.sample import Sample

ITERATIONS = 25
# Digits that scores keep, so that rounding cannot reorder people who are alike.
DIGITS = 6


class Pilot:
    """A normal regression for each period and segment, by EM. Its arrays are those of a `Completion`.

    `outcome` is each row's expected outcome.
    """

    def __init__(self, income: Income, key: str, name: str, sample: Sample, covered: Array, records: Records) -> None:
        self.income, self.name, self.records = income, name, records
        self.prediction, self.residual, self.outcome, self.typical, self.reference = np.zeros((5, len(sample)))
        terms = sample.terms(income.plain().named(key), covered)
        cells = Cells(name, sample, np.flatnonzero(covered), by=as_list(income.by))
        for period, segment in np.ndindex(len(sample.periods), len(cells.segments)):
            inside = np.flatnonzero((cells.period == period) & (cells.segment == segment) & records.earns[cells.rows])
            if len(rows := cells.rows[inside]):
                label = cells.cell(sample, period, segment).name
                recorded.require_identified(records, sample, rows, terms, inside, label)
                design = np.nan_to_num(terms.matrix[inside], posinf=0, neginf=0)  # which the equation itself refuses
                self._fit(rows, design, sample.weight[rows] / sample.weight[rows].mean() + EDGE)
        known = records.low == records.high
        self.typical[known] = records.low[known]
        self.reference[known & ~records.lost] = records.low[known & ~records.lost]

    def _fit(self, rows: Array, design: Array, weight: Array) -> None:
        (low, high), counted = self.records.bounds[:, rows], weight * self.records.informative[rows]
        wide, variance = np.flatnonzero(low < high), np.zeros(len(rows))
        ends = np.array([low, high])
        outcome = np.where(np.isfinite(ends), ends, 0).sum(axis=0) / np.isfinite(ends).sum(axis=0).clip(1)
        design = design / np.linalg.norm(design, axis=0).clip(1e-300)
        solver = np.linalg.pinv(design.T * counted @ design, rcond=1e-12, hermitian=True) @ (design.T * counted)
        for _ in range(ITERATIONS if self.records.bounded[rows].any() else 1):
            centre = design @ (solver @ outcome)
            sigma = np.sqrt(np.average((outcome - centre) ** 2 + variance, weights=counted))
            sigma = max(sigma, 1e-6 * np.abs(outcome).max(), 1e-300)
            lower, upper = (ends[:, wide] - centre[wide]) / sigma
            mean, spread = truncated.normal_moments(lower, upper)
            outcome[wide], variance[wide] = centre[wide] + sigma * mean, sigma**2 * spread
        self.prediction[rows] = ((centre - np.average(centre, weights=weight)) / sigma).round(DIGITS)
        self.outcome[rows], self.residual[rows] = outcome, ((outcome - centre) / sigma).round(DIGITS)
        even = Spread(combine(ends[:, wide], len(wide))[0], self.prediction[rows[wide]])
        # The lattice's order alone, so that a heavy weight cannot put a lone row at the far end of an open interval.
        drawn = centre[wide] + sigma * truncated.normal_between(lower, upper, even.places(np.ones(len(wide))))
        if self.records.in_logs:
            shifted = truncated.log_chance(lower - sigma, upper - sigma) - truncated.log_chance(lower, upper)
            typical, drawn = np.exp((centre[wide] + sigma**2 / 2 + shifted).clip(low[wide], high[wide])), np.exp(drawn)
        else:
            typical = outcome[wide]
        self.typical[rows[wide]], self.reference[rows[wide]] = typical, drawn

    def completion(
        self, sample: Sample, index: Array, shared: ParetoTail | None, refit: Callable[[Array], Block] | None
    ) -> Completion:
        """A model's `shared` tail serves for the capped amounts of an equation that has none of its own."""
        income, records, reference = self.income, self.records, self.reference.copy()
        own, tails = tail_of(income.tail), {}
        description = own or (shared and ParetoTail(shape=shared.shape))
        unbounded = records.open_top & (records.low > 0)
        recorded.report(income, records, sample, description is not None)
        if description is None:
            recorded.require_a_mean(income, records, sample, self.name)
        for period in range(len(sample.periods)):
            rows = np.flatnonzero(records.informative & (sample.period == period))
            if description is None or not (own or unbounded[rows].any()):
                continue
            codes = np.where(unbounded, records.low, np.inf)[rows]
            name = income.amount.text + f" ({self.name})" * (self.name != "earnings")
            tails[period] = tail = Tail(
                description, sample, period, rows, reference[rows], codes, name=name, redraw=bool(own)
            )
            top = rows[tail.at]
            reference[top[tail.capped]] = tail.central(0, 0, reference[top])[tail.capped]
            _report(tail, sample, top[~tail.capped & ~records.bounded[top]])
            if (records.bounded & ~unbounded & (reference > tail.threshold))[rows].any():
                warn(
                    sample.notes,
                    f"The Pareto tail of {name} reaches into closed brackets. It reads the regression's guess within "
                    "them as if that were data, so its shape is less certain than it appears.",
                    about=name,
                )
        return Completion(records, index, self.prediction, self.residual, self.typical, reference, tails, refit)


def household_tops(
    description: ParetoTail, system: System, processes: Sequence[Process], welfare: Welfare, index: Array
) -> dict[int, HouseholdTop]:
    """By period. `index` is the price index, since a threshold is in the data's own money."""
    sample, tops = system.sample, {}
    varies = np.zeros(len(sample), bool)
    for completion in welfare.completions:
        varies |= completion.records.bounded | completion.records.silent
        for period, tail in completion.tails.items():
            varies[np.flatnonzero(completion.records.informative & (sample.period == period))[tail.at]] = True
    for period in range(len(sample.periods)):
        world = Scene(Experiment(system, processes, (period, period))).world(frozenset())
        rows, home = world.population.rows, welfare.unit_of_row(world.population)
        incomes = np.asarray(welfare.incomes(world)[0])
        tail = Tail(
            description, sample, period, rows, incomes[home] * index[period], name="household income", owner=home
        )
        tops[period] = HouseholdTop(tail, home, incomes, np.bincount(home, varies[rows]) > 0, index[period])
        _report(tail, sample, rows[tail.at])
    return tops


def _report(tail: Tail, sample: Sample, redrawn: Array) -> None:
    if len(redrawn):
        sample.mark(redrawn, recorded.IN_THE_TAIL)
    sample.notes += [tail.note()] * (tail.note() not in sample.notes)
    if misfit := tail.misfit():
        warn(sample.notes, misfit)


def refitted(
    income: Income, name: str, sample: Sample, covered: Array, records: Records, key: str, outcome: Array
) -> Block:
    """The equations with every amount known. They keep their family, so nothing more is compiled."""
    bounds = np.where(records.lost, records.bounds, outcome) if income.has_intervals(records) else None
    aside = sample.replacing({})
    aside.notes = list(sample.notes)
    known = Outcomes(records.earns & ~records.lost, bounds)
    return income.block_for(name, aside, covered, records.earns, outcome, key, known)
