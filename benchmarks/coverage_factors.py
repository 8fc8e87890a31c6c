"""Coverage of the further factors, along one path: python -m benchmarks.coverage_factors [WORLD...]"""

import argparse
from functools import partial

from benchmarks import coverage
from benchmarks.coverage_income import SIMULATED
from benchmarks.worlds import WORLDS

STATISTICS = ["gini", "theil"]


def study(world, seed):
    fit = world.model().fit(world.survey(seed), draws=SIMULATED, chains=1, seed=seed, progress=False, workers=1)
    options = {"path": world.factors, "progress": False, "workers": 1}
    return fit.decompose(statistics=STATISTICS, **options).effects


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("worlds", nargs="*", default=list(WORLDS))
    parser.add_argument("--surveys", type=int, default=200)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    for name in arguments.worlds:
        runs = coverage.repeat(partial(study, WORLDS[name]), arguments.surveys, arguments.workers)
        scores = coverage.score(runs, WORLDS[name].truth(STATISTICS))
        print(f"\n{name}; largest bias {scores.bias.abs().max():.2f} sd, in {scores.bias.abs().idxmax()}\n")
        print(coverage.markdown(scores), flush=True)
