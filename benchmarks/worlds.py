"""Synthetic economies with one switch for each further factor, written without the package's simulation.

`economy(luck, on)` gives the survey that people with this luck fill in when the factors in `on` have their
second-period values. The tests and the coverage study both use them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import bayesdecomp as bd
from bayesdecomp.measures.names import resolve


def _wage_setting(generator, size, on):
    educ = generator.normal(11 + ("population" in on), 2.5, size)
    kids, (work, own) = generator.poisson(0.8, size), generator.standard_normal((2, size))
    mean = 0.08 * educ + 0.04 * ("prices" in on) * (educ - 9)
    return pd.DataFrame({"educ": educ, "kids": kids}), mean, 0.5 + 0.12 * ("residuals" in on), work, own


def selection(generator, size, on):
    frame, mean, spread, work, own = _wage_setting(generator, size, on)
    intercept, slope, rho = (1.3, 0.0, 0.3) if "selection" in on else (0.7, 0.25, 0.6)
    works = intercept + slope * (frame.educ - 11) - 0.8 * frame.kids + work > 0
    wage = np.exp(mean + spread * (rho * work + np.sqrt(1 - rho**2) * own))
    return frame.assign(works=works, wage=np.where(works, wage, np.nan))


def hours(generator, size, on):
    frame, mean, spread, work, own = _wage_setting(generator, size, on)
    first = 25 + 1.5 * (frame.educ - 11) - 12 * frame.kids + 20 * work
    # Stretching moves hours and nobody in or out; the shift moves people too.
    second = 1.2 * first + (8 + 5 * frame.kids) * ("no shift" not in on)
    working, wanted = (second if name in on else first for name in ("employment", "hours"))
    worked = np.where(working > 0, np.where(wanted > 0, wanted, working), 0)
    wage = np.exp(mean + spread * (0.4 * work + np.sqrt(0.84) * own))
    return frame.assign(hours=worked, wage=np.where(worked > 0, wage, np.nan))


def movers(generator, size, on):
    urban = generator.random(size) < (0.65 if "urban" in on else 0.4)
    female = generator.random(size) < 0.4 + 0.1 * ("population" in on)
    school = np.searchsorted([-1, 0, 1.2], generator.normal(size=size) - 0.3 * female + 0.6 * ("schooling" in on))
    tenure = (12 + 5 * ("tenure" in on)) + (4 + 2 * ("tenure" in on)) * generator.normal(size=size)
    mean = (0.25 + 0.1 * ("prices" in on)) * school + 0.04 * tenure + 0.5 * urban - 0.3 * female
    wage = np.exp(mean + (0.4 + 0.1 * ("residuals" in on)) * generator.normal(size=size))
    return pd.DataFrame({"urban": urban, "female": female, "school": school, "tenure": tenure, "wage": wage})


def family(generator, size, on):
    """Couples and their children. Schooling moves experience, fertility, occupation and earnings."""
    age = generator.integers(25, 56 + 5 * ("population" in on), (size, 2))
    latent = 0.3 - 0.03 * (age - 40) + generator.logistic(size=(size, 2)) + 1.2 * ("schooling" in on)
    school = 4 * np.searchsorted([-1, 0.5, 2], latent)
    latent = 1.2 - 0.12 * school[:, 0] + generator.logistic(size=size) - 1.1 * ("children" in on)
    kids = np.searchsorted([-1, 0.3, 1.5], latent)
    spouse = np.array([0, 1])
    wage_work = 0.2 + 0.08 * school - spouse * (0.6 + 0.3 * kids[:, None] - 0.7 * ("occupation" in on))
    farm_work = 0.5 - 0.08 * school - 0.5 * spouse - 0.5 * ("occupation" in on)
    utility = np.stack([0 * wage_work, wage_work, farm_work], axis=-1) + generator.gumbel(size=(size, 2, 3))
    state = utility.argmax(axis=-1)
    spread = 0.45 + 0.1 * ("residuals" in on)
    mean = -0.8 + (0.09 - 0.03 * ("prices" in on)) * school + 0.015 * (age - school - 6)
    wage = np.exp(mean + spread * generator.normal(size=(size, 2))) * (state == 1)
    workers = (state == 2).sum(axis=1)
    skill = (school * (state == 2)).sum(axis=1) / workers.clip(1)
    mean = -0.9 + 0.5 * ("profits" in on) + 0.7 * np.log(workers.clip(1)) + 0.03 * skill
    profit = np.exp(mean + spread * generator.normal(size=size)) * (workers > 0)
    other = generator.lognormal(-1.5 + 0.8 * ("transfers" in on), 0.7 - 0.2 * ("transfers" in on), size)
    home = np.repeat(np.arange(size), 2 + kids)
    place = np.arange(len(home)) - np.searchsorted(home, home)
    adult, slot = place < 2, (home, place.clip(max=1))
    personal = {"age": age, "school": school, "wage": wage, "state": state}
    frame = pd.DataFrame({name: values[slot] * adult for name, values in personal.items()})
    frame["status"] = np.array(["none", "wage", "farm"])[frame.pop("state")]
    shared = {"hh": home, "kids": kids[home], "profit": profit[home], "other": other[home] * (place == 0)}
    return frame.assign(is_head=place == 0, is_spouse=place == 1, adult=adult, **shared)


def _family_income(frame):
    amounts = frame.wage + frame.other + frame.profit * frame.is_head
    return amounts.groupby(frame.hh).transform("mean")


@dataclass(frozen=True)
class World:
    economy: Callable
    income: Callable
    model: Callable
    factors: tuple  # in the order of the path that is studied
    size: int

    def frame(self, seed, changes=None, size=None):
        sides = [set(), set(self.factors if changes is None else changes)]
        frames = [self.economy(np.random.default_rng([seed, n]), size or self.size, on) for n, on in enumerate(sides)]
        return pd.concat([frame.assign(year=year) for year, frame in enumerate(frames)], ignore_index=True)

    def survey(self, *arguments, **options):
        frame = self.frame(*arguments, **options)
        return bd.Survey(frame, period="year", household="hh" if "hh" in frame else None)

    def truth(self, statistics, size=1_000_000):
        """The effects along the path, by component and statistic."""
        wanted, values = resolve(statistics), []
        for step in range(len(self.factors) + 1):
            income = self.income(self.economy(np.random.default_rng(1), size, self.factors[:step])).dropna()
            values.append([statistic(income) for statistic in wanted])
        effects = np.diff(values, axis=0)
        table = pd.DataFrame([*effects, effects.sum(axis=0)], [*self.factors, "total"], [s.name for s in wanted])
        return table.rename_axis(index="component", columns="statistic").stack()


def family_model():
    return bd.HouseholdModel(
        occupation=[bd.Choice("status ~ school + is_spouse + is_spouse:kids", base="none", where="adult")],
        earnings={"wage": bd.Earnings("log(wage) ~ school + exper")},
        profits={"farm": bd.Profits("log(profit) ~ log(workers) + members(school)")},
        characteristics={
            "schooling": bd.Ordered("school ~ age", where="adult"),
            "children": bd.Ordered("kids ~ school", per_household=True),
            "transfers": bd.RankMatch("other", where="is_head"),
        },
        derived={"exper": "age - school - 6"},
        head="is_head",
        spouse="is_spouse",
        other_income="other",
        children="kids",
    )


def movers_model():
    characteristics = {
        "schooling": bd.RankMatch("school", cells="female"),
        "tenure": bd.LocationScale("tenure"),
        "urban": bd.Reweight("urban"),
    }
    return bd.EarningsModel("log(wage) ~ school + tenure + urban + female", characteristics=characteristics)


BASIC = ("prices", "residuals")
WORLDS = {
    "selection": World(
        selection,
        lambda frame: frame.wage,
        lambda: bd.EarningsModel("log(wage) ~ educ", selection="works ~ educ + kids"),
        ("selection", *BASIC, "population"),
        2000,
    ),
    "hours": World(
        hours,
        lambda frame: frame.wage * frame.hours,
        lambda: bd.EarningsModel("log(wage) ~ educ", hours="hours ~ educ + kids"),
        ("hours", "employment", *BASIC, "population"),
        1000,
    ),
    "movers": World(
        movers, lambda frame: frame.wage, movers_model, ("schooling", "tenure", "urban", *BASIC, "population"), 1500
    ),
    "family": World(
        family,
        _family_income,
        family_model,
        ("schooling", "children", "transfers", "profits", "occupation", *BASIC, "population"),
        1000,
    ),
}
