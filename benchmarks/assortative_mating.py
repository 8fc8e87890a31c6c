"""How much of Argentina's change in inequality, 2004 to 2014, came from how partners' education is paired.

python -m benchmarks.assortative_mating [DRAWS]
"""

import dataclasses
import sys

import numpy as np
import pandas as pd

import bayesdecomp as bd
from benchmarks import argentina

PARTNER = 2  # the code of the head's partner in `rel`


def people(folder=argentina.DATA):
    """With `schooling` in four levels: to primary incomplete, to secondary incomplete, to higher incomplete, higher."""
    relation = [pd.read_csv(folder / f"argentina_eph_{year}q2.csv.gz", usecols=["rel"]) for year in (2004, 2014)]
    frame = argentina.people(folder).assign(is_spouse=pd.concat(relation, ignore_index=True).rel.eq(PARTNER))
    is_first = ~frame.duplicated(["year", "hh", "is_spouse"])  # one household lists two partners
    return frame.assign(schooling=frame.educ // 2, is_spouse=frame.is_spouse & is_first)


def model():
    pairing = bd.Pairing("schooling", sides="female")
    return dataclasses.replace(argentina.model(), spouse="is_spouse", characteristics={"pairing": pairing})


def odds_ratios(frame):
    """Log odds ratios of neighbouring levels along the diagonal, among couples of a man and a woman."""
    partners = frame[frame.is_head | frame.is_spouse].drop_duplicates(["year", "hh", "female"])
    couples = partners.pivot(index=["year", "hh"], columns="female", values=["schooling", "weight"]).dropna()
    tables = {
        year: pd.crosstab(own["schooling", 0], own["schooling", 1], own["weight", 0], aggfunc="sum").to_numpy()
        for year, own in couples.groupby("year")
    }
    return pd.DataFrame({year: np.diag(np.diff(np.diff(np.log(table)), axis=0)) for year, table in tables.items()})


def main(draws=200):
    frame = people()
    print(odds_ratios(frame).round(2))
    fit = model().fit(argentina.survey(frame), draws=draws, seed=1, progress=False, workers=1)
    result = fit.decompose(2004, 2014, statistics=["gini", "theil"], progress=False, workers=1)
    print(result.summary().round(5).to_string(index=False), *result.notes, sep="\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
