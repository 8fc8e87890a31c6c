from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayesdecomp as bd
from benchmarks import argentina
from benchmarks.coverage_income import household_model
from tests.fabricate import QUIET, fabricated_fit, parts_add_up, same_in_both_periods, weighted_gini

STATISTICS = ["gini", "theil", "p90/p10", bd.fgt(1, line=0.4)]


@pytest.fixture(scope="module")
def people():
    return bd.datasets.synthetic_households(500, seed=3, clustered=True)


def survey_of(frame):
    return bd.Survey(frame, period="year", weight="weight", household="hh", cluster="cluster", stratum="region")


@pytest.fixture(scope="module")
def fit(people):
    return household_model().fit(survey_of(people), draws=30, seed=1, **QUIET)


def with_heads_earnings(**changes):
    model = household_model()
    others = bd.Choice(
        "status ~ educ + head(status) + log1p(head(earnings))", base="none", where=model.occupation[1].where
    )
    return replace(model, occupation=[model.occupation[0], others], **changes)


@pytest.mark.parametrize("residuals", ["scale", "rank"])
def test_effects_add_up_and_flip_with_the_periods(fit, residuals):
    forward, back = (
        fit.decompose(*pair, STATISTICS, residuals=residuals, **QUIET) for pair in ((2000, 2010), (2010, 2000))
    )
    parts_add_up(forward)
    assert forward.effects.dims == ("chain", "draw", "statistic", "component")
    assert forward.effects.component.values.tolist() == ["prices", "residuals", "occupation", "population", "total"]
    np.testing.assert_allclose(forward.effects, -back.effects, atol=1e-12)


def test_scaling_the_weights_changes_nothing(people, fit):
    scaled = people.assign(weight=people.weight * np.where(people.year == 2000, 1234.567, 1e-3))
    again = household_model().fit(survey_of(scaled), draws=30, seed=1, **QUIET)
    np.testing.assert_allclose(*(f.decompose(statistics=STATISTICS, **QUIET).effects for f in (fit, again)), atol=1e-12)


@pytest.mark.parametrize("family", ["normal", "student_t"])
def test_own_parameters_give_back_observed_incomes_in_every_draw(people, family):
    # The second period borrows the first's draws, so every switch runs the whole simulation.
    model = with_heads_earnings(
        earnings={s: bd.Earnings("log(earnings) ~ educ", by="female", family=family) for s in ("wage", "self")}
    )
    seen = []
    fit = fabricated_fit(model, survey_of(people), 4, uncertainty="parameters", edit=same_in_both_periods)
    fit.decompose(statistics=lambda values, weights: seen.append(values) or 0.0, **QUIET)
    observed = [(f.earnings + f.other).groupby(f.hh).mean().to_numpy() for _, f in people.groupby("year")]
    assert len(seen) > 8 * 16 and len(observed[0]) != len(observed[1])
    for values in seen:
        np.testing.assert_allclose(values, observed[len(values) != len(observed[0])], rtol=1e-12)


def test_the_heads_earnings_move_others_unless_frozen(people):
    def edit(system, draws):
        for place, label in enumerate(system.labels):
            draws[..., place] += ("earnings_" in label and "2010: Intercept" in label) - 3 * ("log1p" in label)

    fit = fabricated_fit(with_heads_earnings(), survey_of(people), 4, uncertainty="parameters", edit=edit)
    free, frozen = (fit.transitions(factors="prices", freeze=f, **QUIET).values for f in ({}, {"prices": "occupation"}))
    assert free.sel(observed="wage", simulated="none").min() > 0.01
    assert frozen.sel(observed="wage", simulated="none").max() == 0


def test_others_follow_the_heads_simulated_state(people):
    def edit(system, draws):
        same_in_both_periods(system, draws)
        draws[..., system.labels.index("occupation_1 in 2010: self:Intercept")] = 50
        draws[..., system.labels.index("occupation_2 in 2010: self:head(status)[T.self]")] = 50

    fit = fabricated_fit(household_model(), survey_of(people), 4, uncertainty="parameters", edit=edit)
    table, adults = fit.transitions(**QUIET).values, people.query("year == 2000 and age >= 15")
    np.testing.assert_allclose(
        table.sel(simulated="self")[0, 0], adults.groupby("status").weight.sum() / adults.weight.sum()
    )
    flows = fit.entries_and_exits(bins=1, **QUIET).values[0, 0, :, 0]
    idle = np.average(adults.status == "none", weights=adults.weight)
    np.testing.assert_allclose(flows, [idle, 0, idle])
    by_rank = fit.entries_and_exits(bins=4, **QUIET).values.sel(flow="entry")[0, 0]
    assert by_rank[0] > by_rank[-1] + 0.2


SCALES = {
    "per_capita": lambda f: f.members,
    "sqrt": lambda f: f.members**0.5,
    0.7: lambda f: f.members**0.7,
    "oecd": lambda f: 0.5 + np.where(f.age < 14, 0.3, 0.5).astype(float) @ (f.hh.values[:, None] == f.hh.values),
    "divisor": lambda f: f.divisor,
    ("needs", 0.8): lambda f: f.groupby("hh").needs.transform("sum") ** 0.8,
}


@pytest.mark.parametrize("scale", SCALES, ids=str)
def test_scales_and_the_price_index(people, scale):
    frame = people.assign(members=people.groupby(["year", "hh"]).age.transform("size"), needs=0.4 + people.age / 100)
    frame = frame.assign(divisor=frame.members + 1)
    model = replace(household_model(), scale=scale, price_index={2000: 1, 2010: 2})
    levels = (
        fabricated_fit(model, survey_of(frame), 4, uncertainty="parameters")
        .decompose(statistics=["gini", "mean"], **QUIET)
        .levels
    )
    later = frame.query("year == 2010")
    income = (later.earnings + later.other).groupby(later.hh).transform("sum") / SCALES[scale](later) / 2
    expected = [weighted_gini(income, later.weight), np.average(income, weights=later.weight)]
    np.testing.assert_allclose(levels.sel(period=2010)[0, 0], expected)


def test_inflation_changes_nothing_under_a_price_index(people):
    rise = np.where(people.year == 2010, 7.0, 1.0)
    inflated = people.assign(earnings=people.earnings * rise, other=people.other * rise)
    fits = [fabricated_fit(with_heads_earnings(price_index="mean"), survey_of(f), 4) for f in (people, inflated)]
    results = [fit.decompose(statistics=["gini", "mean"], **QUIET) for fit in fits]
    np.testing.assert_allclose(*(result.effects for result in results), atol=1e-5)
    assert results[0].estimate.sel(statistic="mean", component="total") == 0


def test_members_subgroups_and_earners(people):
    fit = fabricated_fit(household_model(), survey_of(people), 4, uncertainty="parameters")
    early = people.query("year == 2000")
    children, earners = early.age < 15, early.query("earnings > 0")
    income = (early.earnings + early.other).groupby(early.hh).transform("mean")
    grouped = fit.decompose(statistics="gini", by="age < 15", **QUIET).levels.sel(group=1, period=2000)
    assert grouped[0, 0, 0] == pytest.approx(weighted_gini(income[children], early.weight[children]))
    among = fit.decompose(statistics="gini", among="earners", **QUIET).levels.sel(period=2000)
    assert among[0, 0, 0] == pytest.approx(weighted_gini(earners.earnings, earners.weight))


def test_simulation_noise_is_measured_and_can_be_averaged_down(people):
    # With the parameters and weights fixed, all the variance is noise.
    still = fabricated_fit(household_model(), survey_of(people), 50, spread=0, uncertainty="parameters")
    with pytest.warns(bd.AnalysisWarning, match="simulations="):
        once = still.decompose(statistics="gini", simulations=1, **QUIET)
    four = still.decompose(statistics="gini", simulations=4, **QUIET)
    for result in (once, four):
        assert result.simulation_share.sel(component="occupation") > 0.6
        assert result.simulation_share.sel(component="total") == 0
    assert (once.effects.std(["chain", "draw"]) / four.effects.std(["chain", "draw"]))[0, 2] == pytest.approx(
        2, rel=0.25
    )


@pytest.mark.parametrize("changes", [("prices", "residuals", "occupation", "population"), ("occupation",)])
def test_synthetic_effects_are_recovered(changes):
    frame = bd.datasets.synthetic_households(12_000, seed=1, changes=changes, clustered=True)
    fit = household_model().fit(survey_of(frame), draws=250, seed=1, **QUIET)
    table = fit.decompose(statistics=["gini", "mean"], **QUIET).summary()
    truth = bd.datasets.synthetic_household_effects(
        ["gini", "mean"], changes=changes, households=600_000
    ).T.values.ravel()
    assert (abs(table["mean"] - truth) < 3 * table["sd"]).all()
    assert (abs(truth) > 4 * table["sd"]).sum() >= 2 * len(changes)


def test_argentina_matches_the_reference_bootstrap(data_folder):
    fit = argentina.model().fit(argentina.survey(argentina.people(data_folder)), draws=500, seed=1, progress=False)
    # As in the bootstrap, entrants are normal and each draw keeps the noise of its one simulation.
    result = fit.decompose(2004, 2014, argentina.STATISTICS, entrants="normal", simulations=1, progress=False)
    both = pd.read_csv(data_folder / "argentina_reference.csv").merge(result.summary(), on=["statistic", "component"])
    assert len(both) == 15 and max(both.r_hat.max(), fit.diagnostics().r_hat.max()) < 1.02
    assert (abs(both["mean"] - both.estimate) < 0.5 * both.sd_x).all()
    np.testing.assert_allclose(both.sd_y, both.sd_x, rtol=0.15)
