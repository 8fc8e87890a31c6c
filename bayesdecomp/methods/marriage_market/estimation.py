"""NUTS draws for each period, and their adjustment to the survey's design."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayesdecomp.arrays import Array, stream
from bayesdecomp.errors import DataError, warn
from bayesdecomp.inference.adjustment import Adjustment, Information, curvature_root
from bayesdecomp.inference.mode import Mode, find_mode
from bayesdecomp.inference.posterior import FEW_DEGREES_OF_FREEDOM
from bayesdecomp.inference.sampling import Settings, Trace, sample
from bayesdecomp.methods.marriage_market import likelihood
from bayesdecomp.methods.marriage_market.density import Density
from bayesdecomp.methods.marriage_market.parameters import Parameters
from bayesdecomp.methods.marriage_market.totals import Period, Table
from bayesdecomp.parallel import Runner, single_threaded_blas
from bayesdecomp.survey.design import Design

DIFFERENCE = 1e-4


@dataclass(frozen=True)
class Problem:
    """One period's parameters and totals: all that a worker needs."""

    parameters: Parameters
    totals: dict[str, Array]

    def density(self) -> Density:
        return Density(self.parameters, self.totals)

    def mode(self) -> Mode:
        density, prior = self.density(), self.parameters
        if not np.isfinite(density(prior.mean)[0]):
            raise DataError(
                "The model of time use is undefined at its starting values: some couples have no resources or make "
                "no home good. Lower household_cost or quality_sd, or merge the lowest wages with `bins`."
            )
        return find_mode(density, prior.mean, np.diag(prior.sd) / 30)


def problems_of(table: Table) -> list[Problem]:
    return [
        Problem(Parameters(table.model, table.types, period), likelihood.shaped(period.totals(), *table.sizes[:2]))
        for period in table.periods
    ]


@dataclass(frozen=True)
class _SamplePeriod:
    problems: list[Problem]
    settings: Settings

    def __call__(self, period: int) -> tuple[Trace, Array]:
        problem, generator = self.problems[period], stream(self.settings.seed, "nuts", period)
        with np.errstate(all="ignore"):
            mode = problem.mode()
            return sample(problem.density(), mode, self.settings, generator), mode.root


def _information(problem: Problem, period: Period, design: Design, draws: Array, rough: Array) -> Information:
    """A row's score is its terms' slopes, so units' totals times one Jacobian give all the scores."""
    root, mean = curvature_root(problem.density(), draws, rough), draws.mean(axis=(0, 1))

    def terms(point: Array) -> Array:
        found = likelihood.terms(point, problem.parameters.inputs)
        return np.concatenate([found[name].ravel() for name in period.terms])

    slopes = np.array([terms(mean + step) - terms(mean - step) for step in DIFFERENCE * root.T]) / (2 * DIFFERENCE)
    by_unit = design.sum_by_unit(period.rows, sparse.hstack(list(period.terms.values()), format="csr"))
    return Information(root, by_unit @ np.linalg.solve(root.T, slopes).T, np.diag(problem.parameters.sd**-2.0))


def estimate(table: Table, problems: list[Problem], settings: Settings, runner: Runner) -> tuple[list[Trace], Array]:
    """Each period's trace, and the adjusted draws (chain, draw, period, parameter)."""
    if runner.client is None:
        import nutpie  # noqa: F401

        problems[0].density()(problems[0].parameters.mean)  # so that workers inherit compiled code
    traces, roots = zip(*runner.map(_SamplePeriod(problems, settings), range(len(problems)), "Sampling"), strict=True)
    draws, designs = np.stack([trace.draws for trace in traces], axis=2), table.sample.designs
    for design in dict.fromkeys(designs if settings.uncertainty == "design" else []):
        shared = [period for period, own in enumerate(designs) if own is design]
        stacked = draws[:, :, shared].reshape(*draws.shape[:2], -1)
        with single_threaded_blas():
            parts = [_information(problems[k], table.periods[k], design, traces[k].draws, roots[k]) for k in shared]
            adjusted = Adjustment(design, parts, stacked.mean(axis=(0, 1))).adjust(stacked)
        draws[:, :, shared] = adjusted.reshape(*draws.shape[:2], len(shared), -1)
        if design.degrees_of_freedom < FEW_DEGREES_OF_FREEDOM:
            warn(
                table.sample.notes,
                f"The design leaves {design.degrees_of_freedom} degrees of freedom (clusters less strata, or "
                "replicates). Its variance is itself uncertain, so intervals are somewhat too narrow.",
            )
    return list(traces), draws
