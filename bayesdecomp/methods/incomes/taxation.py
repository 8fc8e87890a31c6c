"""From a model's `taxes` and `net_income` to the process that applies them."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from bayesdecomp.equations.descriptions import text_or_none
from bayesdecomp.equations.earnings import Profits
from bayesdecomp.errors import DataError, SpecificationError, listing, warn
from bayesdecomp.inference.posterior import System
from bayesdecomp.methods.incomes import deflation, money
from bayesdecomp.methods.incomes.outline import Outline
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.simulation.processes.paying import Paying
from bayesdecomp.simulation.taxes.calculators import Calculated
from bayesdecomp.simulation.taxes.disposable import Taxing
from bayesdecomp.simulation.taxes.levies import Declared, Estimated, Levy
from bayesdecomp.simulation.taxes.people import GROSS, Books
from bayesdecomp.simulation.taxes.schedule import Benefit, EstimatedTaxes, Rule, Schedule, rules_in
from bayesdecomp.simulation.welfare import Welfare
from bayesdecomp.simulation.world import Experiment, Process, Scene, World
from bayesdecomp.survey.sample import Sample

# A rule that misses net incomes by more than this share of their mean leaves much of policy in `population`.
LARGE_MISS = 0.1


def check_taxes(taxes: object, net_income: str | None) -> None:
    text_or_none("net_income", net_income, "a column")
    if taxes is None:
        if net_income is not None:
            raise SpecificationError(
                "`net_income` goes with `taxes`. To estimate them, pass taxes=bd.EstimatedTaxes()."
            )
        return
    for period, given in taxes.items() if isinstance(taxes, Mapping) else [(None, taxes)]:
        rules = rules_in("`taxes`" + f" for {period}" * (period is not None), given)
        if net_income is None and any(isinstance(rule, EstimatedTaxes) for rule in rules):
            raise SpecificationError(
                "EstimatedTaxes needs `net_income`, the column of incomes after taxes and benefits."
            )


def net_incomes(column: str, sample: Sample, earns: Array) -> Array:
    """By row, in the sample's prices. A household's own value stands in one member's row."""
    values, homes = sample.numbers(f"`{column}`"), sample.households
    sample.refuse(np.isinf(values), f"{column!r} is infinite in", "Correct those rows.")
    if homes is None:
        sample.require([column], earns)
        return np.where(earns, values, 0.0)
    try:
        whole = np.asarray(money.household_value(sample.replacing({column: values}), column, "", sparse=True))
    except DataError:  # members differ, so each has their own
        sample.require([column])
        return values
    # Where zeros fill the other members' rows, a blank among zeros is the household's own value, and is missing.
    fills_with_zeros = ((values == 0) & (np.nan_to_num(whole) != 0)).any()
    sample.require([column], np.isnan(whole) | (fills_with_zeros & (whole == 0)))
    first = np.unique(homes.code, return_index=True)[1]
    return np.bincount(first, whole[first], len(sample))


def books_of(outline: Outline, sample: Sample, welfare: Welfare, money_columns: set[str]) -> Books:
    paying = dict(zip(outline.incomes, welfare.earnings, strict=True))
    profits: dict[str, list[Paying]] = {}
    for name, income in outline.incomes.items():
        if isinstance(income, Profits) and income.amount.column:
            profits.setdefault(income.amount.column, []).append(paying[name])
    whole = {*outline.outcome_columns, *outline.other_income}
    stale = {name for income in outline.incomes.values() for name in outline.made_of(income)} - whole
    stale |= {*filter(None, [outline.net_income])}
    stale |= {name for name in outline.derived.keys() - whole if outline.reach([name]) & {*stale, *profits}}
    read = [name for name in sample.survey.frame.columns if name in sample.used]
    return Books(welfare, [n for n in (*read, *outline.derived) if n not in stale], money_columns, profits, stale)


def observed_world(system: System, processes: Sequence[Process], period: int) -> World:
    return Scene(Experiment(system, processes, (period, period))).world(frozenset())


def levies_of(
    rules: Sequence[Rule], name: str, books: Books, own: World, price_index: Array, net: Array | None
) -> list[Levy]:
    """`own` is the rules' period as observed."""
    sample, level, levies = own.scene.sample, float(price_index[own.population.period]), list[Levy]()
    for rule in rules:
        if isinstance(rule, Schedule | Benefit):
            levies.append(Declared(books, name, rule, has_households=sample.households is not None))
        elif not isinstance(rule, EstimatedTaxes):
            levies.append(Calculated(books, name, rule, own, books.gross(own), level))
        elif net is None:
            raise SpecificationError(f"{name} cannot be estimated: the model has no `net_income`.")
        else:
            levies.append(Estimated(books, name, rule, net, level))
    for levy in levies:
        if not isinstance(levy, Calculated):
            levy.net_taxes(own, level, own)  # so that a column that is absent or missing fails now
    return levies


def taxing_of(
    outline: Outline, system: System, processes: Sequence[Process], books: Books, index: Array, net: Array | None
) -> Taxing:
    sample, levies = system.sample, []
    if outline.taxes is None:
        return Taxing(books, [[] for _ in sample.periods], index, None)
    for period, label in enumerate(sample.periods):
        rules = rules_in("`taxes`", _for_period(outline.taxes, label))
        own = observed_world(system, processes, period)
        levies.append(levies_of(rules, f"The tax rule of {label}", books, own, index, net))
    warn_of_nominal_columns([levy for own in levies for levy in own], books, sample, index, sample.notes)
    return Taxing(books, levies, index, net)


def _for_period(taxes: object, label: Hashable) -> object:
    if not isinstance(taxes, Mapping):
        return taxes
    for period, rules in taxes.items():
        if money.period_text(period) == money.period_text(label):
            return rules
    raise SpecificationError(f"`taxes` has no rule for {label}; it has {listing(taxes)}. Give [] for no taxes at all.")


def warn_of_nominal_columns(
    levies: Sequence[Levy], books: Books, sample: Sample, index: Array, notes: list[str]
) -> None:
    for name in sorted({name for levy in levies for name in levy.columns} - {GROSS, *books.money, *sample.derived}):
        if np.ptp(index) and deflation.follows_prices(sample, name, index):
            warn(
                notes,
                f"A tax rule reads {name!r}, which looks like money in current prices, so another period's rule "
                f"would misread it. Name it in money=[{name!r}].",
                about=repr(name),
            )


def review(taxing: Taxing, system: System, processes: Sequence[Process]) -> None:
    """Say so if the rules are far from the observed net incomes."""
    sample, welfare = system.sample, taxing.books.welfare
    for period, label in enumerate(sample.periods if taxing.net is not None else ()):
        world = observed_world(system, processes, period)
        by_rule = world.apply(np.subtract, taxing.gross(world), taxing.net_taxes(world))
        ones, units = np.ones(sample.designs[period].units), welfare.incomes(world)[1]
        outputs = [by_rule, taxing.observed_net(world), world.apply(np.ravel, welfare.weights(world, None))]
        found = world.scene.graph.compile(outputs)(np.zeros(3, int), np.zeros(0), ones, ones)
        predicted, net, weight = found if units is None else found[:, units]
        if (miss := weight @ np.abs(net - predicted) / (weight @ np.abs(net))) > LARGE_MISS:
            what = f"{label} ({miss:.0%} of the mean)"
            warn(
                sample.notes,
                f"The tax rules miss the observed net incomes of {what}. People keep that gap, so a change in it "
                "counts as `population` and not as `taxes`. See tax_incidence(), and give the rules what they lack.",
                about=what,
            )
