"""Each kind of bad input gives a right answer or a message that names the cause."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayesdecomp as bd
from benchmarks.coverage_income import household_model
from tests.fabricate import QUIET, fabricated_fit


@pytest.fixture(scope="module")
def people():
    return bd.datasets.synthetic_households(400, seed=1)


def survey_of(frame):
    return bd.Survey(frame, period="year", weight="weight", household="hh")


def changed(frame, row, **values):
    frame = frame.copy()
    for column, value in values.items():
        frame[column] = frame[column].astype(object if isinstance(value, str) else float)
        frame.loc[row, column] = value
    return frame


def earner(frame):
    return frame.index[frame.status == "wage"][3]


def with_earnings(formula, **options):
    return replace(household_model(), earnings={s: bd.Earnings(formula, **options) for s in ("wage", "self")})


BAD_DATA = {
    "zero earnings": (
        lambda f: changed(f, earner(f), earnings=0),
        r"'earnings' is zero or negative in 1 row \(index \d+\)",
    ),
    "negative earnings": (lambda f: changed(f, earner(f), earnings=-5), "zero or negative.*Recode"),
    "text earnings": (lambda f: changed(f, earner(f), earnings="n/a"), "earnings.*text, not numbers, in 1 row"),
    "infinite covariate": (lambda f: changed(f, 0, educ=np.inf), r"'educ'.*not finite in 1 row \(index 0\)"),
    "negative weight": (lambda f: changed(f, 7, weight=-1), r"'weight' is negative in 1 row \(index 7\)"),
    "missing weight": (lambda f: changed(f, 7, weight=np.nan), "'weight' is missing in 1 row"),
    "missing period": (lambda f: changed(f, 7, year=np.nan), "'year' is missing"),
    "no head": (lambda f: changed(f, 0, is_head=0), "1 households have no head.*ids 0"),
    "two heads": (lambda f: f.assign(is_head=f.is_head | (f.age > 60)), "more than one head"),
    "state in one period": (
        lambda f: f.assign(status=f.status.mask((f.age == 30) & (f.year == 2010), "school")),
        "'school' never occurs.*2000",
    ),
    "collinear": (lambda f: f.assign(educ=2 * f.age + 1), "'age' is collinear with 'Intercept', 'educ'"),
    "constant": (lambda f: f.assign(female=1), "'female' is constant"),
    "unknown column": (lambda f: f.rename(columns={"educ": "edu"}), "Unknown column 'educ'. Did you mean 'edu'"),
    "unknown state": (lambda f: f.assign(status=f.status.replace("wage", "Wages")), "Did you mean 'Wages'"),
    "empty period": (lambda f: f.assign(weight=f.weight * (f.year == 2000)), "No usable rows are left in 2010"),
}


@pytest.mark.parametrize("case", BAD_DATA)
def test_bad_data_is_refused_before_anything_compiles(people, case):
    spoil, message = BAD_DATA[case]
    with pytest.raises(bd.DataError, match=message):
        household_model().prepare(survey_of(spoil(people)))


@pytest.mark.parametrize(
    ("level", "message"), [(3, r"'C\(region\)\[T.3\]' is zero in every row.*2010"), (0, "omitted")]
)
def test_a_category_in_one_period_only(people, level, message):
    frame = people[(people.region != level) | (people.year == 2000)]
    with pytest.raises(bd.DataError, match=message):
        with_earnings("log(earnings) ~ C(region)").prepare(survey_of(frame))


def test_thin_and_empty_segments(people):
    def prepare(rows):
        earners = people.query("status == 'wage'")
        frame = earners.assign(rare=earners.groupby("year").cumcount() < np.where(earners.year == 2000, 40, rows))
        return bd.EarningsModel("log(earnings) ~ educ", by="rare").prepare(bd.Survey(frame, "year"))

    for rows in (0, 2):
        with pytest.raises(bd.DataError, match=rf"\[rare=1\] in 2010 has {rows} rows for 2 coefficients"):
            prepare(rows)
    with pytest.warns(bd.AnalysisWarning, match="only 7 rows"):
        prepare(7)


def test_a_term_that_its_segment_fixes_is_set_aside(people):
    with pytest.warns(bd.AnalysisWarning, match="'female' adds nothing within segment"):
        fits = [
            fabricated_fit(with_earnings(f"log(earnings) ~ educ{more}", by="female"), survey_of(people))
            for more in (" + female", "")
        ]
    np.testing.assert_allclose(*(fit.decompose(**QUIET).effects for fit in fits), atol=1e-8)


def test_missing_values_cost_the_household_and_are_counted(people):
    adult, child = people.query("age > 30 and not is_head").index[0], people.query("age < 10").index[-1]
    frame = changed(people, [adult, child], educ=np.nan)
    frame["earnings"] = frame.earnings.where(frame.status != "none")  # what no equation reads may be missing
    before, size = frame.copy(), ((frame.hh == frame.hh[adult]) & (frame.year == 2000)).sum()
    with pytest.warns(bd.AnalysisWarning, match=rf"'educ' in 1 row \(index {adult}\)\. {size} of"):
        result = fabricated_fit(household_model(), survey_of(frame)).decompose(**QUIET)
    assert result.sample["missing values"].tolist() == [size, 0] and "Missing values" in repr(result)
    pd.testing.assert_frame_equal(frame, before)


def test_zero_weights_are_counted_and_their_rows_ignored(people):
    out = people.hh < 10
    frame = people.assign(weight=people.weight * ~out, earnings=people.earnings.mask(out, -1))
    with pytest.warns(bd.AnalysisWarning, match="'weight' is zero"):
        fits = [
            fabricated_fit(household_model(), survey_of(f), uncertainty="parameters") for f in (frame, people[~out])
        ]
    assert fits[0].sample["zero weight"].sum() == out.sum()
    np.testing.assert_allclose(*(fit.decompose(**QUIET).effects for fit in fits), atol=1e-12)


def test_household_ids_may_repeat_across_periods(people):
    fits = [
        fabricated_fit(household_model(), survey_of(f))
        for f in (people, people.assign(hh=people.hh + 1000 * people.year))
    ]
    np.testing.assert_array_equal(*(fit.decompose(**QUIET).effects for fit in fits))


def test_a_subset_may_not_split_households(people):
    with pytest.raises(bd.DataError, match="splits households"):
        household_model().prepare(survey_of(people).subset("age > 20"))


def test_earnings_that_the_model_does_not_pay_are_reported(people):
    with pytest.warns(bd.AnalysisWarning, match="whose state earns nothing"):
        replace(household_model(), earnings={"wage": bd.Earnings("log(earnings) ~ educ")}).prepare(survey_of(people))


def test_perfect_separation_is_named_and_stays_finite(people):
    frame = people.query("age > 15").assign(retired=lambda f: (f.age > 60) & (f.status == "none"))
    with pytest.warns(bd.AnalysisWarning, match="Perfect separation.*retired"):
        fit = bd.Regression(bd.Choice("status ~ educ + retired")).fit(bd.Survey(frame), draws=300, seed=1, **QUIET)
    assert fit.converged and fit.summary().query("term == 'retired'")["mean"].between(-10, -3).all()
    plain = bd.Regression(bd.Choice("status ~ educ + I(age > 63)")).fit(bd.Survey(frame), draws=300, seed=1, **QUIET)
    assert not any("separation" in note for note in plain.notes)


def test_nominal_incomes_are_warned_of(people):
    frame = people.assign(earnings=people.earnings * np.where(people.year == 2010, 5, 1))
    with pytest.warns(bd.AnalysisWarning, match="no price_index"):
        household_model().prepare(survey_of(frame))
    with pytest.raises(bd.SpecificationError, match=r"no entry for \[2010\]"):
        replace(household_model(), price_index={2000: 1}).prepare(survey_of(frame))


@pytest.fixture(scope="module")
def fit(people):
    return fabricated_fit(replace(household_model(), other_income=None), survey_of(people))


def test_zero_incomes_under_mld(fit, people):
    with pytest.raises(bd.DataError, match=r"mld is undefined with zero.*positive_only=True[^\n]*$"):
        fit.decompose(statistics="mld", **QUIET)
    income = people.groupby(["year", "hh"]).earnings.transform("mean")
    mld = [np.log(y.mean()) - np.log(y).mean() for _, y in income[income > 0].groupby(people.year)]
    result = fit.decompose(statistics="mld", positive_only=True, **QUIET)
    assert result.estimate.sel(component="total").item() == pytest.approx(mld[1] - mld[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"first": 2000, "second": 2011}, "Unknown period 2011. Did you mean 2010"),
        ({"first": 2000, "second": 2000}, "two different"),
        ({"statistics": ["ginni"]}, "Did you mean 'gini'"),
        ({"path": ["prices", "population"]}, "each factor once"),
        ({"path": "shapely"}, "Did you mean 'shapley'"),
        ({"prices": {"school": ["edu"]}}, "Did you mean 'educ'"),
        ({"freeze": {"prices": ["ocupation"]}}, "Did you mean 'occupation'"),
        ({"simulation": 3}, "Did you mean 'simulations'"),
        ({"by": "femal"}, "Did you mean 'female'"),
    ],
)
def test_bad_arguments(fit, options, message):
    with pytest.raises((bd.SpecificationError, bd.DataError), match=message):
        fit.decompose(**options, **QUIET)


def test_a_top_heavy_sample_is_warned_of(people):
    frame = changed(people, earner(people), earnings=500)
    with pytest.warns(bd.AnalysisWarning, match=r"theil rests on about 1 top"):
        fabricated_fit(household_model(), survey_of(frame)).decompose(**QUIET)


def test_an_outcome_that_is_already_a_log_is_noticed():
    cps = bd.datasets.cps()
    survey = bd.Survey(cps.assign(lwage=np.log(cps.wage)), period="year")
    with pytest.warns(bd.AnalysisWarning, match=r"write log\(exp\(lwage\)\)"):
        bd.EarningsModel("lwage ~ educ").show_priors(survey)
    cured, plain = (fabricated_fit(bd.EarningsModel(f"log({y}) ~ educ"), survey) for y in ("exp(lwage)", "wage"))
    np.testing.assert_allclose(cured.decompose(**QUIET).effects, plain.decompose(**QUIET).effects, atol=1e-6)
    assert not cured.notes
