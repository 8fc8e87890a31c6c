"""The Argentine household surveys of 2004 and 2014, and the basic household model for them."""

import os
from dataclasses import replace
from pathlib import Path

import pandas as pd

import bayesdecomp as bd

DATA = Path(os.environ.get("BAYESDECOMP_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
ADDED_AFTER_2004 = [38, 91, 93]  # agglomerations
STATISTICS = ["gini", "theil", "mean"]


def people(folder=DATA):
    frames = [pd.read_csv(folder / f"argentina_eph_{year}q2.csv.gz") for year in (2004, 2014)]
    raw = pd.concat(frames, ignore_index=True).query("agglo not in @ADDED_AFTER_2004")
    paid = raw.status.isin(["wage", "self"]) & raw.y_main.gt(0) & raw.age.ge(15)
    earnings = raw.y_main * paid
    return raw[["year", "hh", "weight", "region", "agglo", "female", "age", "educ"]].assign(
        is_head=raw.rel.eq(1), status=raw.status.mask(~paid, "none"), earnings=earnings, other=raw.y_total - earnings
    )


def survey(frame):
    return bd.Survey(frame, period="year", weight="weight", household="hh")


def model():
    terms = "C(educ) + age + I(age**2)"
    return bd.HouseholdModel(
        occupation=[
            bd.Choice(f"status ~ {terms} + female", base="none", where="is_head and age >= 15"),
            bd.Choice(f"status ~ {terms} + female + head(status)", base="none", where="not is_head and age >= 15"),
        ],
        earnings={state: bd.Earnings(f"log(earnings) ~ {terms}", by="female") for state in ("wage", "self")},
        head="is_head",
        other_income="other",
        price_index="mean",
    )


def schooling_model():
    """The same with a factor for schooling, which moves occupations and earnings."""
    schooling = bd.Ordered("educ ~ age + I(age**2) + female", where="age >= 15")
    return replace(model(), characteristics={"schooling": schooling})


def some_households(frame, count, seed):
    """So many in each year, drawn at random, with their weights. No schooling is too rare to be a category."""
    homes = frame[["year", "hh"]].drop_duplicates().groupby("year").sample(count, random_state=seed)
    return frame.merge(homes).assign(educ=lambda some: some.educ.clip(lower=2))
