"""Time and memory of `Sorting` on a million synthetic children.

python -m benchmarks.sorting_million [DRAWS] [COMMUNITIES]
"""

import resource
import sys
import time

import bayesdecomp as bd


def main(draws=500, communities=28_400):
    frame = bd.datasets.synthetic_schools(communities)
    wall, cpu = time.perf_counter(), time.process_time()
    model = bd.Sorting("score ~ age + female", between=("household", "school"), within="community")
    fit = model.fit(bd.Survey(frame, weight="weight"), draws=draws, seed=1, progress=False, workers=1)
    table = fit.decompose(statistics="variance").summary()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(fit.structure.to_string(index=False))
    print(table.assign(truth=table["component"].map(frame.attrs["truth"][1]["variance"])).to_string(index=False))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    print(f"2 chains of {draws} draws: {cpu:.0f} s of CPU, {wall:.0f} s elapsed, peak memory {peak:.2f} GB")
    print("converged" if fit.converged else fit.notes[0])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
