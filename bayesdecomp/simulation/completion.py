"""Each draw's own version of the incomes that a survey caps, bands or leaves blank. All its worlds share that."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from bayesdecomp.equations.block import Block, Cells
from bayesdecomp.equations.families.interval import IntervalFamily
from bayesdecomp.equations.records import Records
from bayesdecomp.inference.posterior import System
from bayesdecomp.inference.tail_posterior import Tail
from bayesdecomp.runtime.arrays import Array, combine, quick_stream
from bayesdecomp.runtime.kernels import bisect, exp_of, kernel, put, take
from bayesdecomp.simulation.population import Population

GOLDEN = (np.sqrt(5) - 1) / 2
LEAST_DONORS, MOST_BINS = 50, 20
# What is left of a weight that a draw removes, so that no group of donors is empty.
TRACE = 1e-6
EDGE = 1e-12


@dataclass(frozen=True, eq=False)
class Occasion:
    """What a completion depends on. `multipliers` are by period, and absent if the weights do not vary.

    A `central` one is at the survey's own weights and the central parameters.
    """

    seed: int
    number: int
    draw: Array
    multipliers: Mapping[int, Array]
    central: bool = False

    def top(self, tail: Tail, ranking: Array | None = None) -> Array:
        if self.central:
            return tail.central(self.seed, self.number, ranking)
        return tail.draw(self.seed, self.number, self.multipliers.get(tail.period), ranking)


@dataclass(frozen=True, eq=False)
class Completion:
    """How one equation's amounts are completed. Arrays are by sample row, and amounts in the data's own money.

    A rough regression, made before any sampling, gives each row's `prediction` and `residual`. They only sort people,
    so any error in them costs precision and causes no bias. It also gives `typical`, the expected amount, and
    `reference`, one positive completion for all that must be known beforehand. `tails` are by period, each of the
    informative rows. `refit` makes the equations for outcomes that are all known.
    """

    records: Records
    price_index: Array
    prediction: Array
    residual: Array
    typical: Array
    reference: Array
    tails: Mapping[int, Tail]
    refit: Callable[[Array], Block] | None


@dataclass(frozen=True, eq=False)
class Completed:
    """For a period's earners, in constant prices. `loss` is NaN where there is none.

    Those with a loss have an `amount` too: what they would earn without it.
    """

    amount: Array
    outcome: Array
    loss: Array


def lattice(strata: Array, score: Array) -> Array:
    """An order of rows, stratum by stratum, in which any run of them spans the scores evenly."""
    order = np.lexsort((score, strata))
    return order[np.lexsort((np.arange(len(order)) * GOLDEN % 1, strata[order]))]


class Spread:
    """Uniform numbers that cover the unit interval evenly, by weight, in each stratum.

    Each row's number is uniform, so draws keep their distribution. Independent numbers would add the noise of a
    second survey to every interval.
    """

    def __init__(self, strata: Array, score: Array) -> None:
        self.order = lattice(strata, score)
        self.stratum = np.unique(strata, return_inverse=True)[1].astype(np.int32)
        self.count = int(self.stratum.max(initial=-1)) + 1

    def places(self, weight: Array) -> Array:
        """The middle of each row's share of its stratum."""
        return _places(weight, self.order, self.stratum, self.count)

    def turned(self, places: Array, generator: np.random.Generator) -> Array:
        return _turned(places, generator.random(self.count), self.stratum)


@kernel
def _places(weight: Array, order: Array, stratum: Array, count: int) -> Array:
    places, totals, reached, last = np.empty(len(order)), np.empty(count), 0.0, -1
    for position in range(len(order)):
        row = np.uint64(order[position])
        reached, last = weight[row] + (reached if stratum[row] == last else 0.0), stratum[row]
        places[row], totals[np.uint64(last)] = reached - weight[row] / 2, reached
    for position in range(len(order)):
        places[position] /= totals[np.uint64(stratum[position])]
    return places


@kernel
def _turned(places: Array, turns: Array, stratum: Array) -> Array:
    moved = np.empty(len(places))
    for row in range(len(moved)):
        place = turns[np.uint64(stratum[row])] + places[row]
        moved[row] = min(max(place - np.floor(place), EDGE), 1 - EDGE)
    return moved


class Lending:
    """For each of the `receivers`, one of the `donors` (both masks) in the same stratum, drawn by weight.

    `weighing` is each row's weight in the survey, and its unit among a draw's multipliers.
    """

    def __init__(
        self,
        strata: Array,
        donors: Array,
        receivers: Array,
        residual: Array,
        prediction: Array,
        weighing: tuple[Array, Array],
    ) -> None:
        self.receivers, given = np.flatnonzero(receivers), np.flatnonzero(donors)
        self.donors = given[np.lexsort((residual[given], strata[given]))]
        self.spread = Spread(strata[self.receivers], prediction[self.receivers])
        self.first, self.end = (
            strata[self.donors].searchsorted(strata[self.receivers], side) for side in ("left", "right")
        )
        weight, unit = weighing
        self.offered, self.wanted = ((weight[rows], unit[rows]) for rows in (self.donors, self.receivers))

    def draw(self, generator: np.random.Generator, multipliers: Array | None, evenly: bool) -> Array:
        """Unless the weights are a draw's own, the donors' are drawn here (Rubin and Schenker, 1986)."""
        offered, wanted = (
            weight if multipliers is None else _drawn_weights(weight, multipliers, unit)
            for weight, unit in (self.offered, self.wanted)
        )
        if evenly:
            uniform = self.spread.turned(self.spread.places(wanted), generator)
        else:
            uniform, offered = generator.random(len(wanted)), offered * generator.exponential(size=len(offered))
        return _chosen(self.donors, offered, self.first, self.end, uniform)


@kernel
def _chosen(donors: Array, weight: Array, first: Array, end: Array, uniform: Array) -> Array:
    """For each `uniform` number, the donor at that share of the weight of those from `first` to before `end`."""
    reached, total, targets, places = np.empty(len(weight) + 1), 0.0, np.empty(len(uniform)), first.copy()
    reached[0] = 0.0
    for place in range(len(weight)):
        total += weight[place]
        reached[place + 1] = total
    for row in range(len(uniform)):
        start = reached[np.uint64(first[row])]
        targets[row] = start + uniform[row] * (reached[np.uint64(end[row])] - start)
    bisect(reached[1:], places, end - first, targets)
    return take(donors, places)


@kernel
def _drawn_weights(weight: Array, multipliers: Array, unit: Array) -> Array:
    drawn = np.empty(len(weight))
    for row in range(len(weight)):
        drawn[row] = weight[row] * max(multipliers[np.uint64(unit[row])], TRACE)
    return drawn


class Completer:
    """The steps of a completion, on one period's earners."""

    def __init__(self, completion: Completion, block: Cells, population: Population) -> None:
        records, sample, self.period = completion.records, population.sample, population.period
        self.rows = rows = population.rows[records.earns[population.rows]]
        self.name, self.in_logs, self.index = block.name, records.in_logs, completion.price_index[self.period]
        weighing = sample.weight[rows] + TRACE * population.weight.mean(), sample.units(rows, self.period)
        self.silent, self.typical = records.silent[rows], completion.typical[rows] / self.index
        self.loss = np.where(records.lost[rows], records.high[rows] / self.index, np.nan)
        self.given = np.log(completion.reference[rows]) if self.in_logs else completion.reference[rows]
        self.reference = Completed(completion.reference[rows] / self.index, self._deflated(self.given), self.loss)

        segment, prediction = block.segment[block.rows.searchsorted(rows)], completion.prediction[rows]
        is_interval = isinstance(block, Block) and isinstance(block.family, IntervalFamily)
        # Where work is selected, a blank says that its owner works, and only the likelihood knows what follows.
        modelled = (records.bounded[rows] | (~records.informative[rows] & bool(block.parts[1:]))) & is_interval
        self.modelled = np.flatnonzero(modelled)
        bounds = records.bounds[:, rows[modelled]]
        self.spread = Spread(combine([segment[modelled], *bounds], len(self.modelled))[0], prediction[modelled])
        self.places = self.spread.places(weighing[0][modelled])
        self.pieces = []
        if isinstance(block, Block) and is_interval:
            for number, equation in enumerate(block.equations[self.period]):
                inside = np.flatnonzero(segment[modelled] == number)
                at = block.rows.searchsorted(rows[modelled][inside])
                design = np.hstack([part.terms.matrix[at] for part in block.parts])
                cell, first = combine([*design.T, *block.response[1:, at]], len(at))
                by_cell = design[first].T.copy(), block.response[:, at[first]].copy()
                # Cell by cell, so that their tables are read in order.
                order = np.argsort(cell, kind="stable")
                inside, cell = inside[order].astype(np.int32), cell[order].astype(np.int32)
                self.pieces.append((equation, inside, self.modelled[inside].astype(np.int32), cell, *by_cell))

        informative, residual = records.informative[rows], completion.residual[rows]
        strata = _strata(segment, prediction, informative)
        self.lending = Lending(strata, informative, ~informative & ~modelled, residual, prediction, weighing)
        loses = ~np.isnan(self.loss)
        ranking = np.where(loses, self.loss, np.inf)
        self.losing = Lending(strata, ~self.silent, self.silent & loses.any(), ranking, prediction, weighing)
        self.tail = completion.tails.get(self.period)
        if self.tail is not None:
            self.top = np.flatnonzero(informative)[self.tail.at]
            # Amounts in a closed band keep to it.
            self.redrawn = (~records.bounded | records.open_top)[rows[self.top]]

    def _deflated(self, outcome: Array) -> Array:
        if self.index == 1:
            return outcome
        return outcome - np.log(self.index) if self.in_logs else outcome / self.index

    def complete(
        self, system: System, occasion: Occasion, shift: float, lend: Callable[[Array, Array, Array, Array], Array]
    ) -> Completed:
        """`lend(draw, outcomes, donors, receivers)` gives the receivers' outcomes with the donors' residuals."""
        lends = len(self.lending.receivers) or len(self.losing.receivers)
        if lends or len(self.modelled):
            generator = quick_stream(occasion.seed, "completion", self.name, self.period, occasion.number)
        multipliers = occasion.multipliers.get(self.period)
        evenly, outcome = occasion.central or multipliers is not None, self.given.copy()
        if len(self.modelled):
            uniform = self.spread.turned(self.places, generator) if evenly else generator.random(len(self.modelled))
            for equation, inside, rows, cell, design, response in self.pieces:
                coefficients, scalars = equation.unpack(occasion.draw[system.slices[equation]])
                assert isinstance(equation.family, IntervalFamily)
                index, own = coefficients @ design, take(uniform, inside)
                put(outcome, rows, equation.family.complete(generator, index, scalars, response, own, cell))
        if self.tail is not None:
            amounts = occasion.top(self.tail, outcome[self.top])[self.redrawn]
            outcome[self.top[self.redrawn]] = np.log(amounts) if self.in_logs else amounts
        outcome, loss = self._deflated(outcome), self.loss
        if lends:
            donors, receivers = self.lending.draw(generator, multipliers, evenly), self.lending.receivers
            put(outcome, receivers, lend(occasion.draw, outcome, donors, receivers))
            if len(self.losing.receivers):
                loss = loss.copy()
                loss[self.losing.receivers] = (1 + shift) * loss[self.losing.draw(generator, multipliers, evenly)]
        if shift:
            outcome[self.silent] = (
                outcome[self.silent] + np.log1p(shift) if self.in_logs else outcome[self.silent] * (1 + shift)
            )
        return Completed(exp_of(outcome) if self.in_logs else outcome, outcome, loss)

    def in_own_money(self, outcome: Array) -> Array:
        return outcome + np.log(self.index) if self.in_logs else outcome * self.index


def _strata(segment: Array, prediction: Array, donors: Array) -> Array:
    """Segments, cut by prediction into bins that all hold donors, since the residuals' shape may vary with it."""
    strata = segment * MOST_BINS
    for number in np.unique(segment):
        inside = segment == number
        given = np.sort(prediction[inside & donors])
        bins = int(np.clip(len(given) // LEAST_DONORS, 1, MOST_BINS))
        edges = np.unique(given[np.arange(1, bins) * len(given) // bins])
        strata[inside] += edges[edges < given[-1]].searchsorted(prediction[inside])
    return strata


class HouseholdTop:
    """One period's Pareto tail of household incomes, as a factor on each. A household keeps it in every world.

    The tail is of the `reference` incomes. A household whose income `varies` with the completion takes the factor of
    those whose income is the same.
    """

    def __init__(self, tail: Tail, household: Array, reference: Array, varies: Array, price_index: float) -> None:
        self.tail, self.count, self.price_index = tail, len(reference), price_index
        self.top, self.first = np.unique(household[tail.at], return_index=True)
        self.reference, self.varies = reference[self.top], np.flatnonzero(varies)
        self.order = np.argsort(self.reference, kind="stable")

    def factors(self, occasion: Occasion, observed: Array) -> Array:
        factors = np.ones(self.count)
        factors[self.top] = ratio = occasion.top(self.tail)[self.first] / self.price_index / self.reference
        factors[self.varies] = np.interp(observed[self.varies], self.reference[self.order], ratio[self.order], left=1)
        return factors
