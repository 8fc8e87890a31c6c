"""Top codes, brackets, blanks, tails and losses in the income models."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayesdecomp as bd
from bayesdecomp.cli import app
from bayesdecomp.errors import DataError, SpecificationError
from bayesdecomp.simulation.completion import Lending
from tests.fabricate import QUIET, fabricated_fit, parts_add_up, same_in_both_periods
from tests.methods.incomes.own_models import own

OVER, FORMULA = ("chain", "draw"), "log(wage) ~ educ + age"
EDGES, BRACKETS = np.array([0, 7, 10, 14, 20, 30, np.inf]), ("low", "high")


@pytest.fixture(scope="module")
def people():
    random, year = np.random.default_rng(0), np.repeat([1, 2], 1500)
    educ, age, noise = random.integers(8, 18, 3000), random.uniform(20, 60, 3000), random.standard_normal(3000)
    wage = np.exp(1.2 + (0.045 + 0.025 * year) * educ + 0.01 * age + (0.4 + 0.05 * year) * noise)
    band = EDGES.searchsorted(wage)
    columns = {"year": year, "educ": educ, "age": age, "wage": wage, "low": EDGES[band - 1], "high": EDGES[band]}
    return pd.DataFrame(columns).assign(
        w=random.uniform(1, 3, 3000), female=np.arange(3000) % 2, quiet=random.random(3000) < (educ - 7) / 18
    )


def survey_of(frame, **design):
    return bd.Survey(frame, period="year", weight="w", **design)


def fitted(frame, draws=10, formula=FORMULA, how=None, **options):
    return fabricated_fit(bd.EarningsModel(formula, **options), survey_of(frame), draws, **(how or {}))


def recorded(people, name):
    return {
        "capped": (people.assign(wage=people.wage.clip(upper=25)), {"top_code": 25}),
        "banded": (people.assign(wage=np.nan), {"brackets": BRACKETS}),
        "blank": (people.assign(wage=people.wage.mask(people.quiet)), {"missing": "impute"}),
    }[name]


@pytest.fixture(scope="module")
def complete(people):
    return fitted(people, 200).decompose(statistics=["gini", "mean"], **QUIET)


@pytest.mark.parametrize(("name", "label"), [("capped", "top-coded"), ("banded", "in a bracket"), ("blank", "imputed")])
def test_effects_come_back_with_wider_intervals(people, complete, name, label):
    frame, options = recorded(people, name)
    result = fitted(frame, 200, **options).decompose(statistics=["gini", "mean"], **QUIET)
    parts_add_up(result)
    sd, plain = result.effects.std(OVER), complete.effects.std(OVER)
    assert (abs((result.effects - complete.effects).mean(OVER)) < 1.5 * sd).all()
    assert (abs(result.estimate - result.effects.mean(OVER)) < 0.4 * sd).all()
    wider = (sd / plain).sel(statistic="gini", component="total").item()
    assert 1.03 < wider < 1.7
    share = result.completion_share.sel(statistic="gini", component="total")
    assert share.item() == pytest.approx(1 - 1 / wider**2, abs=0.2)
    assert result.record.sample[label] == (frame.wage != people.wage).groupby(people.year).sum().tolist()


def test_the_price_effect_loses_the_information_that_is_missing(people):
    frame = people.assign(wage=people.wage.mask(people.index % 5 < 2))
    for uncertainty in ("design", "parameters"):
        fit = fitted(frame, 100, how={"uncertainty": uncertainty}, missing="impute")
        share = fit.decompose(statistics="gini", **QUIET).completion_share
        assert share.sel(component="prices").item() == pytest.approx(0.4, abs=0.12)


def test_a_fixed_code_no_longer_reverses_the_trend(people, complete):
    frame = people.assign(wage=people.wage.clip(upper=18))
    plain, corrected = (
        fitted(frame, **options).decompose(statistics="gini", **QUIET).estimate.sel(component="total").item()
        for options in ({}, {"top_code": 18})
    )
    assert plain < 0 and corrected == pytest.approx(
        complete.estimate.sel(statistic="gini", component="total").item(), abs=0.012
    )


def test_every_way_to_give_a_code_agrees_in_the_datas_own_money(people):
    frame = people.assign(cap=25.0 * people.year).assign(wage=lambda f: (f.wage * f.year).clip(upper=f.cap))
    options = {"how": {"spread": 0}, "tail": "pareto"}
    expected = fitted(recorded(people, "capped")[0], top_code=25, **options).decompose(**QUIET).effects
    for code in ({1: 25, 2: 50}, "cap"):
        found = fitted(frame, top_code=code, price_index={1: 1, 2: 2}, **options).decompose(**QUIET).effects
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("name", ["capped", "banded", "blank"])
def test_counterfactuals_share_their_draws_completion(people, name):
    frame, options = recorded(people, name)
    fit = fitted(frame, how={"edit": same_in_both_periods, "uncertainty": "parameters"}, **options)
    result = fit.decompose(statistics="gini", simulations=2, **QUIET)
    np.testing.assert_allclose(result.effects.sel(component=["prices", "residuals"]), 0, atol=1e-12)
    assert (result.levels.std(OVER) > 1e-4).all()
    np.testing.assert_allclose(fit.what_if(2, "gini", scale_coefficients={"educ": 1}, **QUIET).effects, 0, atol=1e-12)


def test_completed_amounts_keep_to_their_records(people):
    frame = people.assign(wage=people.wage.clip(upper=25).mask(people.quiet))
    fit = fitted(frame, 4, top_code=25, brackets=BRACKETS, by="female")
    seen = []
    fit.decompose(statistics=lambda values, _: seen.append(values.copy()) or 0.0, **QUIET)
    rows = frame[frame.year == 1]
    exact, capped = (rows.wage < 25).to_numpy(), (rows.wage == 25).to_numpy()
    observed = [values for values in seen if np.allclose(values[exact], rows.wage[exact])]
    assert len(observed) > 6
    for values in observed:
        assert (values[capped] > 25).all() and pd.Series(values, rows.index).between(rows.low, rows.high)[
            rows.quiet
        ].all()


def test_a_shift_raises_only_the_imputed_amounts(people):
    frame, options = recorded(people, "blank")
    fit = fitted(frame, how={"uncertainty": "parameters"}, **options)
    plain, shifted = (fit.decompose(statistics="mean", imputed_shift=s, **QUIET).levels for s in (0, {2: 0.2}))
    rows = frame[frame.year == 2]
    answered = (rows.wage * rows.w).sum() / rows.w.sum()
    np.testing.assert_allclose(shifted.sel(period=2) - answered, 1.2 * (plain.sel(period=2) - answered))
    np.testing.assert_allclose(shifted.sel(period=1), plain.sel(period=1))
    assert any("missing at random" in note for note in fit.notes)
    with pytest.raises(SpecificationError, match="there are none"):
        fitted(people).decompose(imputed_shift=0.1, **QUIET)
    with pytest.raises(SpecificationError, match="fraction"):
        fit.decompose(imputed_shift=20, **QUIET)


def test_imputed_amounts_have_the_residuals_of_those_who_answered(people):
    skewed = np.exp(2 + 0.08 * people.educ - np.random.default_rng(1).exponential(0.1 * (19 - people.educ)))
    whole, blank = (
        fitted(people.assign(wage=wage), missing="impute").decompose(statistics="p99", **QUIET).levels.mean(OVER)
        for wage in (skewed, skewed.mask(people.quiet))
    )
    np.testing.assert_allclose(blank, whole, rtol=0.02)


def test_donors_lend_in_proportion_to_their_weight_within_strata():
    random = np.random.default_rng(0)
    strata, gives = random.integers(0, 3, 6000), np.arange(6000) < 90
    weight = np.where(gives, random.lognormal(0, 2, 6000), 1)
    lending = Lending(strata, gives, ~gives, *random.standard_normal((2, 6000)), (np.ones(6000), np.arange(6000)))
    donors = lending.draw(random, weight, evenly=True)
    assert (strata[donors] == strata[~gives]).all()
    per_weight = np.bincount(strata[~gives]) / np.bincount(strata[gives], weight[gives])
    np.testing.assert_allclose(np.bincount(donors, minlength=90), (weight * per_weight[strata])[gives], atol=1)


def test_losses_and_zeros_keep_their_money_and_move_with_the_residuals(people):
    luck = np.random.default_rng(2).random(len(people))
    frame = people.assign(wage=people.wage.mask(luck < 0.04 * people.year, -200 * luck).mask(luck > 0.98, 0))
    with pytest.raises(DataError, match="losses='separate'"):
        fitted(frame)
    fit = fitted(frame, how={"uncertainty": "parameters"}, losses="separate")
    result = fit.decompose(statistics={"mean": "mean", "losers": lambda y, w: w @ (y <= 0) / w.sum()}, **QUIET)
    means = (frame.wage * frame.w).groupby(frame.year).sum() / frame.w.groupby(frame.year).sum()
    np.testing.assert_allclose(result.levels.sel(statistic="mean")[0, 0], means)
    prices, residuals, _, total = result.effects.sel(statistic="losers").mean(OVER).values
    assert prices == 0 and total > 0.02 and residuals == pytest.approx(total, abs=0.004)
    gains = fitted(frame[frame.wage > 0], how={"uncertainty": "parameters"})
    np.testing.assert_allclose(fit.joint_posterior().raw, gains.joint_posterior().raw)


@pytest.fixture(scope="module")
def homes():
    return bd.datasets.synthetic_households(700)


def household_fit(frame, draws=10, tail=None, how=None, **options):
    choices = [
        bd.Choice("status ~ educ + age", base="none", where="is_head"),
        bd.Choice("status ~ educ + log1p(head(earnings))", base="none", where="not is_head and age >= 15"),
    ]
    equations = {state: bd.Earnings("log(earnings) ~ educ + age + female", **options) for state in ("wage", "self")}
    model = bd.HouseholdModel(choices, equations, head="is_head", other_income="other", tail=tail)
    return fabricated_fit(model, bd.Survey(frame, period="year", household="hh"), draws, **(how or {}))


def test_a_household_with_a_silent_earner_stays_and_nobody_moves_for_it(homes):
    frame = homes.assign(earnings=homes.earnings.mask((homes.earnings > 0) & (homes.index % 5 == 0)))
    assert sum(household_fit(frame).record.sample["used"]) < 0.85 * len(homes)
    fit = household_fit(frame, 60, missing="impute")
    assert sum(fit.record.sample["used"]) == len(homes)
    found, whole = (each.decompose(statistics="gini", **QUIET).effects for each in (fit, household_fit(homes, 60)))
    assert (abs((found - whole).mean(OVER)) < 1.5 * found.std(OVER)).all()
    alike = household_fit(frame, how={"edit": same_in_both_periods, "uncertainty": "parameters"}, missing="impute")
    moves = alike.transitions(factors=["occupation", "prices"], **QUIET).values
    np.testing.assert_allclose(np.trace(moves, axis1=2, axis2=3), 1)


def test_the_pilot_takes_out_simulation_noise_and_leaves_what_completion_adds(homes):
    frame = homes.assign(earnings=homes.earnings.mask((homes.earnings > 0) & (homes.index % 5 < 2)))
    fit, asked = household_fit(frame, 100, missing="impute"), {"statistics": "gini", "seed": 1, **QUIET}
    asked |= {"path": ["occupation", "prices", "residuals", "population"]}
    piloted, single, averaged = (fit.decompose(simulations=count, **asked) for count in (None, 1, 8))
    assert single.simulation_share.max() > 0.3
    # `total` varies with the weights and the completion alone.
    for other in (single, averaged):
        np.testing.assert_allclose(*(each.effects.sel(component="total") for each in (piloted, other)), atol=1e-12)
    # Two in five amounts are blank, and that is much of the variance of these effects.
    touched = {"component": ["prices", "residuals", "population"]}
    sds = [(each.effects.std(OVER) * np.sqrt(1 - each.simulation_share)).sel(touched) for each in (piloted, averaged)]
    np.testing.assert_allclose(*sds, rtol=0.05)
    np.testing.assert_allclose(piloted.completion_share, averaged.completion_share, atol=0.15)
    assert (piloted.completion_share.sel(touched) > 0.15).all()


def test_a_tail_of_household_income_is_accountings(homes):
    result = household_fit(homes, 300, tail="pareto").decompose(
        merge={"all": ["prices", "residuals", "occupation"]}, **QUIET
    )
    income = (homes.earnings + homes.other).groupby([homes.year, homes.hh]).transform("mean")
    survey = bd.Survey(homes.assign(income=income), period="year", household="hh")
    levels = bd.Accounting("income", tail="pareto").fit(survey, draws=300, seed=1, **QUIET)
    expected = levels.levels(statistics=["gini", "theil"], **QUIET).values.transpose(*result.levels.dims)
    for level in (0.1, 0.5, 0.9):
        np.testing.assert_allclose(result.levels.quantile(level, OVER), expected.quantile(level, OVER), rtol=0.06)
    assert not any("top incomes" in note for note in result.notes)


def test_a_households_tail_completes_its_members_capped_earnings(homes):
    code = homes.earnings[homes.earnings > 0].quantile(0.97)
    fit = household_fit(homes.assign(earnings=homes.earnings.clip(upper=code)), tail="pareto", top_code=code)
    tails = fit.check(draws=20).query("statistic.str.startswith('tail')")["equation"]
    assert {"earnings_wage", "household income"} <= set(tails)
    assert not any("no upper bound" in note for note in fit.notes)
    parts_add_up(fit.decompose(**QUIET))


def test_a_heavy_tail_is_warned_of_and_then_modelled(people):
    frame = people.assign(wage=people.wage * (1 + np.random.default_rng(3).pareto(1.6, len(people))))
    assert any("tail='pareto'" in note for note in fitted(frame).decompose(**QUIET).notes)
    notes = fitted(frame, tail="pareto").decompose(statistics=["theil", "ge(2)"], **QUIET).notes
    assert "tail of wage in 2" in set(bd.EarningsModel(FORMULA, tail="pareto").show_priors(survey_of(frame)).equation)
    assert any("infinite variance" in note for note in notes) and not any("top incomes" in note for note in notes)


def test_check_sets_the_share_at_each_edge_against_the_models(people):
    frame, options = recorded(people, "capped")
    fit = fitted(frame, 30, **options)
    rows = fit.check(draws=60).query("statistic == 'share from 25 up'")
    shares = ((frame.wage == 25) * frame.w).groupby(frame.year).sum() / frame.w.groupby(frame.year).sum()
    np.testing.assert_allclose(rows["observed"], shares)
    np.testing.assert_allclose(rows["fitted"], shares, atol=0.02)


def test_a_profit_and_its_bracket_may_lie_in_any_members_row():
    random, (home, member) = np.random.default_rng(0), np.divmod(np.arange(1200), 2)
    profit, hidden = random.lognormal(2.5, 0.5, 600)[home], (home % 4 == 0) & (member == 1)
    frame = pd.DataFrame({"year": home % 2 + 1, "hh": home, "head": member == 0, "educ": random.normal(size=1200)})
    frame = frame.assign(status=np.where(member | (home % 3 > 0), "farm", "none"), w=1.0)
    band = EDGES.searchsorted(profit)
    spread = frame.assign(profit=np.where(home % 4 == 0, np.nan, profit), low=EDGES[band - 1], high=EDGES[band])
    single = spread.assign(
        profit=spread.profit.where(member == 1, 0), low=spread.low.where(hidden), high=spread.high.where(hidden)
    )
    business = {"farm": bd.Profits("log(profit) ~ workers", brackets=BRACKETS)}
    model = bd.HouseholdModel(bd.Choice("status ~ educ", base="none"), profits=business, head="head")
    first, second = (fabricated_fit(model, survey_of(each, household="hh"), 4) for each in (spread, single))
    assert second.record.sample["in a bracket"] == [150, 0]
    np.testing.assert_allclose(first.decompose(**QUIET).effects, second.decompose(**QUIET).effects)


def test_a_fit_is_saved_with_its_options(people, tmp_path):
    frame = people.assign(wage=people.wage.clip(upper=25).mask(people.quiet), low=people.low.where(people.female == 1))
    frame = frame.assign(high=frame.high.where(frame.female == 1))
    options = {"top_code": {1: 25, 2: 25}, "brackets": BRACKETS, "missing": "impute", "tail": bd.ParetoTail(share=0.4)}
    fit = bd.EarningsModel(FORMULA, **options).fit(survey_of(frame), draws=30, tune=60, chains=2, seed=1, **QUIET)
    fit.save(tmp_path / "fit.nc")
    result = fit.decompose(**QUIET)
    again = bd.load(tmp_path / "fit.nc", survey_of(frame)).decompose(progress=False, workers=2)
    np.testing.assert_allclose(again.effects, result.effects, atol=1e-12)
    np.testing.assert_allclose(again.completion_share, result.completion_share, atol=1e-9)
    assert "completion_share" in fit.curves(kind="density", **QUIET).groups


SPECIFICATION = """format = 1
[survey]
period = "year"
weight = "w"
[model]
type = "EarningsModel"
formula = "log(wage) ~ educ + age"
top_code = { 1 = inf, 2 = 25 }
brackets = ["low", "high"]
missing = "impute"
losses = "separate"
tail = { type = "ParetoTail", shape = [0.2, 0.1] }
[fit]
draws = 50
seed = 3
workers = 1
progress = false
[[results]]
method = "decompose"
statistics = ["gini"]
imputed_shift = { 2 = 0.1 }
"""


def test_the_command_line_gives_what_python_does(people, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = people.assign(wage=people.wage.mask(people.quiet), **people[["low", "high"]][people.female == 1])
    frame.to_csv("people.csv", index=False)
    (tmp_path / "wages.toml").write_text(SPECIFICATION)
    outcome = CliRunner().invoke(app, ["run", "wages.toml", "people.csv", "--out", "out"])
    assert outcome.exit_code == 0, outcome.output
    options = {"brackets": BRACKETS, "missing": "impute", "losses": "separate", "tail": bd.ParetoTail(shape=(0.2, 0.1))}
    model = bd.EarningsModel(FORMULA, top_code={1: np.inf, 2: 25}, **options)
    fit = model.fit(survey_of(bd.read("people.csv")), draws=50, seed=3, **QUIET)
    expected = fit.decompose(statistics="gini", imputed_shift={2: 0.1}, **QUIET)
    np.testing.assert_allclose(bd.load("out/decompose.nc").effects, expected.effects, atol=1e-6)
    assert "imputed" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_an_own_model_imputes_and_takes_a_tail_and_losses_as_a_formula_does(people):
    frame = people.assign(wage=people.wage.mask(people.index % 30 == 0, -3).mask(people.quiet))
    options = {"missing": "impute", "tail": "pareto", "losses": "separate"}
    fit = bd.EarningsModel(own(), **options).fit(survey_of(frame), draws=400, chains=2, seed=1, **QUIET)
    found, expected = (
        each.decompose(statistics="gini", **QUIET) for each in (fit, fitted(frame, 400, "log(wage) ~ educ", **options))
    )
    assert (abs((found.effects - expected.effects).mean(OVER)) < 0.4 * expected.effects.std(OVER)).all()
    np.testing.assert_allclose(found.effects.std(OVER), expected.effects.std(OVER), rtol=0.25)
    assert found.completion_share.sel(component="prices") > 0.1


def test_taxes_are_levied_on_the_completed_amounts(people):
    frame, options = recorded(people, "banded")
    taxes = dict.fromkeys((1, 2), lambda rows: 0.25 * rows["wage"].to_numpy())
    gross, net = (
        fitted(frame, **options, **more).decompose(statistics="mean", **QUIET).levels for more in ({}, {"taxes": taxes})
    )
    np.testing.assert_allclose(net, 0.75 * gross)


def test_replicate_weights_carry_a_completion_as_their_clusters_do(people):
    frame, options = recorded(people, "blank")
    frame = frame.assign(cluster=people.index % 50)
    names = [f"r{number}" for number in range(50)]
    frame = frame.assign(**{name: frame.w * (frame.cluster != n) * 50 / 49 for n, name in enumerate(names)})
    model = bd.EarningsModel(FORMULA, top_code=25, **options)
    clustered, replicated = (
        fabricated_fit(model, survey_of(frame, **design), 150).decompose(statistics="gini", **QUIET).effects.std(OVER)
        for design in ({"cluster": "cluster"}, {"replicates": bd.Replicates(names, "jackknife")})
    )
    np.testing.assert_allclose(replicated, clustered, rtol=0.2)


BAD_DATA = {
    "reversed": (
        lambda f: f.assign(low=f.low.mask(f.index == 7, 99.0), high=f.high.clip(upper=90)),
        {"brackets": BRACKETS},
        "reversed.*1 row.*Give brackets",
    ),
    "outside": (
        lambda f: f.assign(wage=f.wage.mask(f.index == 7, f.low / 2 - 1)),
        {"brackets": BRACKETS},
        "outside its bracket.*1 row",
    ),
    "loss band": (lambda f: f.assign(wage=np.nan, low=f.low.replace(0, -5)), {"brackets": BRACKETS}, "holds losses"),
    "low code": (lambda f: f, {"top_code": 3}, "below most incomes.*rows.*own money"),
    "segment": (
        lambda f: f.assign(female=f.wage > 25),
        {"top_code": 25, "by": "female"},
        "nothing uncensored.*rows.*Merge",
    ),
    "category": (lambda f: f.assign(age=1.0 * (f.wage > 30)), {"top_code": 25}, "'age'.*rests on amounts.*rows"),
    "one band": (lambda f: f.assign(wage=np.nan, low=5.0, high=9.0), {"brackets": BRACKETS}, "share a point"),
    "few": (lambda f: f.iloc[::110], {"tail": "pareto"}, "too few incomes for a tail"),
    "no mean": (lambda f: f, {"top_code": 25, "family": "student_t"}, "no mean.*tail='pareto'"),
    "no column": (lambda f: f, {"brackets": ("lower", "high")}, "lower.*Did you mean 'low'"),
}


@pytest.mark.parametrize("name", BAD_DATA)
def test_bad_records_are_refused_with_their_rows_and_the_cure(people, name):
    change, options, message = BAD_DATA[name]
    with pytest.raises((DataError, SpecificationError), match=message):
        bd.EarningsModel(FORMULA, **options).prepare(survey_of(change(people)))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"top_code": -1}, "positive amount"),
        (FORMULA, {"brackets": "low"}, "two columns"),
        (FORMULA, {"missing": "imput"}, "Did you mean 'impute'"),
        (FORMULA, {"tail": True}, "'pareto'"),
        ("wage ~ educ", {"losses": "separate"}, "goes with log"),
        ("arcsinh(wage) ~ educ", {}, "losses='separate'"),
        (FORMULA, {"top_code": 25, "sigma": "~ educ"}, "cannot be used with group effects"),
        (bd.FromPyMC(print, outcome="log(wage)", factors={"prices": "a"}), {"top_code": 25}, "has its own"),
    ],
)
def test_bad_options_are_refused_where_they_are_written(formula, options, message):
    with pytest.raises(SpecificationError, match=message):
        bd.EarningsModel(formula, **options)


def test_a_code_that_nobody_reaches_is_remarked_on(people):
    assert any("reaches its top code" in note for note in fitted(people, top_code=1e6).notes)


def test_argentine_effects_survive_blanks_and_a_cap(data_folder):
    from benchmarks import argentina, recorded

    tables = recorded.versions(argentina.people(data_folder).query("earnings > 0 and hh % 4 == 0"))
    complete, *others = (
        recorded.effects(recorded.earners(**options), table, 60, ["gini"])
        for table, options in (tables[name] for name in ("complete", "capped", "blank"))
    )
    for found in others:
        assert (abs((found - complete).mean(OVER)) < 2 * found.std(OVER)).all()
