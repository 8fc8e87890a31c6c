"""US men's wages against published decompositions: python -m benchmarks.us_wages"""

import time
import warnings

import numpy as np
import pandas as pd

import bayesdecomp as bd
from benchmarks.argentina import DATA

FORMULA = "log(wage) ~ union + education + experience + married + nonwhite"
PROPENSITY = "~ union * (education + experience) + education * experience"
STATISTICS = ["variance", "gini", "p90-p10", "p90-p50", "p50-p10"]
# Fortin, Lemieux and Firpo (2011), Tables 5A and 5D.
CHANGE = [0.0617, 0.0112, 0.1091, 0.1827, -0.0736]
REWEIGHTED = [0.0208, -0.0020, 0.0756, 0.0191, 0.0565]
BY_RIF = [0.0151, -0.0038, 0.0617, 0.0294, 0.0323]


def men(full=False, folder=DATA):
    names = ["men8305_full_1983", "men8305_full_2003"] if full else ["men8305"]
    return pd.concat([pd.read_csv(folder / f"{name}.csv.gz") for name in names], ignore_index=True)


def compare(title, result, component, published):
    table = result.summary().query("component == @component").set_index("statistic")[["mean", "sd"]]
    table.insert(0, "estimate", result.estimate.sel(component=component))
    table.insert(0, "published", published)
    table["sds_away"] = np.abs(table["mean"] - published) / table["sd"]
    print(f"\n{title}\n{table.round(5)}")


def main():
    survey, start = bd.Survey(men(full=True), "year", "weights"), time.process_time()
    settings = {"draws": 200, "seed": 1, "progress": False, "workers": 1}
    quiet = {"statistics": STATISTICS, "progress": False, "workers": 1}
    formula = "log(wage) ~ union + education + experience"
    result = bd.Reweighting(formula, propensity=PROPENSITY).fit(survey, **settings).decompose(**quiet)
    compare("Change", result, "total", CHANGE)
    compare("Composition, by reweighting", result, "composition", REWEIGHTED)
    print(*result.notes, f"{time.process_time() - start:.0f} CPU-seconds so far", sep="\n")
    result = bd.RIF(formula, statistics="variance").fit(survey, **settings).decompose(**quiet)
    compare("Composition, by RIF regression", result, "composition", BY_RIF)
    print(f"{time.process_time() - start:.0f} CPU-seconds in all")


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.AnalysisWarning)
    main()
