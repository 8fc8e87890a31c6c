"""Coverage of the earnings and household models: python -m benchmarks.coverage_income MODEL [DESIGN...]"""

import argparse
import itertools
from functools import partial

import numpy as np
import pandas as pd

import bayesdecomp as bd
from bayesdecomp.measures.names import resolve
from benchmarks import coverage

DRAWS = 200
SIMULATED = 100  # draws, where each is simulated several times
DESIGNS = {
    "simple": {"size": 1000},
    "clustered": {"size": 2000, "clustered": True},
    "heavy": {"size": 1000, "heavy_tails": True},
    "small": {"size": 300},
    "few": {"size": 1000, "clustered": True, "clusters": 24},
}


def statistics(line):
    return {"gini": "gini", "theil": "theil", "p90/p10": "p90/p10", "headcount": bd.fgt(0, line=line)}


def household_model():
    terms = "educ + age + I(age**2) + female"
    return bd.HouseholdModel(
        occupation=[
            bd.Choice(f"status ~ {terms}", base="none", where="is_head"),
            bd.Choice(f"status ~ {terms} + head(status)", base="none", where="not is_head and age >= 15"),
        ],
        earnings={state: bd.Earnings(f"log(earnings) ~ {terms}") for state in ("wage", "self")},
        head="is_head",
        other_income="other",
    )


def households(seed, size, clusters=None, **design):
    frame = bd.datasets.synthetic_households(size, seed=seed, cluster_size=size // (clusters or size // 10), **design)
    columns = {"cluster": "cluster", "stratum": "region"} if design.get("clustered") else {}
    survey = bd.Survey(frame, "year", "weight", "hh", **columns)
    fit = household_model().fit(survey, draws=SIMULATED, chains=1, seed=seed, progress=False, workers=1)
    return fit.decompose(statistics=statistics(0.25), progress=False, workers=1).effects


def household_truth(heavy_tails=False, **_):
    effects = bd.datasets.synthetic_household_effects(statistics(0.25), heavy_tails=heavy_tails, households=1_500_000)
    return effects.rename_axis(index="component", columns="statistic").stack()


RETURNS, SPREADS = np.array([[0.0, 0.10, 0.10, -0.25], [0.1, 0.07, 0.12, -0.15]]), (0.55, 0.45)


def workers(generator, period, count, cluster_size, heavy_tails):
    cluster = np.arange(count) // cluster_size
    shared = generator.standard_normal((2, cluster[-1] + 1))[:, cluster]
    educ = generator.normal(1.5 * period + 0.8 * (cluster % 4 - 1.5) + shared[0], 3 - 0.5 * period)
    decades, female = generator.uniform(-2, 2, count), generator.random(count) < 0.35 + 0.1 * period
    luck = np.sqrt(0.1) * shared[1] + np.sqrt(0.9) * generator.standard_normal(count)
    if heavy_tails:
        luck *= np.sqrt((1 + 0.3 * decades) * np.where(generator.random(count) < 0.1, 4, 1) / 1.3)
    return cluster, np.column_stack([np.ones(count), educ, decades, female]), luck


def earnings(seed, size, clusters=None, clustered=False, heavy_tails=False):
    frames, generator = [], np.random.default_rng(seed)
    for period in (0, 1):
        listed, per_cluster = (2 * size, -(-2 * size // (clusters or size // 10))) if clustered else (size, 1)
        cluster, design, luck = workers(generator, period, listed, per_cluster, heavy_tails)
        wage = np.exp(design @ RETURNS[period] + SPREADS[period] * luck)
        chance = 0.15 + 0.85 * wage / (wage + 1.4) if clustered else np.ones(listed)
        frame = pd.DataFrame(design[:, 1:], columns=["educ", "decades", "female"])
        frame = frame.assign(year=period, wage=wage, cluster=cluster, region=cluster % 4, weight=1 / chance)
        # Trades pay alike. With few clusters they take the parameters (28) past the number of clusters.
        frame["trade"] = np.arange(listed) * 7 % 24
        frames.append(frame[generator.random(listed) < chance])
    columns = {"cluster": "cluster", "stratum": "region"} if clustered else {}
    survey = bd.Survey(pd.concat(frames), "year", "weight", **columns)
    formula = "log(wage) ~ educ + decades + female" + " + C(trade)" * bool(clusters)
    fit = bd.EarningsModel(formula).fit(survey, draws=DRAWS, chains=1, seed=seed, progress=False, workers=1)
    return fit.decompose(statistics=statistics(0.6), progress=False, workers=1).effects


def earnings_truth(heavy_tails=False, **_):
    wanted, values = resolve(statistics(0.6)), np.zeros((2, 2, 2, 4))
    for period in (0, 1):
        _, design, luck = workers(np.random.default_rng(1), period, 3_000_000, 1, heavy_tails)
        for a, b in itertools.product((0, 1), repeat=2):
            values[a, b, period] = [s(np.exp(design @ RETURNS[a] + SPREADS[b] * luck)) for s in wanted]
    shares = np.array([[1 / 3, 1 / 6], [1 / 6, 1 / 3]])
    effects = [np.tensordot(shares, np.diff(values, axis=axis).squeeze(axis), 2) for axis in range(3)]
    table = pd.DataFrame([*effects, sum(effects)], ["prices", "residuals", "population", "total"], statistics(1))
    return table.rename_axis(index="component", columns="statistic").stack()


MODELS = {"earnings": (earnings, earnings_truth), "household": (households, household_truth)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("model", choices=MODELS)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--surveys", type=int, default=200)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    study, truth = MODELS[arguments.model]
    truths = {}
    for name in arguments.designs:
        design = DESIGNS[name]
        if (heavy := design.get("heavy_tails", False)) not in truths:
            truths[heavy] = truth(heavy)
        one = partial(study, **design)
        scores = coverage.score(coverage.repeat(one, arguments.surveys, arguments.workers), truths[heavy])
        print(f"\n{name}; largest bias {scores.bias.abs().max():.2f} sd, in {scores.bias.abs().idxmax()}\n")
        print(coverage.markdown(scores), flush=True)
