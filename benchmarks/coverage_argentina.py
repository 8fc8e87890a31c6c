"""Coverage when Argentina's surveyed households are the population: python -m benchmarks.coverage_argentina"""

import argparse
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

import bayesdecomp as bd
from benchmarks import argentina, coverage
from benchmarks.coverage_income import SIMULATED, statistics

CLUSTER_SIZE, CLUSTERS, LINE = 10, 200, 0.4
QUIET = {"progress": False, "workers": 1}


@cache
def population():
    """Each household counts once. The files name no sampling units, so a cluster is ten households of one city with
    neighbouring weights, which those of one area share. Incomes are multiples of each year's mean."""
    people = argentina.people().assign(educ=lambda frame: frame.educ.clip(lower=2))
    money = ["earnings", "other"]
    people[money] = people[money].div(people[money].sum(axis=1).groupby(people.year).transform("mean"), axis=0)
    homes = people.assign(income=people[money].sum(axis=1)).groupby(["year", "hh"], as_index=False)
    homes = homes.agg({"region": "first", "agglo": "first", "weight": "first", "income": "mean"})
    homes = homes.sort_values(["year", "region", "agglo", "weight", "hh"])
    homes["cluster"] = homes.groupby(["year", "region"]).cumcount() // CLUSTER_SIZE
    return people.drop(columns=["weight", "region"]), homes.drop(columns=["weight", "agglo"])


def sample(seed):
    """Clusters with replacement, as many in each region; then households, the richer less often."""
    (people, homes), generator, drawn = population(), np.random.default_rng(seed), []
    for _, region in homes.groupby(["year", "region"]):
        count, taken = region.cluster.max() + 1, CLUSTERS // homes.region.nunique()
        clusters = pd.DataFrame({"cluster": generator.integers(count, size=taken), "unit": np.arange(taken)})
        drawn.append(region.merge(clusters).assign(weight=count / taken))
    listed = pd.concat(drawn, ignore_index=True)
    chance = 0.4 + 0.6 / (1 + listed.income)
    listed = listed.assign(weight=listed.weight / chance, home=listed.index, unit=listed.unit + 1000 * listed.region)
    frame = listed[generator.random(len(listed)) < chance].merge(people, on=["year", "hh"])
    return bd.Survey(frame, "year", "weight", "home", cluster="unit", stratum="region")


def model():
    return replace(argentina.model(), price_index=None)


def study(seed):
    fit = model().fit(sample(seed), draws=SIMULATED, chains=1, seed=seed, **QUIET)
    return fit.decompose(2004, 2014, statistics(LINE), **QUIET).effects


def truth():
    everyone = bd.Survey(population()[0], "year", household="hh")
    fit = model().fit(everyone, draws=250, seed=0, uncertainty="parameters", **QUIET)
    effects = fit.decompose(2004, 2014, statistics(LINE), simulations=1, **QUIET).effects
    return effects.mean(["chain", "draw"]).to_series()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser()
    parser.add_argument("--surveys", type=int, default=200)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    scores = coverage.score(coverage.repeat(study, arguments.surveys, arguments.workers), truth())
    print(f"Largest bias {scores.bias.abs().max():.2f} sd, in {scores.bias.abs().idxmax()}\n")
    print(coverage.markdown(scores))
