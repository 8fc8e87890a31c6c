"""How often 90% intervals hold the truth, for the model of time use.

    python -m benchmarks.coverage_marriage [SURVEYS] [FOLDER] [--one-market]

The data say little about acceptance, the bargaining weight and the spread of quality, so their coverage in one market
depends on where it lies in the priors. Each survey's years draw them from the priors, unless --one-market is given.
Each survey's result is kept in FOLDER, so a run that is stopped can go on.
"""

import argparse
import functools
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import bayesdecomp as bd
from bayesdecomp.datasets.marriage import time_use_survey
from bayesdecomp.methods.marriage.economics import time_use
from bayesdecomp.methods.marriage.economics.economy import Economy
from bayesdecomp.methods.marriage.economics.outcomes import TimeUse
from bayesdecomp.methods.marriage.economics.search import Payoffs, Search, Stocks, invert
from bayesdecomp.methods.marriage.market.fit import MarriageMarketFit
from bayesdecomp.methods.marriage.market.grid import Types
from benchmarks.marriage import MODEL


def from_the_priors(generator, market, rates, payoffs):
    """Rates and affinity that keep the market's singles, couples and divorce rate."""
    (low, high), normals = special.logit(MODEL.acceptance), generator.standard_normal(3)
    stocks, log_odds = Stocks(*(market[name] for name in Stocks._fields)), special.logit(market["accept"])
    level = (low + high) / 2 + normals[0] * (high - low) / (2 * special.ndtri(0.95))
    shift = level - np.average(log_odds, weights=stocks.couples)
    parting = [(stocks.couples * special.expit(-x)).sum() for x in (log_odds, log_odds + shift)]
    faster = parting[0] / parting[1]
    rates = rates | {
        "meeting": rates["meeting"] * faster * np.exp(-shift),
        "shock_rate": rates["shock_rate"] * faster,
        "bargaining_weight": special.expit(0.8 * normals[1]),
        "quality_sd": 0.15 * np.exp(0.8 * normals[2]),
    }
    return rates, invert(stocks, log_odds + shift, Search(*rates.values()), Payoffs(*payoffs))[0]


def at_the_truth(fit, truth):
    """A fit whose every draw is the true market."""
    groups = {name: group.copy(deep=True) for name, group in fit.groups.items()}
    men, women = (Types(**kinds) for kinds in fit.record.options["types"])
    wages = men.values[:, :1], women.values[:, :1].T
    for code, known in enumerate(truth.values()):
        # The fit measures the second trait from its sample's mean, and the generator from 14.
        centre = women.values[0, 1] - women.second_trait[0]
        elasticity = known["wife_elasticity"] * np.exp(known["wife_elasticity_slope"] * (centre - 14))
        known = known | {"wife_elasticity": elasticity}
        homes = time_use.households(known, *wages, women.second_trait[None, :], MODEL.household_cost)
        meeting = known["meeting_rate"]["man"] / (known["single_women"] * sum(known["women"]))
        rules = Search(meeting, *(known[n] for n in ("shock_rate", "discount_rate", "bargaining_weight", "quality_sd")))
        people = np.array(known["men"])[:, None], np.array(known["women"])[None, :]
        stocks = Economy(*people, *wages, np.array(known["affinity"]), rules, homes).solve().stocks
        values = known | {"meeting_rate": list(known["meeting_rate"].values()), "pair_meeting_rate": meeting}
        values |= {name: stock.squeeze() for name, stock in stocks._asdict().items()}
        for group in (groups["posterior"], groups["market"]):
            for name in group.keys() & values.keys():
                group[name].values[:, :, code] = values[name]
    return MarriageMarketFit(groups, fit.record)


def quantities(fit, draws, inequality):
    """Each one's draws, (draws, cells)."""
    posterior = fit.groups["posterior"]
    tastes = [name for name in posterior if name.startswith(("man_", "woman_", "wife_"))]
    statistics = [*TimeUse.USUAL[:-1], inequality]
    effects = fit.decompose(statistics=statistics, draws=min(draws, 19), workers=1, progress=False).effects
    found = {
        "shares of singles": fit.outcomes(["single_men", "single_women"], draws=draws).values,
        **{name: posterior[name] for name in ("divorce_rate", "meeting_rate", "bargaining_weight", "quality_sd")},
        "tastes and technology": posterior[tastes].to_dataarray().transpose("chain", "draw", ...),
        **{n: fit.surface(n, draws=draws).values for n in ("match_probability", "affinity", "wife_welfare_share")},
        **{f"effect of {name}": effects.sel(component=name) for name in ("wages", "preferences", "affinity", "total")},
    }
    return {name: x.values.reshape(x.sizes["chain"] * x.sizes["draw"], -1) for name, x in found.items()}


def one_survey(seed, one_market):
    """For each quantity's cells: whether the interval holds the truth, the error of the mean, and the sd."""
    changed = None if one_market else functools.partial(from_the_priors, np.random.default_rng(seed))
    data = time_use_survey(5000, seed, changed)
    while (data[["man_hours", "woman_hours"]] < 0).any(axis=None):  # the model has no corner at zero hours
        data = time_use_survey(5000, seed, changed)
    survey = bd.Survey(data, period="year", weight="weight")
    # With 20 k - 1 draws, the ends of a 90% interval are the kth from each end.
    fit = MODEL.fit(survey, draws=119, chains=1, tune=50, seed=seed, progress=False, workers=1)
    # In some drawn markets a few spouses consume nothing, which Theil's index cannot take.
    inequality = "theil" if one_market else "variance"
    truth, found = quantities(at_the_truth(fit, data.attrs["truth"]), 4, inequality), {}
    for name, draws in quantities(fit, 59, inequality).items():
        lower, upper = np.nanquantile(draws, [0.05, 0.95], axis=0, method="weibull")
        target = truth[name][0]
        cells = (lower <= target) & (target <= upper), np.nanmean(draws, axis=0) - target, np.nanstd(draws, axis=0)
        found[name] = np.array(cells, float).tolist()
    return {"problems": fit.record.problems, "quantities": found}


def main(surveys, folder, one_market):
    warnings.simplefilter("ignore", bd.AnalysisWarning)
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{'one' if one_market else 'drawn'}_{seed}.json" for seed in range(surveys)]
    for seed, path in enumerate(paths):
        if not path.exists():
            path.write_text(json.dumps(one_survey(seed, one_market)))
    results, rows = [json.loads(path.read_text()) for path in paths], {}
    for name in results[0]["quantities"]:
        covered, error, sd = np.array([result["quantities"][name] for result in results]).swapaxes(0, 1)
        rows[name] = {
            "coverage": 100 * covered.mean(),
            "simulation error": 100 * covered.mean(axis=1).std(ddof=1) / np.sqrt(surveys),
            "bias over sd": np.abs(error.mean(axis=0) / sd.mean(axis=0)).mean(),
            "true sd over sd": (error.std(axis=0, ddof=1) / sd.mean(axis=0)).mean(),
        }
    print(pd.DataFrame(rows).T.round(2).to_string())
    print(f"{sum(any('diverged' in p for p in result['problems']) for result in results)} fits had many divergences")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("surveys", nargs="?", type=int, default=100)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--one-market", action="store_true")
    arguments = parser.parse_args()
    main(arguments.surveys, arguments.folder or Path(tempfile.mkdtemp()), arguments.one_market)
