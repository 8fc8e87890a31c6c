"""The Choo-Siow model on US marriages by age, against its closed form: `python -m benchmarks.choo_siow FOLDER`.

The folder holds the tables of marriages and of people available described in docs/choo-siow.md.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import bayesdecomp as bd


def _national(folder):
    marriages, available = (pd.read_csv(folder / f"choo_siow_{name}.csv.gz") for name in ("marriages", "available"))
    return (
        marriages.drop(columns="states").groupby(["year", "age_husband", "age_wife"]).sum(),
        available.drop(columns="states").groupby(["year", "age"]).sum(),
    )


def united_states(folder):
    marriages, available = _national(folder)
    couples = marriages.reset_index().set_axis(["year", "man_age", "woman_age", "count", "records"], axis=1)
    people = pd.concat(
        pd.DataFrame({"female": female, "count": available[f"{sex}_available"], "records": available[f"{sex}_records"]})
        for female, sex in enumerate(("men", "women"))
    )
    model = bd.ChooSiow("age", count="count", records="records")
    return model, model.survey(people.reset_index(), couples, available=True, period="year")


def closed_form(folder):
    """The surplus at the counts themselves, and each cell's records: (year, husband's age, wife's age)."""
    marriages, available = _national(folder)
    couples, records = (marriages[name].to_numpy(float).reshape(2, 60, 60) for name in ("marriages", "n_records"))
    men = available["men_available"].to_numpy().reshape(2, 60, 1) - couples.sum(axis=2, keepdims=True)
    women = available["women_available"].to_numpy().reshape(2, 1, 60) - couples.sum(axis=1, keepdims=True)
    with np.errstate(divide="ignore"):
        return np.log(couples**2 / (men * women)), records


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    model, survey = united_states(folder)
    fit = model.fit(survey, seed=1)
    exact, records = closed_form(folder)
    error = np.abs(fit.surplus.values.mean(["chain", "draw"]).values - exact)
    for least in (1000, 100, 10):
        chosen = error[records >= least]
        print(f"{chosen.size} cells with {least}+ records: error {chosen.mean():.4f} (mean), {chosen.max():.4f} (max)")
    print(fit, fit.decompose(), sep="\n")
