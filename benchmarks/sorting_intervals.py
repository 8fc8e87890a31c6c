"""Bias and coverage of `Sorting` on synthetic networks of workers and firms, with heteroskedastic errors.

    python -m benchmarks.sorting_intervals ESTIMATOR [NETWORKS] [FIRMS] [YEARS] [UNRELATED]

Each network is drawn anew, and its truth is that of the rows used. Workers move among firms of a kind; with UNRELATED
at 1, the same moves and errors get new effects, which are unrelated to who moves where.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import bayesdecomp as bd
from bayesdecomp.datasets.workers import SLOPE, synthetic_workers
from bayesdecomp.inference.mode import find_mode
from bayesdecomp.inference.sampling import Settings
from bayesdecomp.methods.matching.sorting import checking
from bayesdecomp.methods.matching.sorting.estimation import Estimation
from bayesdecomp.methods.matching.sorting.fit import component_labels
from benchmarks.sorting_firms import SIDES, truth_of

DRAWS = 100


def unrelated(frame, seed):
    """Sorting is about as strong as before: a worker's effect follows the kinds of that worker's firms."""
    generator = np.random.default_rng(seed)
    kind, pay = generator.standard_normal((2, frame.firm.max() + 1))[:, frame.firm]
    own = generator.standard_normal(frame.worker.max() + 1)[frame.worker]
    worker = 0.3 * (0.7 * frame.assign(kind=kind).groupby("worker").kind.transform("mean") + 0.76 * own)
    firm = 0.15 * (0.5 * kind + 0.75**0.5 * pay)
    change = worker + firm - frame.worker_effect - frame.firm_effect
    wage = frame.log_wage + change * (1 + 2 * SLOPE)
    return frame.assign(worker_effect=worker, firm_effect=firm, training=frame.training + 2 * change, log_wage=wage)


def one(model, frame, seed):
    """The parameters are drawn from the normal at their mode, since the sampler is not in question."""
    study, raw = model.prepare(bd.Survey(frame)), []
    for likelihood in study.likelihoods:
        mode = find_mode(likelihood, likelihood.start, likelihood.rough_root)
        raw.append(mode.centre + np.random.default_rng(seed).normal(size=(1, DRAWS, len(mode.centre))) @ mode.root.T)
    estimation = Estimation(study, raw, Settings(seed, DRAWS, 1))
    values = estimation.variances()[0, :, 0, 0, 0, 0]
    checking.review(estimation)
    draws = pd.DataFrame({name: values[:, place] for place, name in component_labels(model).items()})
    truth = pd.Series(truth_of(frame.iloc[study.cells[0].rows]))
    draws = draws[truth.index]
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=0, method="weibull")
    covered = (lower <= truth) & (truth <= upper)
    table = pd.DataFrame({"truth": truth, "error": draws.mean() - truth, "sd": draws.std(), "coverage": covered})
    return table.assign(noted=any("too narrow" in note for note in study.sample.notes))


def main(estimator, networks=200, firms=200, years=3, is_unrelated=0):
    warnings.simplefilter("ignore", bd.AnalysisWarning)
    model = bd.Sorting("log_wage ~ training", SIDES, estimator=estimator)
    frames = (synthetic_workers(firms, years=years, seed=n) for n in range(networks))
    found = pd.concat(one(model, unrelated(frame, n) if is_unrelated else frame, n) for n, frame in enumerate(frames))
    groups = found.groupby(level=0, sort=False)
    table = groups.mean().rename(columns={"error": "bias"}).assign(true_sd=groups["error"].std())
    print(f"{estimator}: {networks} networks of {firms} firms over {years} years; 90% intervals")
    print(table.to_string(float_format="{:.5f}".format))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
