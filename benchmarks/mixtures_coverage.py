"""How often do a mixture's 90% intervals hold the truth?

    python -m benchmarks.mixtures_coverage [--surveys 100] [--workers N]

"classes" is a clustered survey that oversamples one class, with and without the design adjustment.
"role effects" is a cohort of 2,300 sons.
"""

import argparse
import dataclasses
import warnings

import numpy as np
import pandas as pd

import bayesdecomp as bd
from bayesdecomp.parallel import Runner
from benchmarks.mixtures import effects_of, study

CHANCES = np.array([[0.1, 0.2, 0.15, 0.1], [0.85, 0.8, 0.9, 0.7]])
SHORT = {"draws": 250, "chains": 1, "tune": 100, "progress": False, "workers": 1}


def classes(seed):
    """150 clusters of 12. Half the sample is of the high class, which is a quarter of the population."""
    generator, cluster = np.random.default_rng(seed), np.repeat(np.arange(150), 12)
    high = (generator.random(len(cluster)) < generator.beta(1, 1, 150)[cluster]) * 1
    frame = pd.DataFrame((generator.random((len(cluster), 4)) < CHANCES[high]) * 1, columns=list("abcd"))
    survey = bd.Survey(frame.assign(cluster=cluster, weight=3 - 2 * high), weight="weight", cluster="cluster")
    model, tables = bd.LatentClass([bd.Binary(f"{name} ~ 1") for name in "abcd"], starts=1), []
    for uncertainty in ("design", "parameters"):
        fit = model.fit(survey, seed=seed, uncertainty=uncertainty, **SHORT)
        table = fit.summary().query("variable in ['class_shares', 'profiles']")
        tables.append(table.assign(truth=[0.75, 0.25, *CHANCES.ravel()], what=table.variable + f", {uncertainty}"))
    return pd.concat(tables)


def role_effects(seed):
    frame, model, _ = study("role_effects", seed)
    table = effects_of(dataclasses.replace(model, starts=1).fit(bd.Survey(frame), seed=seed, **SHORT), frame, 1)
    return table.assign(what=table.component.fillna("direct, by class"))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--surveys", type=int, default=100)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bd.AnalysisWarning)
    for task in (classes, role_effects):
        table = pd.concat(Runner(workers=arguments.workers).map(task, range(arguments.surveys), ""))
        table = table.assign(
            covered=table.truth.between(table.lower, table.upper), z=(table["mean"] - table.truth) / table.sd
        )
        found = table.groupby("what").agg(coverage=("covered", "mean"), mean_z=("z", "mean"), sd_z=("z", "std"))
        print(task.__name__, found.round(3).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    main()
