"""Coverage of the further factors, along one path: python -m benchmarks.coverage_factors [WORLD...]"""

import argparse
from functools import partial

from benchmarks import coverage
from benchmarks.coverage_income import SAMPLED, SIMULATED
from benchmarks.worlds import WORLDS

STATISTICS = ["gini", "theil"]


def study(world, simulations, seed):
    fit = world.model().fit(world.survey(seed), draws=SAMPLED, chains=1, seed=seed, progress=False, workers=1)
    fit._keep(SIMULATED)
    options = {"path": world.factors, "simulations": simulations, "progress": False, "workers": 1}
    return fit.decompose(statistics=STATISTICS, **options).effects


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("worlds", nargs="*", default=list(WORLDS))
    parser.add_argument("--surveys", type=int, default=200)
    parser.add_argument("--simulations", type=int, default=10)
    arguments = parser.parse_args()
    for name in arguments.worlds:
        runs = coverage.repeat(partial(study, WORLDS[name], arguments.simulations), arguments.surveys)
        scores = coverage.score(runs, WORLDS[name].truth(STATISTICS))
        print(f"\n{name}; largest bias {scores.bias.abs().max():.2f} sd, in {scores.bias.abs().idxmax()}\n")
        print(coverage.markdown(scores), flush=True)
