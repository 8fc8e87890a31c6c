"""Oaxaca-Blinder and RIF on 40,347 US men, beside two bootstraps: python -m benchmarks.speed_gaps [REPLICATES]"""

import sys
import time
import warnings

import formulaic
import numpy as np
from statsmodels.stats.oaxaca import OaxacaBlinder

import bayesdecomp as bd
from benchmarks.us_wages import FORMULA, men

DRAWS = 1000
DECILES = np.arange(1, 10) / 10


def oaxaca(frame, workers):
    survey, options = bd.Survey(frame, "year", "weights"), {"progress": False, "workers": workers}
    return bd.OaxacaBlinder(FORMULA).fit(survey, draws=DRAWS // 2, seed=1, **options).decompose(**options)


def rif(frame, workers):
    survey, options = bd.Survey(frame, "year", "weights"), {"progress": False, "workers": workers}
    return bd.RIF(FORMULA).fit(survey, draws=DRAWS // 2, seed=1, **options).curves(**options)


def arrays(frame):
    outcome, design = (part.to_numpy(float) for part in formulaic.model_matrix(FORMULA, frame))
    return outcome[:, 0], design, (frame.year == frame.year.max()).to_numpy()


def statsmodels_bootstrap(frame, replicates):
    """It takes no weights."""
    outcome, design, late = arrays(frame)
    OaxacaBlinder(outcome, np.column_stack([design, late]), design.shape[1]).two_fold(std=True, n=replicates)


def rif_regression(outcome, design, weight):
    """All nine deciles in one solve of the normal equations."""
    weight = weight / weight.sum()
    *deciles, lower, upper = np.quantile(outcome, [*DECILES, 0.25, 0.75], weights=weight, method="inverted_cdf")
    deciles, sd = np.array(deciles)[:, None], np.sqrt(weight @ (outcome - weight @ outcome) ** 2)
    width = 0.9 * min(sd, (upper - lower) / 1.349) * len(outcome) ** -0.2
    density = np.exp(-0.5 * ((outcome - deciles) / width) ** 2) @ weight / (width * np.sqrt(2 * np.pi))
    rifs = deciles + (DECILES[:, None] - (outcome <= deciles)) / density[:, None]
    weighted = design.T * weight
    return np.linalg.solve(weighted @ design, weighted @ rifs.T), weight @ design


def numpy_bootstrap(frame, replicates):
    (outcome, design, late), weight = arrays(frame), frame.weights.to_numpy()
    generator, found = np.random.default_rng(1), []
    for _ in range(replicates):
        samples = (generator.choice(rows, len(rows)) for rows in (np.flatnonzero(~late), np.flatnonzero(late)))
        (early, before), (_, after) = (rif_regression(outcome[rows], design[rows], weight[rows]) for rows in samples)
        found.append((after - before) @ early)
    return np.array(found)


def timed(function, *arguments):
    start = time.perf_counter()
    value = function(*arguments)
    return time.perf_counter() - start, value


def main(replicates=DRAWS):
    frame = men()
    for ours, theirs in ((oaxaca, statsmodels_bootstrap), (rif, numpy_bootstrap)):
        baseline, draws = timed(theirs, frame, replicates)
        print(f"{theirs.__name__}, {replicates} replicates: {baseline:.1f} s")
        ours(frame, 1)
        for workers in (None, 1):
            seconds, result = timed(ours, frame, workers)
            ratio = baseline * DRAWS / replicates / seconds
            print(f"{ours.__name__}, workers={workers}: {seconds:.2f} s, {ratio:.1f} times faster (target 5)")
    ratios = result.effects.sel(component="composition").std(("chain", "draw")).values / draws.std(axis=0)
    print(f"RIF composition: posterior sd is {ratios.min():.2f} to {ratios.max():.2f} times the bootstrap's")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*map(int, sys.argv[1:]))
