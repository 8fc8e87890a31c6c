"""Who enters and leaves work in a counterfactual, and what entrants earn."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesdecomp as bd
from bayesdecomp.equations.families.multinomial import winners
from bayesdecomp.simulation.processes.margins import Race
from tests.fabricate import QUIET, fabricated_fit, parts_add_up

SHARES = [0.02, 0.1, 0.5, 0.9, 0.995]
QUANTILES = [f"p{100 * share:g}" for share in SHARES]
EVERYONE_WORKS = {"set_coefficients": {"occupation:Intercept": 60}, **QUIET}


def still_fit(model, frame, edit=None, **design):
    survey = bd.Survey(frame, "year", household="hh", **design)
    return fabricated_fit(model, survey, 4, spread=0, uncertainty="parameters", edit=edit)


def part_year(size=8000, year=0, works=0.3, stretch=1.0):
    """Left-skewed log earnings, more so for women; the rich have small weights. Work is at random."""
    generator = np.random.default_rng(year)
    female, working = generator.integers(2, size=size), generator.random(size) < works
    part = np.where(generator.random(size) < 0.15 + 0.2 * female, generator.random(size) ** 2 + 0.002, 1)
    logs = stretch * (0.4 * generator.normal(size=size) + np.log(part))
    columns = {"year": year, "hh": range(size), "head": 1, "female": female, "weight": np.where(logs > 0.2, 1.0, 3.0)}
    status, hours = np.where(working, "wage", "none"), working * generator.uniform(20, 50, size)
    z = generator.normal(size=size)
    return pd.DataFrame(columns).assign(status=status, pay=working * np.exp(logs), works=working, hours=hours, z=z)


def weighted_ranks(frame, amounts):
    earners = frame[frame.works]
    return np.array([np.average(earners.pay <= amount * 1.000001, weights=earners.weight) for amount in amounts])


def after(result, **labels):
    return result.levels.sel(period="what_if", **labels).mean(["chain", "draw"]).values


def earnings_model(**options):
    return bd.HouseholdModel(bd.Choice("status ~ 1"), {"wage": bd.Earnings("log(pay) ~ 1", by="female", **options)})


def without_correlation(system, draws):
    draws[..., ["atanh(rho)" in label for label in system.labels]] = 0


MODELS = {
    "normal": earnings_model(),
    "student_t": earnings_model(family="student_t"),
    "types": earnings_model(types=2),
    "selection": earnings_model(selection="~ z"),
    "profits": bd.HouseholdModel(
        bd.Choice("status ~ 1"), profits={"wage": bd.Profits("log(pay) ~ 1", by="female")}, head="head"
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_entrants_earn_as_the_weighted_earners_of_their_segment_do(name):
    frame = part_year()
    fit = still_fit(MODELS[name], frame, without_correlation, weight="weight")
    result = fit.what_if(
        0, {"top": lambda values, _: values.max(), **{q: q for q in QUANTILES}}, by="female", **EVERYONE_WORKS
    )
    for female, rows in frame.groupby("female"):
        top, *quantiles = after(result, group=female)
        assert top == pytest.approx(rows.pay.max())
        np.testing.assert_allclose(weighted_ranks(rows, quantiles), SHARES, atol=0.012)


def test_entrants_to_hourly_work_take_observed_wages():
    frame = part_year()
    model = bd.EarningsModel("log(pay) ~ 1", hours="hours ~ 1")
    fit = still_fit(model, frame, without_correlation, weight="weight")
    # So many hours that everyone works, and that hours differ by nothing to speak of.
    options = {"set_coefficients": {"earnings_hours:Intercept": 1e9}, **QUIET}
    np.testing.assert_allclose(
        weighted_ranks(frame, after(fit.what_if(0, QUANTILES, **options)) / 1e9), SHARES, atol=0.012
    )
    assert after(fit.what_if(0, "p99.5", entrants="normal", **options)) / 1e9 > 2 * frame.pay.max()


def test_the_books_entrants_are_normal():
    frame = part_year().query("female == 1")
    logs = np.log(frame.pay[frame.works])
    model = bd.HouseholdModel(bd.Choice("status ~ 1"), {"wage": bd.Earnings("log(pay) ~ 1")})
    result = still_fit(model, frame).what_if(0, QUANTILES, by="works", entrants="normal", **EVERYONE_WORKS)
    ranks = stats.norm.cdf(np.log(after(result, group=0)), logs.mean(), logs.std())
    np.testing.assert_allclose(ranks, SHARES, atol=0.012)


@pytest.mark.parametrize("residuals", ["scale", "rank"])
def test_entrants_residuals_switch_as_earners_do(residuals):
    later = part_year(year=1, works=0.9, stretch=1.5).query("female == 1")
    frame = pd.concat([part_year(works=0.4).query("female == 1"), later])
    fit = still_fit(bd.HouseholdModel(bd.Choice("status ~ 1"), {"wage": bd.Earnings("log(pay) ~ 1")}), frame)
    order = ["occupation", "prices", "residuals", "population"]
    result = fit.decompose(
        0, 1, ["gini", "variance_of_logs"], among="earners", residuals=residuals, path=order, **QUIET
    )
    effects = result.effects.mean(["chain", "draw"])
    for factor in ("occupation", "population"):
        assert (abs(effects.sel(component=factor)) < 0.15 * effects.sel(component="total")).all()


def test_setting_depths_keeps_the_choice_errors_gumbel():
    generator, people = np.random.default_rng(0), 60_000
    own, new, inside = np.array([1, 2, 0.5, 1.5]), np.array([1, 0.7, 2, 3]), (False, True, False, True)
    state, depths = generator.choice(4, people, p=own / own.sum()).astype(np.int16), generator.random(people)
    race = Race.drawn(7, state, np.tile(own[:, None], people)).given(inside, depths)
    cell = np.zeros(people, np.int32)
    np.testing.assert_array_equal(winners(race.errors(), 1 / own[:, None], cell), state)
    chosen = winners(race.errors(), 1 / new[:, None], cell)
    np.testing.assert_allclose(np.bincount(chosen) / people, new / new.sum(), atol=0.006)
    np.testing.assert_allclose(race.depths(inside), depths, atol=1e-8)
    # The gap between the sides' best utilities is logistic, and the depth is its rank on the side chosen.
    times, sides = race.errors() / own[:, None], np.array(inside)
    gap, share = np.log(times[~sides].min(axis=0) / times[sides].min(axis=0)), own[sides].sum() / own.sum()
    rank = special.expit(gap - special.logit(share))
    expected = np.where(sides[state], (rank - 1 + share) / share, 1 - rank / (1 - share))
    np.testing.assert_allclose(depths, expected, atol=1e-7)


def economy(size, year, seed, changed=(0, 1)):
    """Lee's model: each sector's wage error is correlated with the normal score of its margin of choice."""
    generator = np.random.default_rng(seed)
    female, z, y = generator.integers(2, size=size), *generator.normal(size=(2, size))
    shift = year * np.isin(female, changed)
    index = np.array([0 * z, -1 + 1.2 * z + 1.5 * shift, -0.3 + 1.2 * y - 1.0 * shift])
    utility = index + generator.gumbel(size=index.shape)
    probit = special.ndtri(special.softmax(index, axis=0))
    state, pay = utility.argmax(axis=0), np.zeros(size)
    for sector in (1, 2):
        others = [0, 3 - sector]
        margin = (
            utility[sector] - utility[others].max(axis=0) - index[sector] + special.logsumexp(index[others], axis=0)
        )
        rho = np.where(female, 0.7, 0.5) * (1 if sector == 1 else -1)
        error = rho * special.ndtri(special.expit(margin)) + np.sqrt(1 - rho**2) * generator.normal(size=size)
        pay[state == sector] = np.exp(0.6 * error)[state == sector]
    status = np.array(["none", "wage", "self"])[state]
    columns = {"year": year, "hh": range(size), "female": female, "z": z, "y": y, "status": status, "pay": pay}
    return pd.DataFrame(columns).assign(to_wage=probit[1], to_self=probit[2])


@pytest.fixture(scope="module")
def selected():
    earnings = {s: bd.Earnings("log(pay) ~ 1", selection=f"~ to_{s}", by="female") for s in ("wage", "self")}
    choices = [bd.Choice("status ~ z + y", base="none", where=f"female == {sex}") for sex in (0, 1)]
    frame = pd.concat([economy(30_000, year, year) for year in (0, 1)])
    return still_fit(bd.HouseholdModel(choices, earnings), frame)


def mean_log(sample, year, changed=(0, 1)):
    """Of one period's own people, with their true errors, under some year's behaviour."""
    return np.log(economy(30_000, year, sample, changed).query("pay > 0").pay).mean()


@pytest.mark.parametrize(("entrants", "base"), [("observed", 0), ("observed", 1), ("normal", 0)])
def test_entrants_and_leavers_are_the_marginal_workers(selected, entrants, base):
    options = {"among": "earners", "path": "one_at_a_time", "base": base, "entrants": entrants, **QUIET}
    effects = selected.decompose(0, 1, "mean_of_logs", occupation={"women": "female == 1"}, **options).effects
    women = mean_log(0, 1, [1]) - mean_log(0, 0) if base == 0 else mean_log(1, 1) - mean_log(1, 1, [0])
    assert abs(women) > 0.04
    assert effects.sel(component="occupation:women").mean() == pytest.approx(women, abs=0.01)


def test_linked_errors_keep_the_flows_and_the_sign_flip(selected):
    later = economy(400_000, 1, 9).status.value_counts(normalize=True)
    simulated = selected.transitions(0, 1, **QUIET).values.sum("observed").mean(["chain", "draw"])
    np.testing.assert_allclose(simulated, later[simulated.simulated.values], atol=0.008)
    options = {"among": "earners", "merge": {"prices": ["residuals", "selection"]}, **QUIET}
    forward, back = (selected.decompose(*pair, "mean_of_logs", **options) for pair in ((0, 1), (1, 0)))
    parts_add_up(forward)
    np.testing.assert_allclose(forward.effects, -back.effects, atol=1e-12)
    assert abs(forward.effects.sel(component="population").mean()) < 0.015
