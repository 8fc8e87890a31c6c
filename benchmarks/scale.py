"""Time and memory against sample size, and the sort on awkward incomes: python -m benchmarks.scale [DRAWS] [--fresh]"""

import argparse
import multiprocessing
import os
import time
import warnings

import numpy as np
import pandas as pd
import psutil

from bayesdecomp.measures.ordering import sort_order
from bayesdecomp.runtime import workers
from benchmarks import argentina


def watch_memory(peak):
    """Proportional set size, so that pages shared with forked workers count once.

    It runs in a process of its own, since a second thread would rule out forks.
    """
    parent = psutil.Process().parent()
    while True:
        family = [process for process in (parent, *parent.children()) if process.pid != os.getpid()]
        try:
            peak.value = max(peak.value, sum(process.memory_full_info().pss for process in family) / 1e9)
        except psutil.Error:
            continue
        time.sleep(1)


def run(people, copies, draws):
    # Jittered, so that the copies are not ties.
    frame = pd.concat([people.assign(hh=people.hh + 100_000 * copy) for copy in range(copies)], ignore_index=True)
    frame["earnings"] *= np.random.default_rng(0).lognormal(0, 0.01, len(frame))
    start = time.perf_counter()
    fit = argentina.model().fit(argentina.survey(frame), draws=draws // 2, seed=1, progress=False)
    fitted = time.perf_counter()
    fit.decompose(2004, 2014, argentina.STATISTICS, progress=False)
    return len(frame), fitted - start, time.perf_counter() - fitted


def sorting(size=20_000):
    generator = np.random.default_rng(0)
    smooth = generator.lognormal(size=(100, size))
    shapes = {
        "smooth": smooth,
        "heaped": 100 * (5 * smooth).round(),
        "two values": 1.0 * (smooth > 1),
        "extreme": np.where(smooth > 20, 1e300, np.where(smooth < 0.05, 1e-300, smooth)),
    }
    for name, samples in shapes.items():
        times = []
        for function in (sort_order, np.argsort):
            start = time.perf_counter()
            for values in samples:
                function(values)
            times.append(1e3 * (time.perf_counter() - start) / len(samples))
        print(f"sorting {size:,} {name} incomes: {times[0]:.2f} ms; NumPy {times[1]:.2f} ms")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("draws", nargs="?", type=int, default=1000)
    parser.add_argument("--fresh", action="store_true", help="with the workers that macOS, Windows and notebooks use")
    options, forking = parser.parse_args(), multiprocessing.get_context("fork")
    if options.fresh:
        workers.can_fork = lambda: False
    peak = forking.Value("d")
    forking.Process(target=watch_memory, args=(peak,), daemon=True).start()
    people = argentina.people().drop(columns=["region", "agglo"])
    run(people, 1, 40)
    sorting()
    for copies in (1, 10, 96):
        peak.value = 0.0
        rows, fit, rest = run(people, copies, options.draws)
        print(f"{rows:,} people, {options.draws} draws: {fit:.1f} + {rest:.1f} s, peak {peak.value:.2f} GB", flush=True)
