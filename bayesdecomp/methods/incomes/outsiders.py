"""The incomes outside a survey's subset, which count towards a relative poverty line."""

import warnings
from collections.abc import Callable

import numpy as np

from bayesdecomp.errors import AnalysisWarning, DataError, SpecificationError, warn
from bayesdecomp.measures.lines import Outsiders
from bayesdecomp.methods.incomes.options import Options
from bayesdecomp.methods.incomes.system import IncomeSystem
from bayesdecomp.methods.incomes.taxation import observed_world
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.simulation.taxes.disposable import Disposable
from bayesdecomp.simulation.welfare import Welfare
from bayesdecomp.survey.table import Survey


def welfare_of(system: IncomeSystem, options: Options) -> Welfare:
    """The units that the options measure."""
    if options.among == "earners" and not system.earners.earnings:
        raise SpecificationError("among='earners' needs a model with `earnings` equations.")
    if not system.has_taxes and (options.income == "disposable" or options.indexing != "prices"):
        raise SpecificationError("Disposable incomes and `indexing` need a model with `taxes`.")
    if system.has_taxes and not options.is_gross:
        return Disposable(system.taxing, options.indexing)
    return system.earners if options.among == "earners" else system.welfare


def outsiders_of(
    system: IncomeSystem, prepare: Callable[[Survey], IncomeSystem], options: Options, notes: list[str]
) -> dict[int, Outsiders]:
    """By period, in the subset's prices. There are none if the model cannot read their incomes; a note says which."""
    survey = system.sample.survey
    subset = " and ".join(survey.filters)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AnalysisWarning)  # of equations that are not fitted
            whole = prepare(survey.whole)
        incomes = _incomes_by_row(whole, welfare_of(whole, options))
    except (DataError, SpecificationError) as error:
        warn(
            notes,
            f"The relative poverty line is that of the subset {subset!r}, not the whole survey's, because the model "
            f"cannot read the other rows' incomes: {str(error).split('. ')[0].rstrip('.')}. For a national line, "
            "give line={period: amount}.",
        )
        return {}
    everyone = whole.sample
    incomes *= (whole.price_index / system.price_index)[everyone.period]
    lost = int((~survey.included & (survey.row_weight > 0)).sum())
    lost -= int((~survey.included[everyone.rows] & (everyone.weight > 0)).sum())
    warn(
        notes,
        f"The relative poverty line is the whole survey's{f', less {lost:,} rows with missing values' * (lost > 0)}. "
        f"Incomes outside the subset {subset!r} are not simulated, so their effect on the line is part of "
        "`population`. For them to respond to each factor, fit the whole survey and pass `by`.",
    )
    return {
        period: Outsiders.of(everyone, incomes, survey.included, period, options.positive_only)
        for period in range(len(everyone.periods))
    }


def _incomes_by_row(system: IncomeSystem, welfare: Welfare) -> Array:
    """The observed income of each sample row's unit; NaN if it has none."""
    found = np.empty(len(system.sample))
    for period in range(len(system.sample.periods)):
        world = observed_world(system, system.processes, period)
        (incomes, units), unit = welfare.incomes(world), welfare.unit_of_row(world.population)
        by_unit = np.full(unit.max() + 1, np.nan)
        by_unit[slice(None) if units is None else units] = incomes
        found[world.population.rows] = by_unit[unit]
    return found
