"""Bias and coverage of each `Sorting` estimator on synthetic regions.

    python -m benchmarks.sorting_coverage [SURVEYS] [COMMUNITIES] [ESTIMATOR ...]

The truth is that of a very large region. All estimators are measured from communities' means (`centred=True`),
the only convention that the fixed-effects ones have.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import bayesdecomp as bd

REGIONS = [
    ("choice", 0.0),
    ("choice", 0.6),
    ("choice", -0.6),
    ("family_choice", 0.6),
    ("family_choice", -0.6),
    ("household", 0.6),
    ("school", 0.6),
]
ESTIMATORS = ["correlated", "indirect", "direct", "mixed", "two_way"]
PARTS = ["sorting", "household", "school"]


def estimates(frame, estimator, seed):
    proxies = ["parent_schooling", "wealth"] if estimator in ("direct", "mixed") else None
    model = bd.Sorting("score ~ age", ("household", "school"), "community", estimator=estimator, proxies=proxies)
    fit = model.fit(
        bd.Survey(frame, weight="weight"), draws=160, chains=1, tune=50, seed=seed, progress=False, workers=1
    )
    draws = fit.decompose(centred=True).effects.sel(statistic="variance", component=PARTS).values[0]
    return draws.mean(axis=0), *np.quantile(draws, [0.05, 0.95], axis=0), draws.std(axis=0)


def main(surveys=40, communities=150, estimators=ESTIMATORS):
    warnings.simplefilter("ignore", bd.AnalysisWarning)
    print(f"{surveys} surveys of {communities} communities in each region; 90% intervals")
    for place, (mechanism, sorting) in enumerate(REGIONS):
        options = {"mechanism": mechanism, "sorting": sorting}
        large = bd.datasets.synthetic_schools(20_000, **options).attrs["truth"][1]["centred"]
        truth = np.array([large[part] for part in PARTS])
        seeds = range(1 + place * surveys, 1 + (place + 1) * surveys)
        frames = {seed: bd.datasets.synthetic_schools(communities, seed=seed, **options) for seed in seeds}
        for estimator in estimators:
            start = time.process_time()
            found = [estimates(frame, estimator, seed) for seed, frame in frames.items()]
            mean, lower, upper, sd = np.moveaxis(found, 1, 0)
            columns = {
                "truth": truth,
                "bias": mean.mean(axis=0) - truth,
                "true_sd": mean.std(axis=0, ddof=1),
                "posterior_sd": sd.mean(axis=0),
                "coverage": ((lower <= truth) & (truth <= upper)).mean(axis=0),
            }
            print(f"\n{mechanism}, sorting {sorting}, {estimator}: {time.process_time() - start:.0f} s of CPU")
            print(pd.DataFrame(columns, PARTS).to_string(float_format="{:.4f}".format), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]), estimators=sys.argv[3:] or ESTIMATORS)
