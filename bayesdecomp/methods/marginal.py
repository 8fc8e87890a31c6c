"""What the models with integrated-out effects share: `fit`, `build` and `show_priors`."""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, TypeVar

import pandas as pd

from bayesdecomp.equations.marginal import MarginalLikelihood
from bayesdecomp.errors import one_of
from bayesdecomp.inference.sampling import Settings, choose_seed
from bayesdecomp.methods.plausible import PlausibleFit, fit_each, prepare_each
from bayesdecomp.parallel import Runner, single_threaded_blas
from bayesdecomp.specification import Specification, as_list
from bayesdecomp.survey.table import Survey

FitType = TypeVar("FitType", bound=PlausibleFit)


def priors_of(likelihoods: Sequence[MarginalLikelihood]) -> dict[str, list[Any]]:
    table: dict[str, list[Any]] = {}
    for likelihood in likelihoods:
        for name, column in likelihood.priors().items():
            table.setdefault(name, []).extend(column)
    return table


class MarginalModel(Specification, Generic[FitType]):
    """A subclass prepares an object with `likelihoods`, and fits it."""

    _fit_type: ClassVar[type[PlausibleFit]]
    #: The names that its results' `statistics` take, in place of the inequality measures.
    _own_statistics: ClassVar[tuple[str, ...]]

    def _prepare(self, survey: Survey) -> Any:
        """Check the survey and set up the likelihoods. Nothing compiles here."""
        raise NotImplementedError

    def _fit_one(self, survey: Survey, settings: Settings, runner: Runner) -> FitType:
        raise NotImplementedError

    def _check_result(self, prepared: Any, method: str, keywords: dict[str, Any]) -> None:
        """What the command line can refuse before sampling."""
        for name in as_list(keywords.get("statistics")):
            one_of("statistic", name, self._own_statistics)

    def build(self, survey: Survey) -> dict[str, Any]:
        """The `pymc.Model` of each period and segment (and plausible value), by name."""
        studies = prepare_each(self._prepare, survey)
        return {
            likelihood.name + f", plausible value {value}" * (len(studies) > 1): likelihood.named_model()
            for value, study in enumerate(studies, 1)
            for likelihood in study.likelihoods
        }

    def show_priors(self, survey: Survey) -> pd.DataFrame:
        """The priors that `fit` would use, scaled to this survey."""
        return pd.DataFrame(priors_of(prepare_each(self._prepare, survey)[0].likelihoods))

    def fit(
        self,
        survey: Survey,
        *,
        draws: int = 1000,
        chains: int = 2,
        tune: int = 150,
        target_accept: float = 0.85,
        seed: int | None = None,
        uncertainty: str = "design",
        progress: bool = True,
        workers: int | None = None,
        client: Any = None,
    ) -> FitType:
        """Sample each period with NUTS.

        Parameters
        ----------
        draws, tune
            Kept and warm-up draws, for each chain.
        uncertainty
            "design" for a sample: draws are adjusted to the survey's design, and its weights vary too.
            "parameters" for a census or register: only the model's parameters are uncertain.
        workers, client
            Local processes, or a Dask client, to spread periods and segments over. Neither changes the result.
        """
        settings = Settings(choose_seed(seed), draws, chains, tune, target_accept, uncertainty)
        fit_one = functools.partial(self._fit_one, runner=Runner(progress, workers, client))
        with single_threaded_blas():
            return fit_each(fit_one, survey, settings)
