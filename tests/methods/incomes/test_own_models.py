"""Users' own PyMC models in the income models: what they recover, imported draws, and files."""

import dataclasses
import functools
import itertools

import numpy as np
import pytest

import bayesdecomp as bd
from bayesdecomp.specification import from_data, to_data
from tests.fabricate import QUIET, parts_add_up
from tests.methods.incomes import own_models as hand
from tests.methods.incomes.own_models import own

FIT = {"draws": 200, "seed": 1, **QUIET}
WAGES = {state: bd.Earnings("log(wage) ~ educ") for state in ("self", "wage")}
# An equation, the model around it, its name there, and an economy with its factors.
CASES = {
    "fanned": (
        own(hand.fanned, factors={"prices": ["a", "b"], "spread": ["s0"], "fan": ["s1"]}),
        bd.EarningsModel,
        "earnings",
        (hand.fanned_economy, ("prices", "spread", "fan", "population")),
    ),
    "choices": (
        own(hand.choices, outcome="status", factors={"occupation": ["pull", "slope"]}),
        lambda equation: bd.HouseholdModel(equation, WAGES, other_income="other"),
        "occupation",
        (hand.choice_economy, ("occupation", "prices", "residuals", "population")),
    ),
    "pooled": (
        own(hand.pooled, factors={"prices": ["a", "b"], "regions": ["effect", "tau"], "residuals": ["s"]}),
        bd.EarningsModel,
        "earnings",
        (hand.pooled_economy, ("prices", "regions", "residuals", "population")),
    ),
}


@functools.cache
def fitted(name):
    equation, model, _, (economy, factors) = CASES[name]
    survey = hand.survey_of(economy, factors, 2500, **({"household": "hh"} if name == "choices" else {}))
    return model(equation).fit(survey, **FIT), survey


def exported(name):
    """The likelihood's draws, under the model's own names."""
    draws, prefix = fitted(name)[0].groups["unadjusted_posterior"], CASES[name][2] + "_"
    names = {variable: variable.removeprefix(prefix) for variable in draws if variable.startswith(prefix)}
    return {year: draws[list(names)].rename(names).sel(period=year, drop=True) for year in (0, 1)}


def sampled_by_pymc(name):
    frame = fitted(name)[1].frame
    options = {"draws": 200, "tune": 300, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    return {
        year: hand.pm.sample(model=CASES[name][0].function(rows), **options) for year, rows in frame.groupby("year")
    }


@pytest.mark.parametrize(
    ("name", "imported"), [*itertools.product(CASES, [None, exported]), ("fanned", sampled_by_pymc)]
)
def test_known_effects_are_recovered(name, imported):
    (equation, model, _, (economy, factors)), (fit, survey) = CASES[name], fitted(name)
    if imported:
        fit = model(dataclasses.replace(equation, posterior=imported(name))).fit(survey, seed=2, **QUIET)
        assert "made elsewhere" in str(fit)
    result = fit.decompose(statistics="gini", path=factors, **QUIET)
    parts_add_up(result)
    for factor, truth in hand.true_effects(economy, factors).items():
        draws = result.effects.sel(component=factor)
        assert abs(draws.mean() - truth) < 3 * draws.std() < 0.04, factor
    observed = bd.Accounting("wage + other" if name == "choices" else "wage").fit(survey, draws=1000, seed=1, **QUIET)
    levels = observed.levels("gini", **QUIET).values
    total = result.effects.sel(component="total")
    assert total.std() == pytest.approx(float(levels.diff("period").std()), rel=0.15)


@pytest.fixture(scope="module")
def cps():
    frame = bd.datasets.cps()
    return bd.Survey(frame.assign(weight=1 + 2 * (frame.wage < frame.wage.median())), "year", "weight")


@pytest.fixture(scope="module")
def by_hand(cps):
    return bd.EarningsModel(own(), by="female", price_index={1978: 100, 1985: 165}).fit(cps, **FIT | {"draws": 500})


def test_a_normal_model_by_hand_gives_the_built_in_effects(cps, by_hand):
    model = bd.EarningsModel("log(wage) ~ educ", by="female", price_index={1978: 100, 1985: 165})
    ours, theirs = (
        fit.decompose(statistics=["gini", "mean"], **QUIET) for fit in (model.fit(cps, **FIT | {"draws": 500}), by_hand)
    )
    (mean, sd), (own_mean, own_sd) = (
        [getattr(result.effects, moment)(["chain", "draw"]) for moment in ("mean", "std")] for result in (ours, theirs)
    )
    assert (abs(own_mean - mean) < 0.2 * sd).all()
    np.testing.assert_allclose(own_sd, sd, rtol=0.15)


def test_covariates_that_move_reach_the_model(cps, by_hand):
    result = by_hand.what_if(1978, "mean", set_covariates={"educ": "educ + 1"}, by="female", **QUIET)
    levels = result.levels.sel(group=1, statistic="mean")
    slope = by_hand.groups["posterior"]["earnings_b"].sel(period=1978).isel(earnings_segment=1)
    np.testing.assert_allclose(np.log(levels).diff("period").squeeze(), slope)


def test_a_fit_saves_without_code_and_loads_given_its_function(cps, by_hand, tmp_path):
    by_hand.save(tmp_path / "fit.nc")
    wanted = by_hand.decompose(statistics="gini", **QUIET).effects
    again = bd.load(tmp_path / "fit.nc", cps, functions=hand.normal).decompose(statistics="gini", **QUIET)
    np.testing.assert_allclose(again.effects, wanted, atol=1e-6)
    bare = bd.load(tmp_path / "fit.nc", cps)
    assert bare.summary().equals(by_hand.summary())
    with pytest.raises(bd.SpecificationError, match="functions=normal"):
        bare.decompose(**QUIET)


def test_another_function_is_refused_on_loading(cps, by_hand, tmp_path, uncompiled):
    def other(rows):
        with hand.pm.Model() as model:
            educ = hand.pm.Data("educ", rows["educ"].to_numpy(float))
            centre = hand.pm.Normal("a", 0, 5) + hand.pm.Normal("b", 0, 1) * educ
            hand.pm.Normal("y", centre, hand.pm.HalfNormal("s", 2), observed=np.log(rows["wage"].to_numpy()))
        return model

    by_hand.save(tmp_path / "fit.nc")
    with pytest.raises(bd.SpecificationError, match="not those that this model was fitted with"):
        bd.load(tmp_path / "fit.nc", cps, functions=other).decompose(**QUIET)


def test_a_specification_file_runs_no_code():
    with pytest.raises(bd.SpecificationError, match="runs no code"):
        from_data(to_data(bd.EarningsModel(own())), strict=True)


def test_checks_and_arviz_data(by_hand, cps):
    data = by_hand.to_arviz(log_likelihood=True, posterior_predictive=True, prior_predictive=True, draws=20)
    assert sum(each[0, 0].size for each in data.log_likelihood.data_vars.values()) == len(cps)
    assert "gini" in by_hand.check().to_string().lower()
    assert set(by_hand.model.show_priors(cps).parameter) == {"a", "b", "s"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda draws: {0: draws[1], 1: draws[0]}, "do not fit the model and its rows"),
        (lambda draws: {0: draws[0]}, "needs the key 1"),
        (lambda draws: {year: each.drop_vars("tau") for year, each in draws.items()}, "they lack 'tau'"),
        (lambda draws: {year: each.assign(s=-each.s) for year, each in draws.items()}, "outside the range"),
        (lambda draws: {y: each.isel({each.effect.dims[-1]: slice(3)}) for y, each in draws.items()}, "has shape"),
        (lambda draws: {0: 1, 1: 2}, "what pm.sample returns"),
    ],
)
def test_draws_that_do_not_fit_are_refused(change, message):
    with pytest.raises((bd.DataError, bd.SpecificationError), match=message):
        equation = dataclasses.replace(CASES["pooled"][0], posterior=change(exported("pooled")))
        bd.EarningsModel(equation).fit(fitted("pooled")[1], **QUIET)
