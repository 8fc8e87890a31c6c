"""Incomes as surveys record them: cap, band or blank a complete survey, and see what comes back.

python -m benchmarks.recorded synthetic | argentina | households | coverage | speed

All but `speed` draw from the normal approximation at the mode, since the sampler is not what they test.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import bayesdecomp as bd
from benchmarks import argentina
from tests.fabricate import QUIET, fabricated_fit

OVER = ("chain", "draw")
CAP, BLANK, BANDS = 0.95, 0.25, np.arange(1, 8) / 8
BRACKETS = {"brackets": ("low", "high")}
TERMS = "C(educ) + age + I(age**2)"


def synthetic(size, seed):
    random, year = np.random.default_rng(seed), np.repeat([1, 2], size)
    educ, age = random.binomial(6, 0.3 + 0.1 * year), random.integers(20, 61, 2 * size)
    logs = 1.2 + (0.1 + 0.04 * year) * educ + 0.01 * age + (0.4 + 0.05 * year) * random.standard_normal(2 * size)
    columns = {"year": year, "educ": educ, "age": age, "earnings": np.exp(logs)}
    return pd.DataFrame(columns).assign(weight=random.uniform(1, 3, 2 * size), hh=np.arange(2 * size))


def versions(frame, seed=0):
    """By name, the table as a survey might record it, and the keywords that say so."""
    paid, random = frame.earnings > 0, np.random.default_rng(seed)
    by_year = frame.earnings[paid].groupby(frame.year)
    codes = by_year.quantile(CAP).to_dict()
    capped, banded = frame.assign(earnings=frame.earnings.clip(upper=frame.year.map(codes))), frame.copy()
    for _, amounts in by_year:
        edges = np.array([0, *np.unique(amounts.quantile(BANDS)), np.inf])
        place = edges.searchsorted(amounts, "right")
        banded.loc[amounts.index, ["low", "high"]] = np.column_stack([edges[place - 1], edges[place]])
    # The better educated answer less often.
    hidden = paid & (random.random(len(frame)) < BLANK * (1 + frame.educ) / (1 + frame.educ[paid].mean()))
    blank = frame.assign(earnings=frame.earnings.mask(hidden))
    return {
        "complete": (frame, {}),
        "tail": (frame, {"tail": "pareto"}),
        "capped, ignored": (capped, {}),
        "capped": (capped, {"top_code": codes}),
        "capped, tail": (capped, {"top_code": codes, "tail": "pareto"}),
        "a quarter banded": (banded.assign(earnings=blank.earnings), BRACKETS),
        "all banded": (banded.assign(earnings=frame.earnings.mask(paid)), BRACKETS),
        "all banded, tail": (banded.assign(earnings=frame.earnings.mask(paid)), {**BRACKETS, "tail": "pareto"}),
        "blank, dropped": (blank, {}),
        "blank": (blank, {"missing": "impute"}),
    }


def earners(**options):
    return bd.EarningsModel(f"log(earnings) ~ {TERMS}", by="female", **options)


def households(tail=None, **options):
    equations = {state: bd.Earnings(f"log(earnings) ~ {TERMS}", by="female", **options) for state in ("wage", "self")}
    choices = argentina.model().occupation
    return bd.HouseholdModel(choices, equations, head="is_head", other_income="other", price_index="mean", tail=tail)


def simple(**options):
    return bd.EarningsModel("log(earnings) ~ educ + age", **options)


def effects(model, frame, draws, statistics=("gini", "theil")):
    fit = fabricated_fit(model, argentina.survey(frame), draws // 2)
    return fit.decompose(statistics=list(statistics), **QUIET).effects


def compare(model, frame, draws, only):
    """Each effect's distance from the complete data's, in its own posterior sds, and the ratio of the two sds."""
    complete, tables = None, versions(frame)
    for name in ["complete", *only] if only else tables:
        table, options = tables[name]
        found = effects(model(**options), table, draws)
        complete = found if complete is None else complete
        figures = {
            "mean": found.mean(OVER).round(4),
            "sd": found.std(OVER).round(4),
            "off by": ((found - complete).mean(OVER) / found.std(OVER)).round(1),
            "sd ratio": (found.std(OVER) / complete.std(OVER)).round(2),
        }
        print(
            f"\n{name}\n{pd.concat({key: each.to_pandas() for key, each in figures.items()}).to_string()}", flush=True
        )


def coverage(samples, size=600, draws=100):
    """Of 90% intervals for the effects on the Gini. The codes and bands are the population's."""
    population = synthetic(400_000, 0)
    tables, random = versions(population), np.random.default_rng(1)
    point = fabricated_fit(simple(), argentina.survey(population), 4, 0, "parameters")
    truth = point.decompose(statistics="gini", **QUIET).estimate
    picks = [random.integers(0, 400_000, (2, size)) + np.array([[0], [400_000]]) for _ in range(samples)]
    for name in ("complete", "capped", "all banded", "blank"):
        table, options = tables[name]
        found = [
            effects(simple(**options), table.iloc[rows.ravel()].assign(hh=range(2 * size)), draws, ["gini"])
            for rows in picks
        ]
        covered = np.mean([(e.quantile(0.05, OVER) < truth) & (truth < e.quantile(0.95, OVER)) for e in found], axis=0)
        ratio = np.mean([e.std(OVER) for e in found], axis=0) / np.std([e.mean(OVER) for e in found], axis=0)
        print(
            f"{name:12}",
            truth["component"].values,
            covered[0].round(2),
            "sd over true sd",
            ratio[0].round(2),
            flush=True,
        )


def seconds(model, table, statistics):
    """Processor time of the default fit, and of that with its decomposition, on one worker."""
    survey, start = argentina.survey(table), time.process_time()
    fit = model.fit(survey, seed=1, **QUIET)
    middle = time.process_time()
    fit.decompose(**statistics, **QUIET)
    return np.array([middle, time.process_time()]) - start


def speed(model, frame, only, repeats):
    """Each option is set against the plain runs on either side of it, once all is compiled."""
    tables = {name: each for name, each in versions(frame).items() if each[1]}
    loses = (frame.earnings > 0) & (np.random.default_rng(0).random(len(frame)) < 0.03)
    tables["losses"] = frame.assign(earnings=frame.earnings.mask(loses, -frame.earnings)), {"losses": "separate"}
    latest = {}
    for name in (only or list(tables)) * repeats:
        table, options = tables[name]
        wanted = {"statistics": ["gini", "mean"]} if name == "losses" else {}  # Theil's index cannot take losses
        for each, rows in ((model(), frame), (model(**options), table)):
            each.fit(argentina.survey(rows), draws=4, tune=20, seed=1, **QUIET).decompose(**wanted, **QUIET)
        before = latest[bool(wanted)] if bool(wanted) in latest else seconds(model(), frame, wanted)
        own, after = seconds(model(**options), table, wanted), seconds(model(), frame, wanted)
        latest, plain = {bool(wanted): after}, (before + after) / 2
        print(
            f"{name:18} fit, in all {own.round(1)}  plain {plain.round(1)}  ratio {own[1] / plain[1]:.2f}", flush=True
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["synthetic", "argentina", "households", "coverage", "speed"])
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--repeats", type=int, default=1, help="for `speed`")
    parser.add_argument("--only", nargs="+", help="some versions of the survey, such as capped or 'all banded'")
    parser.add_argument("--households", action="store_true", help="time the household model")
    given = parser.parse_args()
    warnings.simplefilter("ignore", bd.AnalysisWarning)
    if given.study == "coverage":
        return coverage(given.samples)
    if given.study == "synthetic":
        return compare(simple, synthetic(5000, 0), given.draws, given.only)
    people = argentina.people()
    model, frame = (
        (households, people)
        if given.study == "households" or given.households
        else (earners, people.query("earnings > 0"))
    )
    if given.study == "speed":
        return speed(model, frame, given.only, given.repeats)
    return compare(model, frame, given.draws, given.only)


if __name__ == "__main__":
    main()
