"""Bias, coverage and efficiency of `MatchOutput` on synthetic couples.

    python -m benchmarks.match_coverage [SURVEYS] [MATCHES]

Figures are over the nine cells. `bound` is the standard error of the efficient influence function.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import bayesdecomp as bd

CASES = {
    "discrete proxies": ({}, {}),
    "discrete, not pooled": ({}, {"pooled": False}),
    "continuous proxies": ({"continuous": True}, {}),
}


def one(frame, options, seed):
    model = bd.MatchOutput("child", ("mother", "father"), ("mother_background", "father_background"), **options)
    fit = model.fit(
        bd.Survey(frame, weight="weight"), draws=200, chains=1, tune=50, seed=seed, progress=False, workers=1
    )
    truth, check = np.ravel(frame.attrs["truth"]["match_function"]), fit.efficiency()
    lower, upper = np.quantile(fit.match_function.values[0].reshape(-1, len(truth)), [0.05, 0.95], axis=0)
    errors = [check[name] - truth for name in ("mean", "cell_mean", "estimate")]
    return *errors, check["sd"], check["standard_error"], (lower <= truth) & (truth <= upper)


def main(surveys=50, matches=3000):
    warnings.simplefilter("ignore", bd.AnalysisWarning)
    rows = {}
    for name, (data, options) in CASES.items():
        found = [one(bd.datasets.synthetic_matches(matches, seed=n, **data), options, n) for n in range(surveys)]
        error, raw_error, plain_error, sd, bound, covered = np.moveaxis(np.array(found, float), 1, 0)
        rows[name] = {
            "largest bias of cell means": np.abs(raw_error.mean(axis=0)).max(),
            "largest bias": np.abs(error.mean(axis=0)).max(),
            "coverage of 90% intervals": covered.mean(),
            "posterior sd / true sd": np.mean(sd.mean(axis=0) / error.std(axis=0, ddof=1)),
            "posterior sd / bound": np.mean(sd.mean(axis=0) / np.nanmean(bound, axis=0)),
            "bound / true sd of estimator (17)": np.mean(
                np.nanmean(bound, axis=0) / np.nanstd(plain_error, axis=0, ddof=1)
            ),
        }
    print(f"{surveys} surveys of {matches} matches")
    print(pd.DataFrame(rows).to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
