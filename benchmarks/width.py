"""Width at the defaults over that with 20 simulations, on Argentina's households: python -m benchmarks.width"""

import argparse
import time
import warnings

import numpy as np

from benchmarks import argentina

STATISTICS, OVER = ["gini", "theil"], ("chain", "draw")


def widths(result):
    ends = result.effects.quantile([0.05, 0.95], OVER).values
    return np.array([result.effects.std(OVER).values.ravel(), (ends[1] - ends[0]).ravel()])


def compare(model, frame, seed, draws, workers):
    quiet = {"progress": False, "workers": workers}
    fit = model.fit(argentina.survey(frame), draws=draws, seed=seed, **quiet)
    once, many = (widths(fit.decompose(2004, 2014, STATISTICS, simulations=k, **quiet)) for k in (1, 20))
    start = time.perf_counter()
    default = fit.decompose(2004, 2014, STATISTICS, **quiet)
    seconds, (sd, interval) = time.perf_counter() - start, widths(default) / many
    return (
        f"{default.simulations} | {(once / many)[0].max():.2f} | {sd.min():.2f} to {sd.max():.2f} | "
        f"{interval.min():.2f} to {interval.max():.2f} | {seconds:.0f}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("households", nargs="*", type=int, default=[1000, 3000, 0], help="0 for all")
    parser.add_argument("--draws", type=int, default=1000, help="in each of two chains")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int)
    options, people = parser.parse_args(), argentina.people()
    print("| households | model | simulations | largest sd with one | sds | 90% intervals | seconds |")
    for count in options.households:
        frame = argentina.some_households(people, count, options.seed) if count else people
        for name, model in (("basic", argentina.model()), ("with schooling", argentina.schooling_model())):
            row = compare(model, frame, options.seed, options.draws, options.workers)
            print(f"| {count or 'all'} | {name} | {row} |", flush=True)
