"""Coverage of Oaxaca-Blinder, RIF and reweighting: python -m benchmarks.coverage_gaps STUDY DESIGN [SURVEYS]

The truth is each estimand in a population of millions, computed with NumPy alone.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

import bayesdecomp as bd
from benchmarks import coverage

QUIET = {"progress": False, "workers": 1}
TERMS = "educ + decades + female"
STATISTICS = ["p10", "p50", "p90", "variance", "gini"]
RETURNS, SPREADS = np.array([[2.0, 0.10, 0.10, -0.25], [2.1, 0.07, 0.12, -0.15]]), (0.55, 0.45)
CORRELATIONS = (0.5, 0.0)  # of the errors in wages and in who works
POPULATION, VALUES, TEST_ERROR = 3_000_000, 5, 0.4


def people(generator, period, count, cluster_size):
    """Clusters share schooling and luck. Errors are heteroskedastic, with heavy tails, except in `offer`."""
    cluster = np.arange(count) // cluster_size
    shared = generator.standard_normal((2, cluster[-1] + 1))[:, cluster]
    educ = generator.normal(1.2 * period + shared[0], 2.5)
    decades, female = generator.uniform(-2, 2, count), generator.random(count) < 0.35 + 0.1 * period
    luck = np.sqrt(0.1) * shared[1] + np.sqrt(0.9) * generator.standard_normal(count)
    stretch = np.sqrt((1 + 0.3 * decades) * np.where(generator.random(count) < 0.1, 4, 1) / 1.3)
    index = RETURNS[period] @ [np.ones(count), educ, decades, female]
    reason, taste, rho = *generator.standard_normal((2, count)), CORRELATIONS[period]
    frame = pd.DataFrame({"year": period, "cluster": cluster, "educ": educ, "decades": decades, "female": female * 1})
    return frame.assign(
        y=index + SPREADS[period] * luck * stretch,
        high=lambda rows: (rows.y > 2.2) * 1,
        offer=index + SPREADS[period] * luck,
        reason=reason,
        works=(0.3 + 0.1 * educ + reason + rho * luck + np.sqrt(1 - rho**2) * taste > 0) * 1,
    )


def design_of(frame):
    return np.column_stack([np.ones(len(frame)), frame.educ, frame.decades, frame.female])


def sampled(seed, design):
    """1,000 people a year; or about 2,000 in 200 clusters and 4 strata, with chances that rise with the outcome."""
    generator = np.random.default_rng(seed)
    if design == "simple":
        return pd.concat([people(generator, period, 1000, 1) for period in (0, 1)]), {"period": "year"}
    frame = pd.concat([people(generator, period, 4000, 20) for period in (0, 1)])
    chance = 0.15 + 0.7 * special.expit(frame.y - 2)
    frame = frame.assign(weight=1 / chance, region=frame.cluster % 4)[generator.random(len(frame)) < chance]
    return frame, {"period": "year", "weight": "weight", "cluster": "cluster", "stratum": "region"}


def with_plausible_values(frame, generator):
    """Proper imputations of `offer` from a noisy test of it, as an assessment's producer makes them."""
    design, test = design_of(frame), frame.offer.to_numpy() + generator.normal(0, TEST_ERROR, len(frame))
    slopes, squares = np.linalg.lstsq(design, test)[:2]
    for value in range(1, VALUES + 1):
        variance = squares[0] / generator.chisquare(len(frame) - 4)
        mean = design @ generator.multivariate_normal(slopes, variance * np.linalg.inv(design.T @ design))
        reliability = 1 - TEST_ERROR**2 / variance
        drawn = generator.normal(mean + reliability * (test - mean), TEST_ERROR * np.sqrt(reliability))
        frame = frame.assign(**{f"pv{value}": drawn})
    return frame


def study(seed, name, design):
    frame, columns = sampled(seed, design)
    if name == "plausible":
        generator = np.random.default_rng([seed, 1])
        frame = pd.concat(with_plausible_values(rows, generator) for _, rows in frame.groupby("year"))

    def fit(model, draws=200):
        return model.fit(bd.Survey(frame, **columns), draws=draws, chains=1, seed=seed, **QUIET)

    if name == "oaxaca":
        fitted = fit(bd.OaxacaBlinder(f"y ~ {TERMS}"))
        results = {"first": fitted.decompose(**QUIET), "pooled": fitted.decompose(reference="pooled", **QUIET)}
    elif name == "reweighting":
        fitted = fit(bd.Reweighting(f"y ~ {TERMS}"))
        results = {"direct": fitted.decompose(statistics=STATISTICS, **QUIET)}
        results["rif"] = fitted.decompose(statistics=["p50", "variance"], rif=True, **QUIET)
    elif name in ("rif", "plausible"):
        outcome, wanted = ("y", STATISTICS) if name == "rif" else ("`pv*`", ["mean", "variance"])
        fitted = fit(bd.RIF(f"{outcome} ~ {TERMS}", statistics="mean"))
        results = {name: fitted.decompose(statistics=wanted, **QUIET)}
    else:
        models = {
            "logit": bd.OaxacaBlinder(f"high ~ {TERMS}", family="logit"),
            "selection": bd.OaxacaBlinder(f"offer ~ {TERMS}", selection="works ~ educ + reason"),
            "intercepts": bd.OaxacaBlinder(f"offer ~ {TERMS}", random_intercept="cluster"),
        }
        results = {name: fit(models[name]).decompose(**QUIET)}
    effects = [result.effects.expand_dims(method=[method], axis=2) for method, result in results.items()]
    return xr.concat(effects, "method", join="outer")


def rifs(values, weight):
    order, weight = np.argsort(values), weight / weight.sum()
    mean, people, income = weight @ values, np.empty(len(values)), np.empty(len(values))
    people[order], income[order] = np.cumsum(weight[order]), np.cumsum((weight * values)[order])
    distance = 2 * (values * people - income) + mean - values
    gini = weight @ distance / (2 * mean)
    found = {"mean": values, "variance": (values - mean) ** 2, "gini": (distance - gini * values) / mean}
    for share in (0.1, 0.5, 0.9):
        low, quantile, high = np.interp(share + np.array([-0.01, 0, 0.01]), people[order], values[order])
        found[f"p{100 * share:.0f}"] = quantile + (share - (people <= share)) * (high - low) / 0.02
    return found


def regress(design, values, weight):
    return np.linalg.solve(design.T * weight @ design, design.T * weight @ values)


def logit(design, outcome):
    slopes = np.zeros(design.shape[1])
    for _ in range(6):
        chance = special.expit(design @ slopes)
        slopes += np.linalg.solve(design.T * (chance * (1 - chance)) @ design, design.T @ (outcome - chance))
    return slopes


def truth(name):
    generator, ones, found = np.random.default_rng(10**6), np.ones(POPULATION), {}
    years = [people(generator, period, POPULATION, 1) for period in (0, 1)]
    if name == "selection":
        years = [rows[rows.works == 1] for rows in years]
    designs = [design_of(rows) for rows in years]
    before, after = (design.mean(axis=0) for design in designs)

    def twofold(method, statistic, composition, total, **others):
        parts = {"composition": composition, "structure": total - composition - sum(others.values()), **others}
        found.update({(method, statistic, part): value for part, value in {**parts, "total": total}.items()})

    modelled = after @ RETURNS[1] - before @ RETURNS[0]
    if name == "oaxaca":
        stacked = np.column_stack([np.vstack(designs), np.repeat([0, 1], POPULATION)])
        pooled = regress(stacked, np.concatenate([rows.y for rows in years]), 1.0)[:4]
        twofold("first", "mean", (after - before) @ RETURNS[0], modelled)
        twofold("pooled", "mean", (after - before) @ pooled, modelled)
    elif name == "intercepts":
        twofold(name, "mean", (after - before) @ RETURNS[0], modelled, random_intercepts=0)
    elif name == "selection":
        total = years[1].offer.mean() - years[0].offer.mean()
        twofold(name, "mean", (after - before) @ RETURNS[0], total, selection=total - modelled)
    elif name == "logit":
        predicted, level = special.expit(designs[1] @ logit(designs[0], years[0].high)).mean(), years[0].high.mean()
        twofold(name, "mean", predicted - level, years[1].high.mean() - level)
    else:
        values = [rows["offer" if name == "plausible" else "y"].to_numpy() for rows in years]
        odds = np.exp(designs[0] @ logit(np.vstack(designs), np.repeat([0, 1], POPULATION)))
        early, moved, late = rifs(values[0], ones), rifs(values[0], odds), rifs(values[1], ones)
        for key in early:
            linear, total = (after - before) @ regress(designs[0], early[key], 1.0), (late[key] - early[key]).mean()
            direct = np.average(moved[key], weights=odds) - early[key].mean()
            twofold(name, key, linear, total)
            if name == "reweighting":  # the logit is the true propensity, so reweighting leaves no error
                twofold("direct", key, direct, total)
                twofold("rif", key, linear, total, specification_error=direct - linear, reweighting_error=0)
    return pd.Series(found).rename_axis(["method", "statistic", "component"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "study", choices=["oaxaca", "rif", "reweighting", "logit", "selection", "intercepts", "plausible"]
    )
    parser.add_argument("design", choices=["simple", "clustered"])
    parser.add_argument("surveys", type=int, nargs="?", default=200)
    parser.add_argument("--workers", type=int)
    asked = parser.parse_args()
    runs = coverage.repeat(partial(study, name=asked.study, design=asked.design), asked.surveys, asked.workers)
    scores = coverage.score(runs.dropna(), truth(asked.study))
    print(f"{asked.study}, {asked.design}: {asked.surveys} surveys; largest bias {scores.bias.abs().max():.2f} sd")
    print(coverage.markdown(scores))
