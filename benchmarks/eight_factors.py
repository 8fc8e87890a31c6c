"""Exact Shapley effects of eight factors, with one simulation a draw: python -m benchmarks.eight_factors [CHECKOUT]"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

# As text, so that it also runs in a checkout that lacks this file. The 75,100 people are synthetic.
CALLS = """
import sys, time, warnings
warnings.simplefilter("ignore")
from benchmarks.worlds import WORLDS
world, draws = WORLDS["family"], int(sys.argv[1])
survey = world.survey(0, size=11_500)
for count in (4, draws // 2):
    fit = world.model().fit(survey, draws=count, seed=1, progress=False)
    start = time.perf_counter()
    fit.decompose(statistics=["gini", "theil"], simulations=1, progress=False)
print(f"{draws} draws: {time.perf_counter() - start:.1f} s")
"""

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", nargs="?", type=Path, help="another checkout, to compare with")
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args()
    for checkout in filter(None, [Path(__file__).resolve().parents[1], options.other]):
        environment = {**os.environ, "PYTHONPATH": str(checkout)}
        print(checkout.name, end=": ", flush=True)
        subprocess.run([sys.executable, "-c", CALLS, str(options.draws)], cwd=checkout, env=environment, check=True)
