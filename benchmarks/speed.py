"""Fit plus decomposition of Argentina, beside the bootstrap: python -m benchmarks.speed [--script OTHER_BOOTSTRAP]"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np

from benchmarks import argentina

DRAWS = 1000
WARM_CALLS = 3


def ours(calls):
    people, seconds = argentina.people(), []
    for seed in range(calls):
        start = time.perf_counter()
        fit = argentina.model().fit(argentina.survey(people), draws=DRAWS // 2, seed=seed, progress=False)
        result = fit.decompose(2004, 2014, argentina.STATISTICS, progress=False)
        seconds.append(time.perf_counter() - start)
    if calls == 1:
        return {}
    # The bootstrap's entrants are normal.
    table = fit.decompose(2004, 2014, argentina.STATISTICS, entrants="normal", progress=False).summary()
    return {"seconds": seconds, "ess": result.summary().ess_bulk.min(), **table[["mean", "sd"]].to_dict("list")}


def fresh(calls):
    """With the workers that macOS, Windows and notebooks use."""
    from bayesdecomp.runtime import workers

    workers.can_fork = lambda: False
    return ours(calls)


def baseline(_):
    from benchmarks.bootstrap import bootstrap

    people, start = argentina.people(), time.perf_counter()
    effects = bootstrap(people, DRAWS).transpose(0, 2, 1).reshape(DRAWS, -1)
    return {"seconds": time.perf_counter() - start, "mean": effects.mean(0).tolist(), "sd": effects.std(0).tolist()}


def process(name, calls, cache):
    environment = {**os.environ, "NUMBA_CACHE_DIR": f"{cache}/numba", "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
    start = time.perf_counter()
    command = [sys.executable, "-m", "benchmarks.speed", "--part", name, str(calls)]
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    return time.perf_counter() - start, json.loads(output)


def main(script):
    whole, theirs = process("baseline", 1, tempfile.gettempdir())
    print(f"bootstrap: {theirs['seconds']:.1f} s, {whole:.1f} s as a process", flush=True)
    if script:
        start = time.perf_counter()
        subprocess.run([sys.executable, script, str(DRAWS)], stdout=subprocess.DEVNULL, check=True)
        print(f"{script}: {time.perf_counter() - start:.1f} s as a process", flush=True)
    for kind in ("ours", "fresh"):
        with tempfile.TemporaryDirectory() as cache:
            for label in ("very first run", "whole process, caches filled"):
                seconds, _ = process(kind, 1, cache)
                print(f"{kind}, {label}: {seconds:.1f} s, {whole / seconds:.1f} times faster", flush=True)
            _, warm = process(kind, 1 + WARM_CALLS, cache)
        later = np.round(warm["seconds"][1:], 1)
        print(f"{kind}, later calls: {later} s; their median {theirs['seconds'] / np.median(later):.1f} times faster")
    gap, ratio = np.subtract(warm["mean"], theirs["mean"]) / theirs["sd"], np.divide(warm["sd"], theirs["sd"])
    print(f"least bulk ESS {warm['ess']:.0f}")
    print(f"means differ by at most {np.abs(gap).max():.2f} sd; sd ratios {ratio.min():.2f} to {ratio.max():.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--script", help="another bootstrap to time; its one argument is the number of replicates")
    parser.add_argument("--part", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.part:
        print(json.dumps({"ours": ours, "fresh": fresh, "baseline": baseline}[options.part[0]](int(options.part[1]))))
    else:
        main(options.script)
