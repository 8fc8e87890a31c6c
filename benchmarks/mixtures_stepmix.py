"""Time a mixture study beside StepMix's bootstrap with as many replicates as we have effective draws.

    pip install stepmix
    python -m benchmarks.mixtures_stepmix role_effects|grade_retention [--replicates 20]

StepMix cannot state either model, so it gets the nearest simpler one: the same outcomes and number of classes,
independent given the class. For role effects the background predicts the class. The median of `--replicates`
of its bootstrap is scaled linearly. Each side has one core, and imports and first calls are not timed.
"""

import argparse
import contextlib
import time
import warnings

import numpy as np
from stepmix.stepmix import StepMix
from stepmix.utils import get_mixed_descriptor
from threadpoolctl import threadpool_limits

import bayesdecomp as bd
from bayesdecomp.datasets.cohorts import BACKGROUND
from benchmarks.mixtures import STUDIES, effects_of, study


def nearest_model(name, frame, classes):
    options = {"n_components": classes, "random_state": 1, "verbose": 0, "progress_bar": 0}
    if name == "role_effects":
        background = frame[BACKGROUND]
        newton = {"method": "newton-raphson", "intercept": True}
        model = StepMix(measurement="binary", structural="covariate", structural_params=newton, **options)
        return model, (frame.drop(columns=BACKGROUND), (background - background.mean()) / background.std())
    decisions = list(frame.filter(like="decision"))
    coded = frame.assign(**{column: frame[column].map({"P": 0, "R": 1, "V": 2}) for column in decisions})
    measured = list(frame.filter(regex="entry|final|class_size"))
    data, descriptor = get_mixed_descriptor(coded, gaussian_diag_nan=measured, categorical_nan=decisions)
    return StepMix(measurement=descriptor, **options), (data,)


def replicate_times(model, data, count):
    """One at a time, since StepMix 3.0 stops at a replicate whose classes it cannot match. Those are not timed."""
    times = []
    for seed in range(count):
        start = time.perf_counter()
        with contextlib.suppress(IndexError):
            model.bootstrap(*data, n_repetitions=1, progress_bar=False, random_state=seed)
            times.append(time.perf_counter() - start)
    return times


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--replicates", type=int, default=20)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    frame, model, options = study(arguments.study, seed=1)
    other, data = nearest_model(arguments.study, frame, model.classes)
    start = time.perf_counter()
    other.fit(*data)
    fitting = time.perf_counter() - start
    times = replicate_times(other, data, arguments.replicates)
    each, failed = np.median(times), arguments.replicates - len(times)
    print(f"StepMix: {other.n_parameters:.0f} parameters, {each:.3f} s a replicate, {failed} failed", flush=True)
    items = [bd.Normal(f"{frame.columns[1]} ~ 1")]
    bd.LatentClass(items, starts=1).fit(bd.Survey(frame.head(200)), draws=20, tune=20, progress=False, workers=1)
    start = time.perf_counter()
    fit = model.fit(bd.Survey(frame), workers=1, **options)
    table = effects_of(fit, frame, workers=1)
    seconds = time.perf_counter() - start
    print(f"bayesdecomp: {fit.criteria['parameters']:.0f} parameters, {seconds:.1f} s")
    for what, size in (
        ("the worst parameter", fit.diagnostics().ess_bulk.min()),
        ("the worst effect", table.ess_bulk.min()),
    ):
        theirs = fitting + each * np.round(size)
        print(f"{size:.0f} effective draws of {what}: StepMix {theirs:.0f} s, {theirs / seconds:.1f} times ours")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
