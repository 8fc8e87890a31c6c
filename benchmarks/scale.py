"""Time and memory against sample size, and the sort on awkward incomes: python -m benchmarks.scale [DRAWS]"""

import sys
import threading
import time
import warnings

import numpy as np
import pandas as pd
import psutil

from bayesdecomp.measures.ordering import sort_order
from benchmarks import argentina


def watch_memory(peak):
    """Proportional set size, so that pages shared with forked workers count once."""
    while True:
        family = [psutil.Process(), *psutil.Process().children()]
        try:
            peak[0] = max(peak[0], sum(process.memory_full_info().pss for process in family) / 1e9)
        except psutil.Error:
            continue
        time.sleep(0.5)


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
    people, peak = argentina.people().drop(columns=["region", "agglo"]), [0.0]
    draws = int(sys.argv[1]) if sys.argv[1:] else 1000
    run(people, 1, 40)
    sorting()
    threading.Thread(target=watch_memory, args=(peak,), daemon=True).start()
    for copies, count in ((1, draws), (10, draws), (96, draws)):
        peak[0] = 0.0
        rows, fit, rest = run(people, copies, count)
        print(f"{rows:,} people, {count} draws: {fit:.1f} + {rest:.1f} s, peak {peak[0]:.2f} GB", flush=True)
