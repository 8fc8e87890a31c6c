"""What can be asked of a fitted earnings or household model."""

import dataclasses
import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import cast

import numpy as np
import pandas as pd

from bayesdecomp.errors import SpecificationError, one_of, true_or_false, whole_number
from bayesdecomp.inference.posterior import Posterior
from bayesdecomp.measures.lines import Outsiders, needs_outsiders
from bayesdecomp.measures.names import Statistics, resolve
from bayesdecomp.measures.statistics import Statistic
from bayesdecomp.methods.base.checking import SHAPE
from bayesdecomp.methods.base.equations import EquationFit, ModelType
from bayesdecomp.methods.incomes import edits, grids, taxation
from bayesdecomp.methods.incomes.options import (
    Among,
    Entrants,
    IncomeChoice,
    Lists,
    Options,
    PathChoice,
    Residuals,
    Shift,
    finite_number,
    items_in,
    names_in,
    table_of,
)
from bayesdecomp.methods.incomes.outsiders import outsiders_of
from bayesdecomp.methods.incomes.reforms import Incidence
from bayesdecomp.methods.incomes.study import Study, chained, review
from bayesdecomp.methods.incomes.system import IncomeSystem
from bayesdecomp.results import checks
from bayesdecomp.results.curves import Curves
from bayesdecomp.results.decomposition import Decomposition, Estimates
from bayesdecomp.results.labelling import labelled
from bayesdecomp.results.record import Record
from bayesdecomp.runtime.arrays import Array
from bayesdecomp.runtime.parallel import Client
from bayesdecomp.simulation.paths import Path
from bayesdecomp.simulation.probes import Flows, Occupations, Probe, Transitions
from bayesdecomp.simulation.taxes.disposable import Disposable, Indexing
from bayesdecomp.simulation.taxes.schedule import Rules, rules_in
from bayesdecomp.specification import to_data
from bayesdecomp.survey.table import Survey

DEFAULT_STATISTICS = ("gini", "theil")
REFORM, REFORM_STATISTICS = "reform", ("gini", "fgt(0, line=0.6, relative='median')")


class IncomeFit(EquationFit[ModelType]):
    """A fitted `EarningsModel` or `HouseholdModel`.

    `decompose`, `chain` and `curves` split a change between periods into each factor's effect. `transitions` and
    `entries_and_exits` show who changes occupation, `what_if` edits one period, and `reform` its taxes.
    """

    def _derived(self, title: str, options: Options, **more: object) -> Record:
        record = self.record.derived(title, **to_data(options.recorded | more))
        if options.residuals == "rank":  # which is what this note asks for
            record.notes[:] = [note for note in record.notes if not note.startswith(SHAPE.split("{}")[0])]
        return record

    def _compare_one(self, draws: int, seed: int) -> pd.DataFrame:
        tables, system = [super()._compare_one(draws, seed)], cast(IncomeSystem, self.joint_posterior().system)
        for name, tail in system.tails:
            statistics, observed, predicted = tail.comparison(draws, seed)
            labels = {"period": tail.label, "equation": name, "segment": "", "statistic": statistics}
            tables.append(checks.comparison(labels, observed, predicted))
        return pd.concat(tables, ignore_index=True)

    def _outsiders(
        self, posterior: Posterior, statistics: Sequence[Statistic], options: Options, record: Record
    ) -> dict[int, Outsiders]:
        if not needs_outsiders(statistics, posterior.system.sample):
            return {}
        return outsiders_of(posterior.system, self.model.prepare, options, record.notes)  # type: ignore[arg-type]

    def _study(
        self,
        what: str,
        first: Hashable,
        second: Hashable,
        options: Options,
        survey: Survey | None,
        statistics: Sequence[Statistic] = (),
    ) -> tuple[Study, Record]:
        posterior = self.joint_posterior(survey)
        periods = self.period_codes(posterior, first, second)
        first, second = (posterior.system.sample.periods[period] for period in periods)
        record = self._derived(f"{what} from {first} to {second}", options, periods=[first, second])
        outsiders = self._outsiders(posterior, statistics, options, record)
        return Study(posterior, periods, options, record, outsiders=outsiders), record

    def decompose(
        self,
        first: Hashable = None,
        second: Hashable = None,
        statistics: Statistics = DEFAULT_STATISTICS,
        *,
        path: PathChoice = "shapley",
        base: Hashable = None,
        orders: int | None = None,
        prices: Lists | None = None,
        preserve_mean: bool = False,
        occupation: Mapping[str, str] | None = None,
        residuals: Residuals = "scale",
        entrants: Entrants = "observed",
        freeze: Lists | None = None,
        merge: Lists | None = None,
        by: str | None = None,
        among: Among | None = None,
        income: IncomeChoice | None = None,
        indexing: Indexing = "prices",
        positive_only: bool = False,
        imputed_shift: Shift = 0.0,
        simulations: int | None = None,
        seed: int | None = None,
        progress: bool = True,
        workers: int | None = None,
        client: Client | None = None,
        survey: Survey | None = None,
    ) -> Decomposition:
        """The posterior of each factor's effect on the change in some statistics, second period minus first.

        Parameters
        ----------
        first, second
            The periods' labels. A survey with two periods needs neither.
        statistics
            Names such as "gini" or "p90/p10", `fgt(...)`, or functions of (values, weights); a dict names them.
        path
            "shapley", a list of the factors in one order, or "one_at_a_time", which shows a remainder.
        base
            The period that one-at-a-time switches start from. By default both are averaged.
        orders
            Average this many sampled orders instead of all.
        prices, preserve_mean
            Split prices by groups of terms, as in {"education": ["educ"]}; optionally keeping mean log earnings.
        occupation
            Split the occupation effect by whose behaviour changes, as in {"women": "female == 1"}.
        residuals
            "scale" stretches residuals to the other period's spread; "rank" maps them to its distribution.
        entrants
            The residuals of those who start to earn in a counterfactual. "observed" draws them from the earners'
            in the same segment; "normal" from a normal distribution, as Bourguignon, Ferreira and Lustig (2005) do.
        freeze
            Channels that do not see a factor, as in {"schooling": ["occupation"]}.
        merge
            Factors to switch together, as in {"wages": ["prices", "residuals"]}.
        by
            A column or condition: statistics for each of its groups.
        among
            "earners" measures the earnings of those who have any, instead of household income.
        income
            "gross" or "disposable". By default disposable if the model has `taxes`.
        indexing
            How a period's tax rules meet other money: through the price index, or "incomes" for in step with each
            counterfactual's mean gross income, so that growth alone moves nobody into a higher band.
        positive_only
            Measure positive incomes alone, in each counterfactual.
        imputed_shift
            A sensitivity check for missing="impute": 0.2 makes imputed amounts a fifth higher. Or {period: shift}.
        simulations
            Simulations averaged in each draw. By default a pilot chooses up to 10, which the result's `simulations`
            reports, and the variance that their noise still adds is taken out. A number gives the plain averages.
        seed, progress, workers, client
            The seed (by default the fit's), a progress bar, processes, a Dask client. Only the seed matters.
        survey
            The survey, for a fit that was loaded without it.

        Returns
        -------
        Decomposition
            Its `effects` are (chain, draw, statistic, component), and its `levels` (chain, draw, statistic,
            period). With `by` they have a `group` too.

        Examples
        --------
        >>> result = fit.decompose(2004, 2014, ["gini", "p90/p10"], by="region")  # doctest: +SKIP
        >>> result.summary()  # doctest: +SKIP
        """
        options, wanted = Options.among_arguments(locals(), self.seed_for(seed)), resolve(statistics)
        study, record = self._study("Decomposition of the change", first, second, options, survey, wanted)
        arrays = study.decompose(wanted)
        review([study], wanted)
        return Decomposition.from_draws(record, **arrays)

    def chain(
        self,
        periods: Sequence[Hashable] | None = None,
        statistics: Statistics = DEFAULT_STATISTICS,
        *,
        smooth: int | None = None,
        path: PathChoice = "shapley",
        orders: int | None = None,
        prices: Lists | None = None,
        preserve_mean: bool = False,
        occupation: Mapping[str, str] | None = None,
        residuals: Residuals = "scale",
        entrants: Entrants = "observed",
        freeze: Lists | None = None,
        merge: Lists | None = None,
        by: str | None = None,
        among: Among | None = None,
        income: IncomeChoice | None = None,
        indexing: Indexing = "prices",
        positive_only: bool = False,
        imputed_shift: Shift = 0.0,
        simulations: int | None = None,
        seed: int | None = None,
        progress: bool = True,
        workers: int | None = None,
        client: Client | None = None,
        survey: Survey | None = None,
    ) -> Decomposition:
        """Decompose each step between consecutive periods, with their sum as a last step, "all steps".

        Parameters
        ----------
        periods
            Two or more labels, in order. By default all the survey's.
        statistics
            As in `decompose`.
        smooth
            The degree of a polynomial in time that replaces each slope.
        path, orders, prices, preserve_mean, occupation, residuals, entrants, freeze, merge, by, among
            As in `decompose`.
        income, indexing, positive_only, imputed_shift, simulations, seed, progress, workers, client, survey
            As in `decompose`.

        Returns
        -------
        Decomposition
            Its `effects` are (chain, draw, step, statistic, component), and its `levels` cover every period.
        """
        options, wanted = Options.among_arguments(locals(), self.seed_for(seed)), resolve(statistics)
        posterior = self.joint_posterior(survey)
        sample = posterior.system.sample
        labels = (
            sample.periods if periods is None else [sample.periods[sample.period_code(p)] for p in items_in(periods)]
        )
        if len(labels) < 2 or len(set(labels)) < len(labels):
            raise SpecificationError(f"A chain needs a list of two or more different periods, not {labels}.")
        draws = None if smooth is None else edits.smoothed(posterior.system, posterior.flat, smooth)  # type: ignore[arg-type]
        title = f"Chain of decompositions from {labels[0]} to {labels[-1]}"
        record = self._derived(title, options, periods=labels, smooth=smooth)
        outsiders = self._outsiders(posterior, wanted, options, record)
        pairs = [self.period_codes(posterior, *pair) for pair in itertools.pairwise(labels)]
        studies = [Study(posterior, pair, options, record, draws, outsiders) for pair in pairs]
        arrays = chained(studies, wanted)
        review(studies, wanted)
        return Decomposition.from_draws(record, **arrays)

    def curves(
        self,
        first: Hashable = None,
        second: Hashable = None,
        kind: grids.KindName = "growth_incidence",
        *,
        points: Sequence[float] | None = None,
        bandwidth: float | None = None,
        path: PathChoice = "shapley",
        base: Hashable = None,
        orders: int | None = None,
        prices: Lists | None = None,
        preserve_mean: bool = False,
        occupation: Mapping[str, str] | None = None,
        residuals: Residuals = "scale",
        entrants: Entrants = "observed",
        freeze: Lists | None = None,
        merge: Lists | None = None,
        by: str | None = None,
        among: Among | None = None,
        income: IncomeChoice | None = None,
        indexing: Indexing = "prices",
        positive_only: bool = False,
        imputed_shift: Shift = 0.0,
        simulations: int | None = None,
        seed: int | None = None,
        progress: bool = True,
        workers: int | None = None,
        client: Client | None = None,
        survey: Survey | None = None,
    ) -> Curves:
        """Each factor's effect along a curve, with pointwise and simultaneous bands.

        Parameters
        ----------
        first, second
            The periods' labels. A survey with two periods needs neither.
        kind
            "growth_incidence" (log quantiles, people re-ranked), "fixed_rank_incidence" (people stay at their
            observed rank), "quantile", "lorenz", or "density" (of log income).
        points
            Increasing percentiles, by default 5, 10, ..., 95; for a density, log incomes.
        bandwidth
            Of a density's kernel, in log income. By default Silverman's.
        path, base, orders, prices, preserve_mean, occupation, residuals, entrants, freeze, merge, by, among
            As in `decompose`.
        income, indexing, positive_only, imputed_shift, simulations, seed, progress, workers, client, survey
            As in `decompose`.

        Returns
        -------
        Curves
            Its `effects` are (chain, draw, point, component), with a `group` too under `by`.

        Examples
        --------
        >>> fit.curves(2004, 2014, "lorenz").dominance()  # doctest: +SKIP
        """
        options = Options.among_arguments(locals(), self.seed_for(seed))
        one_of("kind of curve", kind, grids.KINDS)
        study, record = self._study(grids.KINDS[kind].title, first, second, options, survey)
        curve = grids.curve(kind, points, bandwidth, study)
        record.options.update(kind=kind, **grids.KINDS[kind].labels, bandwidth=getattr(curve, "bandwidth", None))
        arrays = {
            name: array.rename(statistic="point").assign_coords(point=list(curve.points))
            for name, array in study.decompose([curve]).items()
        }
        review([study], [curve])
        return Curves.from_draws(record, **arrays)

    def transitions(
        self,
        first: Hashable = None,
        second: Hashable = None,
        *,
        factors: str | Sequence[str] | None = None,
        prices: Lists | None = None,
        preserve_mean: bool = False,
        occupation: Mapping[str, str] | None = None,
        residuals: Residuals = "scale",
        entrants: Entrants = "observed",
        freeze: Lists | None = None,
        simulations: int | None = None,
        seed: int | None = None,
        progress: bool = True,
        workers: int | None = None,
        client: Client | None = None,
        survey: Survey | None = None,
    ) -> Estimates:
        """Shares of the first period's people by observed and simulated occupation.

        Parameters
        ----------
        first, second
            The periods' labels. A survey with two periods needs neither.
        factors
            Those that take the second period's values. By default the ones that decide occupations.
        prices, preserve_mean, occupation, residuals, entrants, freeze, simulations, seed, progress, workers
            As in `decompose`.
        client, survey
            As in `decompose`.

        Returns
        -------
        Estimates
            Its `values` are (chain, draw, observed, simulated), and add up to one in each draw.
        """
        options = Options.among_arguments(locals(), self.seed_for(seed))
        study, record = self._study("Occupation transitions", first, second, options, survey)
        jobs = _occupations(study)
        draws = _switch(study, record, Transitions(jobs), factors)
        return Estimates.from_draws(record, labelled(draws, {"observed": jobs.labels, "simulated": jobs.labels}))

    def entries_and_exits(
        self,
        first: Hashable = None,
        second: Hashable = None,
        *,
        factors: str | Sequence[str] | None = None,
        bins: int = 10,
        prices: Lists | None = None,
        preserve_mean: bool = False,
        occupation: Mapping[str, str] | None = None,
        residuals: Residuals = "scale",
        entrants: Entrants = "observed",
        freeze: Lists | None = None,
        simulations: int | None = None,
        seed: int | None = None,
        progress: bool = True,
        workers: int | None = None,
        client: Client | None = None,
        survey: Survey | None = None,
    ) -> Estimates:
        """Shares of the first period's people who enter and leave work, by their household's observed rank.

        Not working is the first occupation equation's base state.

        Parameters
        ----------
        first, second
            The periods' labels. A survey with two periods needs neither.
        factors
            As in `transitions`.
        bins
            How many equal ranges of percentiles there are.
        prices, preserve_mean, occupation, residuals, entrants, freeze, simulations, seed, progress, workers
            As in `decompose`.
        client, survey
            As in `decompose`.

        Returns
        -------
        Estimates
            Its `values` are (chain, draw, flow, percentiles). The flows are "entry", "exit" and "net".
        """
        options = Options.among_arguments(locals(), self.seed_for(seed))
        study, record = self._study("Entries and exits", first, second, options, survey)
        if study.system.welfare is study.system.earners:
            raise SpecificationError("Entries by rank need a HouseholdModel: non-workers have no earnings to rank.")
        probe = Flows(_occupations(study), study.system.welfare, whole_number("bins", bins, 1))
        labels = {"flow": ["entry", "exit", "net"], "percentiles": _percentiles(bins)}
        return Estimates.from_draws(record, labelled(_switch(study, record, probe, factors), labels))

    def what_if(
        self,
        period: Hashable = None,
        statistics: Statistics = DEFAULT_STATISTICS,
        *,
        set_coefficients: Mapping[str, float] | None = None,
        scale_coefficients: Mapping[str, float] | None = None,
        set_covariates: Mapping[str, str | float | bool] | None = None,
        scale_covariates: Mapping[str, float] | None = None,
        entrants: Entrants = "observed",
        freeze: Lists | None = None,
        by: str | None = None,
        among: Among | None = None,
        income: IncomeChoice | None = None,
        positive_only: bool = False,
        imputed_shift: Shift = 0.0,
        simulations: int | None = None,
        seed: int | None = None,
        progress: bool = True,
        workers: int | None = None,
        client: Client | None = None,
        survey: Survey | None = None,
    ) -> Decomposition:
        """The change in one period's statistics if some coefficients or covariates were different.

        Parameters
        ----------
        period
            Its label. A survey with one period needs none.
        statistics
            As in `decompose`.
        set_coefficients, scale_coefficients
            New values, or factors, by coefficient: a term of the earnings equations ("educ", "sigma") or of one
            posterior variable ("occupation_1:female").
        set_covariates, scale_covariates
            New values, or factors, by column. A value is a number, a category or an expression.
        entrants, freeze, by, among, income, positive_only, imputed_shift, simulations, seed, progress, workers, client
            As in `decompose`.
        survey
            As in `decompose`.

        Returns
        -------
        Decomposition
            Its `effects` are (chain, draw, statistic, component), with the one component "what_if" and the total.
            Its `levels` hold the observed and the changed statistics.

        Examples
        --------
        >>> fit.what_if(2014, "gini", set_covariates={"educ": "maximum(educ, 9)"})  # doctest: +SKIP
        """
        options, wanted = Options.among_arguments(locals(), self.seed_for(seed)), resolve(statistics)
        values = table_of("set_coefficients", set_coefficients, finite_number, "{'female': 0}")
        scales = table_of("scale_coefficients", scale_coefficients, finite_number, "{'educ': 0.5}")
        columns = table_of("set_covariates", set_covariates, edits.covariate_value, "{'educ': 'maximum(educ, 9)'}")
        stretches = table_of("scale_covariates", scale_covariates, finite_number, "{'pension': 1.1}")
        if not any(changes := [values, scales, columns, stretches]):
            raise SpecificationError("Say what to change: set_ or scale_coefficients, or set_ or scale_covariates.")
        posterior = self.joint_posterior(survey)
        sample, code = posterior.system.sample, _one_period(posterior, period)
        record = self._derived(f"What if, in {sample.periods[code]}", options, changes=changes)
        outsiders = self._outsiders(posterior, wanted, options, record)
        study = Study(posterior, (code, code), dataclasses.replace(options, freeze={}), record, None, outsiders)
        edit = edits.coefficient_edit(study.system, code, values, scales)
        covariates = edits.CovariateEdit(study.system, columns, stretches)
        later = [
            p for p in study.experiment.processes if not (p.writes and p.writes.keys() <= covariates.writes.keys())
        ]
        study.use([covariates, *later], options.freeze)
        study.labels = ["observed", edits.WHAT_IF]
        path = Path([edits.WHAT_IF]).add_order([edits.WHAT_IF], 1)
        arrays = study.measure(wanted, path, [frozenset(), edit.factors | {edits.WHAT_IF}], edit)
        review([study], wanted)
        return Decomposition.from_draws(record, **arrays)

    def reform(
        self,
        rule: Rules,
        period: Hashable = None,
        statistics: Statistics = REFORM_STATISTICS,
        *,
        on_top: bool = False,
        by: str | None = None,
        positive_only: bool = False,
        imputed_shift: Shift = 0.0,
        seed: int | None = None,
        progress: bool = True,
        workers: int | None = None,
        client: Client | None = None,
        survey: Survey | None = None,
    ) -> Decomposition:
        """What other taxes and benefits would do in one period, with behaviour held fixed.

        Parameters
        ----------
        rule
            As in the model's `taxes`, in that period's money.
        period
            Its label. A survey with one period needs none.
        statistics
            As in `decompose`.
        on_top
            Add the rule to the period's own, instead of replacing them.
        by, positive_only, imputed_shift, seed, progress, workers, client, survey
            As in `decompose`.

        Returns
        -------
        Decomposition
            Its `effects` are (chain, draw, statistic, component), with the one component "reform" and the total.
            Three statistics are added: "cost", the net revenue lost for each person, and the shares of "winners" and
            "losers".

        Examples
        --------
        >>> fit.reform(bd.Benefit("1000 * total(age < 18)", per="household"), 2019, on_top=True)  # doctest: +SKIP
        """
        options, wanted = Options.among_arguments(locals(), self.seed_for(seed)), resolve(statistics)
        rules, posterior = rules_in("The reform", rule), self.joint_posterior(survey)
        system, code = cast(IncomeSystem, posterior.system), _one_period(posterior, period)
        label, taxing = system.sample.periods[code], system.taxing
        record = self._derived(f"Tax reform in {label}", options, rule=rules, on_top=true_or_false("on_top", on_top))
        record.notes.append("Behaviour is held fixed: nobody works, earns or claims differently under the reform.")
        own = taxation.observed_world(system, system.processes, code)
        levies = taxation.levies_of(rules, f"The reform of {label}", taxing.books, own, system.price_index, taxing.net)
        taxing = dataclasses.replace(taxing, reform=[*(taxing.levies[code] if on_top else ()), *levies])
        outsiders = self._outsiders(posterior, wanted, options, record)
        study = Study(posterior, (code, code), options, record, None, outsiders)
        study.use([*(process for process in system.processes if process is not system.taxing), taxing], {})
        study.welfare, study.labels = Disposable(taxing, "prices"), ["observed", REFORM]
        path = Path([REFORM]).add_order([REFORM], 1)
        arrays = study.measure(wanted, path, [frozenset(), frozenset(taxing.factors)], with_gains=True)
        review([study], wanted)
        return Decomposition.from_draws(record, **arrays)

    def tax_incidence(
        self,
        *,
        bins: int = 10,
        seed: int | None = None,
        progress: bool = True,
        workers: int | None = None,
        client: Client | None = None,
        survey: Survey | None = None,
    ) -> Estimates:
        """Mean taxes less benefits by rank of gross income in each period: by the rules, and as observed.

        Parameters
        ----------
        bins
            How many equal ranges of percentiles there are.
        seed, progress, workers, client, survey
            As in `decompose`.

        Returns
        -------
        Estimates
            Its `values` are (chain, draw, period, quantity, percentiles), per adult equivalent in a household model.
        """
        options, posterior = Options.among_arguments(locals(), self.seed_for(seed)), self.joint_posterior(survey)
        system, record = cast(IncomeSystem, posterior.system), self._derived("Incidence of taxes and benefits", options)
        if not system.has_taxes:
            raise SpecificationError("This model has no `taxes`. For observed ones, see Accounting.")
        probe, periods = Incidence(system.taxing, whole_number("bins", bins, 1)), system.sample.periods
        studies = [Study(posterior, (code, code), options, record) for code in range(len(periods))]
        draws = np.concatenate([study.simulate(probe, [frozenset()]).draws for study in studies], axis=2)
        labels: dict[str, Sequence[Hashable]] = {
            "period": periods,
            "quantity": probe.quantities,
            "percentiles": _percentiles(bins),
        }
        return Estimates.from_draws(record, labelled(draws, labels))


def _one_period(posterior: Posterior, period: Hashable) -> int:
    sample = posterior.system.sample
    if period is None and len(sample.periods) > 1:
        raise SpecificationError(f"Name the period to change, from {sample.periods}.")
    return 0 if period is None else sample.period_code(period)


def _percentiles(bins: int) -> list[str]:
    return [f"{low:.3g}-{high:.3g}" for low, high in itertools.pairwise(np.linspace(0, 100, bins + 1))]


def _occupations(study: Study) -> Occupations:
    if study.system.occupations is None:
        raise SpecificationError(
            "Nobody changes occupation in this model. It needs `occupation`, `selection` or `hours`."
        )
    return study.system.occupations


def _switch(study: Study, record: Record, probe: Probe, factors: str | Sequence[str] | None) -> Array:
    groups = {name: members for name, members in study.experiment.factor_groups.items() if name != "population"}
    choosing = [factor for p in study.system.processes if p.channel == "occupation" for factor in p.factors]
    usual = list(dict.fromkeys(choosing)) or [name for name in ("selection", "employment") if name in groups]
    record.options["factors"] = chosen = usual if factors is None else names_in("factors", factors)
    for name in chosen:
        one_of("factor", name, groups)
    return study.simulate(probe, [frozenset(switch for name in chosen for switch in groups[name])]).draws[:, :, 0]
