"""The versions of statistics that are measured under drawn weights."""

import numpy as np
import pytest
from scipy import stats

import bayesdecomp as bd
from bayesdecomp.measures import bins, smoothing
from bayesdecomp.measures.distribution import Distribution
from bayesdecomp.measures.names import parse
from tests.fabricate import QUIET, fabricated_fit

SIZE = 20_000
INCOMES = {
    "lognormal": lambda g: g.lognormal(size=SIZE),
    "pareto": lambda g: 1 + g.pareto(1.2, SIZE),
    "heaped, with zeros": lambda g: 100 * (3 * g.lognormal(size=SIZE)).round(),
    "with losses": lambda g: g.lognormal(size=SIZE) - 3 * (g.random(SIZE) < 0.05),
    "one huge loss": lambda g: np.append(-5000, g.lognormal(size=SIZE)),
    "one huge income": lambda g: np.append(1e9, g.lognormal(size=SIZE)),
    "nearly equal": lambda g: 1000 + g.random(SIZE),
    "equal": lambda g: np.full(SIZE, 3.0),
}


def version(statistic, data):
    return smoothing.smoothed(parse(statistic), [data], [data])


@pytest.mark.parametrize("name", INCOMES)
@pytest.mark.parametrize("index", ["gini", "theil"])
def test_a_binned_index_keeps_its_bound(index, name):
    generator = np.random.default_rng(0)
    values = INCOMES[name](generator)
    data = Distribution(values, generator.exponential(size=len(values)))
    if index == "theil" and values.min() < 0:
        with pytest.raises(bd.DataError, match="undefined with negative incomes"):
            version(index, data).of(data)
        return
    exact, (binned, bound) = parse(index).of(data), getattr(bins, index)(data.binned)
    assert abs(version(index, data).of(data) - exact) <= smoothing.TOLERANCE
    assert abs(exact - binned) <= bound + 1e-12
    assert index != "gini" or exact - binned >= -1e-12
    assert name != "lognormal" or abs(exact - binned) < 1e-6
    if name in ("lognormal", "heaped, with zeros", "with losses"):
        assert bound < smoothing.TOLERANCE


@pytest.mark.parametrize("unit", [1e-200, 1e-40, 1e40, 1e140])
@pytest.mark.parametrize("index", ["gini", "theil"])
def test_a_binned_index_does_not_depend_on_the_unit(index, unit):
    values = INCOMES["lognormal"](np.random.default_rng(0))
    data = Distribution(unit * values, np.ones(SIZE))
    assert version(index, data).of(data) == pytest.approx(parse(index)(values), abs=smoothing.TOLERANCE)


@pytest.mark.parametrize("statistic", ["p10", "p50", "p90/p10", "p99", bd.fgt(0, 0.5), bd.fgt(0, 0.6, "median")])
def test_smoothing_moves_a_statistic_by_a_small_part_of_its_sampling_error(statistic):
    generator, size = np.random.default_rng(0), 1000
    even = Distribution(stats.lognorm(0.7).ppf((np.arange(20 * size) + 0.5) / (20 * size)), np.ones(20 * size))
    samples = [Distribution(generator.lognormal(0, 0.7, size), np.ones(size)) for _ in range(200)]
    error = np.std([parse(statistic).of(sample) for sample in samples])
    assert abs(version(statistic, samples[0]).of(even) - parse(statistic).of(even)) < 0.2 * error


def test_smoothing_removes_the_jumps_from_the_difference_between_two_close_worlds():
    generator = np.random.default_rng(0)
    values, shift = generator.lognormal(size=300), np.exp(0.03 * generator.standard_normal(300))
    both = [parse("p90"), version("p90", Distribution(values, np.ones(300)))]
    changes = [
        [each.of(Distribution(values * shift, weights)) - each.of(Distribution(values, weights)) for each in both]
        for weights in generator.exponential(size=(200, 300))
    ]
    plain, smooth = np.std(changes, axis=0)
    assert smooth < 0.5 * plain


@pytest.mark.parametrize("statistic", ["p50", bd.fgt(0, line=3)])
def test_nothing_is_smoothed_beside_a_heap(statistic):
    generator = np.random.default_rng(0)
    values = (3 * generator.lognormal(size=500)).round()
    smooth = version(statistic, Distribution(values, np.ones(500)))
    for weights in generator.exponential(size=(20, 500)):
        assert smooth.of(Distribution(values, weights)) == parse(statistic)(values, weights)


@pytest.mark.parametrize("statistic", ["p10", bd.fgt(0, line=0.4)])
def test_a_window_stops_short_of_a_heap_farther_off(statistic):
    values = stats.lognorm(0.7).ppf((np.arange(1000) + 0.5) / 1000)
    values[:70] = 0.0
    data, weights = Distribution(values, np.ones(1000)), np.ones(1000)
    smooth, deeper = version(statistic, data), Distribution(np.where(values > 0, values, -5.0), weights)
    assert smooth.of(data) != parse(statistic).of(data)
    assert smooth.of(data) == pytest.approx(parse(statistic).of(data), rel=0.02)
    assert smooth.of(deeper) == pytest.approx(smooth.of(data), rel=1e-9)


def test_at_the_surveys_own_weights_statistics_are_exact():
    frame, wanted = bd.datasets.cps(), ["p90/p10", bd.fgt(0, 0.6, "median")]
    frame["wage"] *= np.random.default_rng(0).lognormal(0, 0.05, len(frame))
    model, survey = bd.EarningsModel("log(wage) ~ educ"), bd.Survey(frame, "year")
    exact = np.diff([[parse(each)(rows.wage) for _, rows in frame.groupby("year")] for each in wanted]).ravel()
    drawn, fixed = (
        fabricated_fit(model, survey, uncertainty=kind).decompose(statistics=wanted, **QUIET)
        for kind in ("design", "parameters")
    )
    np.testing.assert_allclose(drawn.estimate.sel(component="total"), exact, rtol=1e-9)
    np.testing.assert_allclose(fixed.effects.sel(component="total")[0, 0], exact, rtol=1e-9)
