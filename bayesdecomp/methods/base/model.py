"""The shape that every method has: a cheap description, `fit`, and a fit with a record."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Literal

import pandas as pd
import xarray as xr
from typing_extensions import TypeVar

from bayesdecomp.errors import Checked, SpecificationError, alert, merged_warnings
from bayesdecomp.inference.diagnostics import with_shown_draws
from bayesdecomp.inference.samplers.choice import SAMPLERS, require_installed
from bayesdecomp.inference.sampling import Settings, choose_seed
from bayesdecomp.methods.base.plausible import LEAST_DRAWS, PlausibleFit, fit_each, prepare_each
from bayesdecomp.results.fit import Fit
from bayesdecomp.results.record import Columns, Record
from bayesdecomp.runtime import compat
from bayesdecomp.runtime.parallel import Client, Runner, single_threaded_blas
from bayesdecomp.runtime.progress import announcing_compilation
from bayesdecomp.specification import Specification, to_data
from bayesdecomp.survey.sample import Sample
from bayesdecomp.survey.table import Survey

if TYPE_CHECKING:
    import pymc

FitType = TypeVar("FitType", bound=Fit)
Prepared = TypeVar("Prepared", default=Any)


class Model(Specification, Checked, Generic[FitType, Prepared]):
    """A subclass says how to prepare a survey, and how to fit what it has prepared."""

    fit_type: ClassVar[type[Fit]]
    #: Where this model's defaults for the sampler differ from those of `Settings`.
    _sampling: ClassVar[Mapping[str, float]] = {}
    _least_draws: ClassVar[int] = LEAST_DRAWS  # for each plausible value
    #: True if its results' `statistics` are not the inequality measures.
    own_statistics: ClassVar[bool] = False
    one_period_is_enough: ClassVar[bool] = False

    def prepare(self, survey: Survey) -> Prepared:
        """Check the survey and set up the likelihood. Nothing compiles here.

        Parameters
        ----------
        survey : Survey
            The data, with their periods and design.

        Returns
        -------
        object
            What this kind of model samples from.
        """
        raise NotImplementedError

    def _priors(self, prepared: Prepared) -> Columns:
        raise NotImplementedError

    def _fit_one(self, survey: Survey, settings: Settings, runner: Runner) -> FitType:
        raise NotImplementedError

    def _sampling_defaults(self) -> Mapping[str, float]:
        return self._sampling

    def check_result(self, prepared: Prepared, method: str, keywords: Mapping[str, Any]) -> None:
        """Refuse, before sampling, what a specification file asks of the fit and cannot have."""

    def build(self, survey: Survey) -> dict[str, "pymc.Model"]:
        """The PyMC models that `fit` samples from.

        Parameters
        ----------
        survey : Survey
            The data, with their periods and design.

        Returns
        -------
        dict of str to pymc.Model
            One for each part that is sampled on its own, such as an equation in one period and segment.
        """
        raise NotImplementedError

    def show_priors(self, survey: Survey) -> pd.DataFrame:
        """The priors that `fit` would use: defaults scaled to this survey, and any that were given.

        Parameters
        ----------
        survey : Survey
            The data, with their periods and design.

        Returns
        -------
        DataFrame
            One row for each parameter.
        """
        return pd.DataFrame(self._priors(prepare_each(self.prepare, require_survey(survey))[0]))

    def fit(
        self,
        survey: Survey,
        *,
        draws: int | None = None,
        chains: int | None = None,
        tune: int | None = None,
        target_accept: float | None = None,
        sampler: Literal["nutpie", "pymc", "numpyro"] = "nutpie",
        sampler_options: Mapping[str, float] | None = None,
        seed: int | None = None,
        uncertainty: Literal["design", "parameters"] = "design",
        progress: bool = True,
        workers: int | None = None,
        client: Client | None = None,
    ) -> FitType:
        """Draw from the posterior, with NUTS unless the model needs no sampler.

        Parameters
        ----------
        survey : Survey
            The data, with their periods and design.
        draws, chains : int, optional
            Kept draws in each chain, and chains. By default 1,000 in each of 2; mixtures run 4, and `ChooSiow`
            keeps 500.
        tune : int, optional
            Warm-up draws in each chain. By default from 100 to 300, to suit the model.
        target_accept : float, optional
            NUTS's target. By default from 0.8 to 0.9, to suit the model.
        sampler : {"nutpie", "pymc", "numpyro"}
            Whose NUTS to run. All draw from the same posterior; "numpyro" must be installed.
        sampler_options : dict, optional
            For "nutpie": `maxdepth`, `max_energy_error`, `low_rank`. For "pymc": `max_treedepth`, `Emax`,
            `step_scale`. For "numpyro": `max_tree_depth`, `step_size`, `dense_mass`.
        seed : int, optional
            By default a fresh one, which the fit records.
        uncertainty : {"design", "parameters"}
            "design" for a sample: draws are adjusted to the survey's design, and its weights vary too.
            "parameters" for a census or register: only the model's parameters are uncertain.
        progress : bool
            Whether to show progress bars.
        workers : int, optional
            Local processes to spread the work over. The result does not depend on them.
        client : distributed.Client, optional
            A Dask client to use in their place.

        Returns
        -------
        Fit
            This model's own kind of fit, with draws of dimensions (chain, draw, ...).

        Examples
        --------
        >>> survey = bd.Survey(bd.datasets.cps(), period="year")
        >>> fit = bd.EarningsModel("log(wage) ~ educ").fit(survey, draws=500, seed=1)
        """
        require_survey(survey)
        given: dict[str, object] = {"draws": draws, "chains": chains, "tune": tune, "target_accept": target_accept}
        given |= {"sampler_options": sampler_options}
        chosen: dict[str, Any] = {
            **self._sampling_defaults(),
            **{k: value for k, value in given.items() if value is not None},
        }
        settings = Settings(choose_seed(seed), uncertainty=uncertainty, sampler=sampler, **chosen)
        require_installed(sampler)
        runner = Runner(progress, workers, client)

        def fit_one(survey: Survey, settings: Settings) -> Any:
            fit = self._fit_one(survey, settings, runner)
            if settings.sampler != Settings.sampler or settings.sampler_options:
                _require_sampled(type(self).__name__, fit)
            fit.record = dataclasses.replace(fit.record, judge_results=True)
            return fit

        with single_threaded_blas(), merged_warnings(), compat.outside_any_model(), announcing_compilation(progress):
            if issubclass(self.fit_type, PlausibleFit):
                fit = fit_each(fit_one, survey, settings, self._least_draws)
            else:
                fit = fit_one(survey, settings)
            # In place, because the fits to each plausible value share this list.
            fit.record.problems[:] = with_shown_draws(fit.record.problems, fit.groups["posterior"])
        if not fit.converged:
            alert(fit.record.alarm)
        return fit


def _require_sampled(name: str, fit: Fit) -> None:
    """A record must not name a sampler that never ran. Fits that need none are quick, so this can come after."""
    statistics = fit.groups.get("sample_stats", xr.Dataset())
    steps = [values for key, values in statistics.items() if str(key).endswith("n_steps")]
    if "diverging" not in statistics or (steps and not any(values.any() for values in steps)):
        raise SpecificationError(
            f"This {name} runs no sampler: its draws are made directly, or were imported. Leave out `sampler` and "
            "`sampler_options`."
        )


def require_survey(survey: Survey) -> Survey:
    if not isinstance(survey, Survey):
        table = "table" if isinstance(survey, pd.DataFrame) else "bd.read(path)"
        raise SpecificationError(
            f"Expected a Survey, not {type(survey).__name__}. Make one that names the period and the design, as "
            f'in bd.Survey({table}, period="year", weight="weight").'
        )
    return survey


def record_of(
    model: Specification,
    sample: Sample,
    settings: Settings,
    problems: list[str],
    *,
    priors: Columns | None = None,
    options: Mapping[str, object] | None = None,
    unit: str = "",
) -> Record:
    """The record of a fit. `problems` are the sampler's; `Model.fit` adds those of the draws that are shown."""
    survey = sample.survey
    return Record(
        title=f"{type(model).__name__} fitted to {len(sample):,} rows",
        model=to_data(model),
        survey=to_data({**survey.arguments(), "filters": survey.filters}),
        fingerprint=sample.fingerprint(),
        sample=sample.tally(),
        priors=priors or {},
        settings=dataclasses.asdict(settings),
        options=dict(options or {}),
        versions=compat.versions(*SAMPLERS[settings.sampler].needs),
        notes=list(sample.notes),
        problems=problems,
        unit=unit,
    )
