"""Do the two mixture studies give back the true effects, seed after seed?

    python -m benchmarks.mixtures role_effects|grade_retention [--seeds 1 2 3 4 5] [--workers N]

Each seed makes a new synthetic cohort of the study's size, and fits it as its file in models/ does.
"""

import argparse
import time
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesdecomp as bd
from bayesdecomp.methods.loading import register_all
from bayesdecomp.specification import from_data

STUDIES = ("role_effects", "grade_retention")


def study(name, seed, **data):
    """The cohort, the model and the options of its fit."""
    register_all()
    plan = tomllib.loads((Path(__file__).resolve().parents[1] / "models" / f"{name}.toml").read_text("utf-8"))
    frame = getattr(bd.datasets, plan["demo"]["dataset"])(seed=seed, **data)
    return frame, from_data(plan["model"]), plan["fit"] | {"seed": seed, "chains": 4, "progress": False}


def effects_of(fit, frame, workers):
    """The summary of every effect, with its true value."""
    truth = frame.attrs["truth"]
    if "effects" in truth:
        values = np.array([list(effects.values()) for effects in truth["effects"].values()], float)
        return fit.effects(progress=False, workers=workers).summary().assign(truth=values.ravel())
    results = {"direct": fit.direct_effects(), "split": fit.decompose()}
    return pd.concat(r.summary().assign(truth=np.ravel(list(truth[key].values()))) for key, r in results.items())


def run(name, seed, workers):
    frame, model, options = study(name, seed)
    start = time.perf_counter()
    fit = model.fit(bd.Survey(frame), workers=workers, **options)
    table = effects_of(fit, frame, workers).assign(seed=seed)
    seconds, parameters = time.perf_counter() - start, fit.diagnostics()
    line = {
        "seed": seed,
        "converged": fit.converged,
        "r_hat": max(parameters.r_hat.max(), table.r_hat.max()),
        "least_ess": round(parameters.ess_bulk.min()),
        "effects_ess": round(table.ess_bulk.median()),
        "divergences": parameters.divergences.max(),
        "covered": f"{table.truth.between(table.lower, table.upper).sum()}/{table.truth.count()}",
        "largest_z": ((table["mean"] - table.truth).abs() / table.sd).max(),
        "seconds": seconds,
    }
    return line, table, fit.notes


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bd.AnalysisWarning)
    lines, tables = [], []
    for seed in arguments.seeds:
        line, table, notes = run(arguments.study, seed, arguments.workers)
        print(pd.Series(line).to_json(double_precision=3), *notes, sep="\n  ", flush=True)
        lines.append(line)
        tables.append(table)
    print(pd.DataFrame(lines).round(3).to_string(index=False))
    table = pd.concat(tables).assign(z=lambda t: (t["mean"] - t.truth) / t.sd)
    labels = [name for name in ("schooling", "outcome", "effect", "latent_class", "component") if name in table]
    means = table.groupby(labels, dropna=False, sort=False)[["truth", "mean", "sd", "z"]].mean()
    print("\nAverages over the seeds", means.round(4).to_string(), sep="\n")


if __name__ == "__main__":
    main()
