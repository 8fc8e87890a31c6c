"""The shape that every method has: a cheap description, `fit`, and a fit that can be saved."""

import dataclasses
from typing import Any, ClassVar, Generic, TypeVar

import pandas as pd
import xarray as xr

from bayesdecomp import compat
from bayesdecomp.equations.graph import named_model
from bayesdecomp.errors import SpecificationError, warn, whole_number
from bayesdecomp.inference import predictive
from bayesdecomp.inference.posterior import Posterior, System, sample_system
from bayesdecomp.inference.sampling import Settings, choose_seed
from bayesdecomp.methods import tables
from bayesdecomp.parallel import Runner
from bayesdecomp.results.fit import Fit
from bayesdecomp.results.labelling import labelled
from bayesdecomp.results.record import Record
from bayesdecomp.specification import Specification, to_data
from bayesdecomp.survey.sample import Sample
from bayesdecomp.survey.table import Survey

FitType = TypeVar("FitType", bound="EquationFit")


def record_of(model: Specification, sample: Sample, settings: Settings, problems: list[str], **more: Any) -> Record:
    """The record of a fit. Warns if it has not converged."""
    survey = sample.survey
    record = Record(
        title=f"{type(model).__name__} fitted to {len(sample):,} rows",
        model=to_data(model),
        survey=to_data({**survey._arguments(), "filters": survey.filters}),
        fingerprint=sample.fingerprint(),
        sample=sample.tally(),
        settings=dataclasses.asdict(settings),
        versions=compat.versions(),
        notes=list(sample.notes),
        problems=problems,
        **more,
    )
    if problems:
        warn([], record.alarm)
    return record


class EquationFit(Fit):
    """The fit of a model made of equations. `idata.posterior` holds the design-adjusted draws."""

    _rebuilt: Posterior | None = None

    def _posterior(self, survey: Survey | None = None) -> Posterior:
        """The draws with the data they belong to; rebuilt from the survey if this fit was loaded."""
        survey = self._survey(survey)
        if self._rebuilt is None:
            system, stored = self.model._prepare(survey), self._groups["unconstrained"]
            if system.labels != stored["parameter"].values.tolist():
                raise SpecificationError("The saved parameters are not those that this survey gives. Fit again.")
            uncertainty = self._record.settings["uncertainty"]
            self._rebuilt = Posterior(system, stored["raw"].values, uncertainty, stored["adjusted"].values)
        return self._rebuilt

    def _periods(self, posterior: Posterior, first: Any, second: Any) -> tuple[int, int]:
        """The codes of two periods. A survey with just two needs no names."""
        sample = posterior.system.sample
        if len(sample.periods) < 2:
            raise SpecificationError("There is one period only. Give Survey a `period` column to compare two.")
        if first is None and second is None and len(sample.periods) == 2:
            return 0, 1
        if first is None or second is None:
            raise SpecificationError(f"Name the two periods to compare, from {sample.periods}.")
        codes = sample.period_code(first), sample.period_code(second)
        if codes[0] == codes[1]:
            raise SpecificationError(f"Both periods are {first!r}. Name two different ones, from {sample.periods}.")
        return codes

    def _seed(self, seed: int | None) -> int:
        """By default the fit's own, so that results from one fit share their draws of the weights."""
        return choose_seed(self._record.settings["seed"] if seed is None else seed)

    def to_arviz(
        self,
        *,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
        prior_predictive: bool = False,
        draws: int | None = None,
        seed: int | None = None,
    ) -> Any:
        """ArviZ data for checking the model, with the observed outcomes and the groups asked for.

        Its posterior is the likelihood's own, before design adjustment, which is what `loo` assumes.
        `draws` keeps the first so many of each chain. The result holds the survey's outcomes.
        """
        posterior, seed = self._posterior(), self._seed(seed)
        system, raw = posterior.system, posterior.raw[:, : None if draws is None else whole_number("draws", draws, 1)]
        groups = {"posterior": tables.parameters(system, raw), "observed_data": predictive.observed_data(system)}
        if log_likelihood:
            groups["log_likelihood"] = predictive.log_likelihood(system, raw)
        if posterior_predictive:
            groups["posterior_predictive"] = predictive.predictive(system, raw, seed)
        if prior_predictive:
            groups |= _prior_groups(system, raw.shape[1], seed)
        return compat.inference_data(groups)


def _prior_groups(system: System, draws: int, seed: int) -> dict[str, xr.Dataset]:
    prior = predictive.prior_draws(system, whole_number("draws", draws, 1), seed)
    return {"prior": tables.parameters(system, prior), "prior_predictive": predictive.predictive(system, prior, seed)}


class EquationModel(Specification, Generic[FitType]):
    """A model whose likelihood is a set of equations. A subclass says how to prepare them."""

    _fit_type: ClassVar[type[EquationFit]] = EquationFit

    def _prepare(self, survey: Survey) -> System:
        """Check the survey and build the equations. Nothing compiles here."""
        raise NotImplementedError

    def _review(self, posterior: Posterior) -> None:
        """Add to the sample's notes what only the draws can show."""

    def build(self, survey: Survey) -> dict[str, Any]:
        """The `pymc.Model` of each equation, period and segment, by name."""
        return {equation.name: named_model(equation) for equation in self._prepare(survey).equations}

    def show_priors(self, survey: Survey) -> pd.DataFrame:
        """The priors that `fit` would use: defaults scaled to this survey, and any that were given."""
        return pd.DataFrame(tables.priors(self._prepare(survey)))

    def prior_predictive(self, survey: Survey, *, draws: int = 200, seed: int | None = None) -> Any:
        """ArviZ data with draws from the priors, outcomes simulated from them, and the observed ones."""
        system = self._prepare(survey)
        groups = _prior_groups(system, draws, choose_seed(seed))
        return compat.inference_data({**groups, "observed_data": predictive.observed_data(system)})

    def fit(
        self,
        survey: Survey,
        *,
        draws: int = 1000,
        chains: int = 2,
        tune: int = 100,
        target_accept: float = 0.8,
        seed: int | None = None,
        uncertainty: str = "design",
        progress: bool = True,
        workers: int | None = None,
        client: Any = None,
    ) -> FitType:
        """Sample every equation in every period with NUTS.

        Parameters
        ----------
        draws, tune
            Kept and warm-up draws, for each chain.
        uncertainty
            "design" for a sample: draws are adjusted to the survey's design, and its weights vary too.
            "parameters" for a census or register: only the model's parameters are uncertain.
        workers, client
            Local processes, or a Dask client, to spread the equations over. Neither changes the result.
        """
        settings = Settings(choose_seed(seed), draws, chains, tune, target_accept, uncertainty)
        system = self._prepare(survey)
        trace, problems = sample_system(system, settings, Runner(progress, workers, client))
        posterior = Posterior(system, trace.draws, uncertainty)
        self._review(posterior)
        return self._assemble(posterior, settings, problems, tables.sampler_statistics(system, trace))

    def _assemble(
        self, posterior: Posterior, settings: Settings, problems: list[str], statistics: xr.Dataset
    ) -> FitType:
        system = posterior.system
        stacked = {"raw": posterior.raw, "adjusted": posterior.draws}
        groups = {
            "posterior": tables.parameters(system, posterior.draws),
            "unadjusted_posterior": tables.parameters(system, posterior.raw),
            "sample_stats": statistics,
            "unconstrained": xr.Dataset({n: labelled(d, {"parameter": system.labels}) for n, d in stacked.items()}),
        }
        fit: Any = self._fit_type(
            groups, record_of(self, system.sample, settings, problems, priors=tables.priors(system))
        )
        fit.model, fit._attached, fit._rebuilt = self, system.sample.survey, posterior
        return fit
