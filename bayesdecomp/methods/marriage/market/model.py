"""`MarriageMarket`: the description that users write."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from bayesdecomp.errors import one_of
from bayesdecomp.inference.diagnostics import verdict
from bayesdecomp.inference.sampling import Settings
from bayesdecomp.methods.base.model import Model, record_of
from bayesdecomp.methods.marriage.market import estimation, likelihood, posterior, rows
from bayesdecomp.methods.marriage.market.description import MarketDescription
from bayesdecomp.methods.marriage.market.experiments import Reader
from bayesdecomp.methods.marriage.market.fit import MarriageMarketFit, quantities, read_scenarios
from bayesdecomp.methods.marriage.market.totals import Table
from bayesdecomp.runtime.parallel import Runner
from bayesdecomp.survey.replicates import Replicates
from bayesdecomp.survey.table import EagerFrame, LazyFrame, Survey

if TYPE_CHECKING:
    import pymc

Prepared = tuple[Table, list[estimation.Problem]]


@dataclass(frozen=True)
class MarriageMarket(MarketDescription, Model[MarriageMarketFit["MarriageMarket"], Prepared]):
    """Search, Nash bargaining and divorce in a steady state (Goussé, 2014, chapters 1 and 2).

    The survey has one row a household; `survey` makes it from tables of singles and couples. A trait
    `wage` is read from the columns `man_wage` and `woman_wage`, and so are hours.

    Parameters
    ----------
    traits
        One or two numeric traits, whose grid gives the types; or two to four with `index`.
    bins
        For every trait, or by trait: a number of equal groups, or cut points. The default is 8 groups for
        one trait, 4 each for two, and 3 each for an index.
    index
        People sort on a weighted sum of the standardised traits, with positive weights estimated for each
        sex. Write "-bmi" for a trait that counts against.
    status
        The column that says whether a row is a "single_man", a "single_woman" or a "couple".
    spells
        Each column of spell lengths, with its column that is 1 if the spell is censored.
    new_partner
        The prefix of the columns, such as `partner_wage`, that describe whom a single went on to marry.
    hours, housework
        Give both for the model of time use. The first trait is then the wage, in constant prices.
    endowment, household_cost
        The time there is, and a couple's fixed cost, per the period in which hours are counted.
    acceptance
        A prior 90% interval for the chance that the types of a typical couple marry when they meet.
    discount_rate
        Per unit of the spells. Assumed: 0.05, or 0.03 with time use.
    bargaining_weight, quality_sd
        The man's weight and the spread of match quality. Assumed to be 0.5 and 1 without time use;
        estimated with it, unless given.
    single_utility
        Without time use, the flow of utility of being single.
    interactions
        How many smooth functions of each sex's type may interact in the sorting of couples.

    Examples
    --------
    >>> model = bd.MarriageMarket("wage", bins=6)
    >>> fit = model.fit(model.survey(singles, couples, period="year"))
    >>> fit.decompose(statistics="correlation")
    """

    fit_type = MarriageMarketFit
    _sampling: ClassVar[Mapping[str, Any]] = {"tune": 200, "target_accept": 0.9}
    own_statistics = True

    def survey(
        self,
        singles: pd.DataFrame | EagerFrame | LazyFrame,
        couples: pd.DataFrame | EagerFrame | LazyFrame,
        *,
        female: str = "female",
        period: str | None = None,
        weight: str | None = None,
        household: str | None = None,
        cluster: str | None = None,
        stratum: str | None = None,
        replicates: Replicates | Mapping[Any, Replicates] | None = None,
        linked: bool = False,
        plausible_values: Mapping[str, str | Sequence[str]] | None = None,
        periods: Sequence[Hashable] | None = None,
        fpc: str | float | None = None,
        implicate: str | None = None,
    ) -> Survey:
        """A `Survey` from two ordinary tables.

        Parameters
        ----------
        singles, couples
            Singles have columns such as `wage`; couples have `man_wage` and `woman_wage`. Other columns, such as
            those of the design, have the same name in both.
        female
            The singles' column that is 1 for women and 0 for men.
        period, weight, household, cluster, stratum, replicates, linked, plausible_values, periods, fpc, implicate
            As in `Survey`.

        Returns
        -------
        Survey
            One row a household.
        """
        frame = rows.singles_and_couples(singles, couples, female, self.status)
        return Survey(
            frame,
            period,
            weight,
            household,
            cluster,
            stratum,
            replicates=replicates,
            linked=linked,
            plausible_values=plausible_values,
            periods=periods,
            fpc=fpc,
            implicate=implicate,
        )

    def prepare(self, survey: Survey) -> Prepared:
        """Check the survey and total it. Nothing compiles here."""
        table = Table(self, survey)
        return table, estimation.problems_of(table)

    def check_result(self, prepared: Prepared, method: str, keywords: Mapping[str, Any]) -> None:
        """Refuse a specification file's bad request before sampling."""
        if method == "counterfactuals":
            read_scenarios(keywords.get("scenarios"), self)
        if method in ("counterfactuals", "decompose", "outcomes"):
            Reader.of(self, keywords.get("statistics"), keywords.get("measure", "consumption"))
        if method == "surface" and "quantity" in keywords:
            one_of("quantity", keywords["quantity"], quantities(self))

    def build(self, survey: Survey) -> dict[str, "pymc.Model"]:
        """The model's PyMC graphs, of the whole likelihood.

        `fit` takes rates and tastes from these, and the numbers of singles and couples from the counts' part alone.
        It also corrects acceptance and the spread of quality for noise in those numbers, which the graphs do not.
        With time use, their first and second derivatives are exact, but not higher ones.

        Parameters
        ----------
        survey
            The data, as for `fit`.

        Returns
        -------
        dict of pymc.Model
            One for each period, by its label.
        """
        table, problems = self.prepare(survey)
        pairs = zip(table.sample.periods, problems, strict=True)
        return {str(period): likelihood.named_model(problem.parameters, problem.totals) for period, problem in pairs}

    def _priors(self, prepared: Prepared) -> dict[str, list[Any]]:
        return posterior.priors(*prepared)

    def _fit_one(self, survey: Survey, settings: Settings, runner: Runner) -> MarriageMarketFit["MarriageMarket"]:
        table, problems = self.prepare(survey)
        traces, adjusted = estimation.estimate(table, problems, settings, runner)
        groups = posterior.groups(table, problems, traces, adjusted, settings.seed)
        raw, diverging = groups["unconstrained"]["raw"], groups["sample_stats"]["period_diverging"].values
        troubles = verdict(raw.values, raw["parameter"].values.tolist(), diverging)
        assumed = ", ".join(f"{name} = {value:g}" for name, value in self.assumed.items())
        table.sample.notes.append(f"Assumed, not estimated: {assumed}.")
        options = {"types": [dataclasses.asdict(kinds) for kinds in table.types]}
        priors = posterior.priors(table, problems)
        fit: MarriageMarketFit[MarriageMarket] = MarriageMarketFit(
            groups, record_of(self, table.sample, settings, troubles, priors=priors, options=options)
        )
        fit.attached_survey = survey
        fit.review()
        return fit
