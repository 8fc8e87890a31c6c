"""A fit compares itself with its data, and gives one note for each fault and none without."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdecomp as bd
from bayesdecomp.methods.base import checking
from tests.fabricate import QUIET, fabricated_fit, weighted_gini

MODEL = bd.EarningsModel("log(wage) ~ educ + age", by="female")


def workers(seed=0, size=3000, error=None):
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame({"year": np.arange(size) % 2, "female": np.arange(size) // 2 % 2})
    frame["educ"], frame["age"] = generator.integers(6, 19, size), generator.uniform(20, 60, size)
    frame["weight"], frame["cluster"] = generator.lognormal(0, 0.4, size), generator.integers(0, 80, size)
    noise = generator.normal(0, 0.5, size) if error is None else error(generator, frame)
    return frame.assign(wage=np.exp(1 + 0.1 * frame.educ + 0.01 * frame.age + noise))


def reviewed(frame, model=MODEL, **design):
    """The fit, and the notes of its automatic check."""
    fit = fabricated_fit(model, bd.Survey(frame, "year", "weight", **design), draws=50)
    notes = fit.joint_posterior().system.sample.notes
    before = len(notes)
    checking.review(fit.joint_posterior())
    return fit, notes[before:]


def test_observed_values_are_the_datas_and_predictions_the_models():
    frame = workers()
    table = reviewed(frame)[0].check()
    assert list(table) == ["period", "equation", "segment", "statistic", "observed", "fitted", "lower", "upper"]
    rows, own = frame.query("year == 1 and female == 0"), table.query("period == 1 and segment == 'female=0'")
    own = own.set_index("statistic")
    assert own.observed["gini"] == pytest.approx(weighted_gini(rows.wage, rows.weight), abs=1e-6)
    assert own.observed["p90"] == pytest.approx(np.quantile(rows.wage, 0.9, weights=rows.weight, method="inverted_cdf"))
    assert own.fitted["kurtosis of residuals"] == pytest.approx(3, abs=0.1)
    assert table.observed.between(table.lower, table.upper).mean() > 0.8


@pytest.mark.parametrize("size", [160, 600, 3000, 40_000])
def test_data_that_obey_the_model_give_no_note(size):
    for seed in range(2 if size > 5000 else 6):
        assert reviewed(workers(seed, size))[1] == []


def test_cluster_effects_are_no_misfit():
    for seed in range(4):
        frame = workers(seed, error=lambda g, f: g.normal(0, 0.3, 80)[f.cluster] + g.normal(0, 0.4, len(f)))
        assert reviewed(frame, cluster="cluster")[1] == []


@pytest.mark.parametrize(
    ("error", "cause", "cure"),
    [
        (lambda g, f: np.log(g.random(len(f)) + 0.01) * (g.random(len(f)) < 0.3) * 2, "skewed", "residuals='rank'"),
        (lambda g, f: g.normal(-0.002 * (f.age - 40) ** 2, 0.5), "along 'age'", "square"),
        (lambda g, f: g.normal(0, 0.07 * (f.educ - 4)), "spread of residuals varies", "by="),
    ],
)
def test_a_misfit_gives_one_note_with_its_cause_and_cure(error, cause, cure):
    (note,) = reviewed(workers(size=8000, error=error))[1]
    assert cause in note and cure in note


def test_a_result_that_takes_the_cure_for_skewness_drops_its_note():
    fit, (note,) = reviewed(workers(size=8000, error=lambda g, f: -g.exponential(0.7, len(f))))
    fit.record.notes.append(note)
    assert note in fit.decompose(**QUIET).notes
    assert note not in fit.decompose(residuals="rank", **QUIET).notes


def test_the_cure_for_a_curve_works():
    frame = workers(size=8000, error=lambda g, f: g.normal(-0.002 * (f.age - 40) ** 2, 0.5))
    assert reviewed(frame, bd.EarningsModel("log(wage) ~ educ + bs(age, df=4)", by="female"))[1] == []


def test_a_top_code_gives_one_note_and_rounding_none():
    frame = workers()
    (note,) = reviewed(frame.assign(wage=frame.wage.clip(upper=30)))[1]
    rows = frame.query("year == 0 and female == 0")
    assert "top code" in note and f"{np.average(rows.wage >= 30, weights=rows.weight):.1%}" in note
    assert reviewed(frame.assign(wage=frame.wage.round().clip(1)))[1] == []


@pytest.mark.parametrize("wage", ["7 + 0 * educ", "1 + 0 * educ", "2 ** educ"])
def test_an_outcome_without_residuals_gives_one_note(wage):
    frame = workers(size=400).eval(f"wage = {wage}")
    fit = bd.EarningsModel("log(wage) ~ educ").fit(
        bd.Survey(frame, "year"), draws=8, tune=20, progress=False, workers=1
    )
    assert sum("constant" in note for note in fit.notes) == 1


def test_shares_of_states_and_a_missed_curve_in_a_choice():
    frame = workers(size=6000)
    works = stats.logistic.rvs(size=len(frame), random_state=1) + 2 - 0.012 * (frame.age - 40) ** 2 > 0
    frame["status"] = np.where(works, np.where(frame.cluster % 2, "wage", "self"), "none")
    fit, (note,) = reviewed(frame, bd.Regression(bd.Choice("status ~ educ + age", base="wage")))
    assert "along 'age'" in note
    row, rows = fit.check().query("period == 0 and statistic == 'share of self'").iloc[0], frame.query("year == 0")
    assert row.observed == pytest.approx(np.average(rows.status == "self", weights=rows.weight))
    assert row.lower < row.observed < row.upper
    assert reviewed(frame, bd.Regression(bd.Choice("status ~ educ + age + I(age**2)", base="wage")))[1] == []


def test_a_check_draws_itself_and_stays_a_data_frame():
    table = reviewed(workers())[0].check(draws=20)
    assert {axes.get_title() for axes in table.plot().axes} >= {"gini", "p50", "skewness of residuals"}
    assert [axes.get_title() for axes in table.query("statistic == 'gini'").plot().axes] == ["gini"]
    assert table.plot.scatter("observed", "fitted").get_xlabel() == "observed"
    plt.close("all")
