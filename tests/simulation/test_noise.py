"""The pilot, and taking simulation noise out of effects."""

import numpy as np
import pytest
from scipy import stats

import bayesdecomp as bd
from bayesdecomp.runtime.kernels import rotated, uniform_at
from bayesdecomp.simulation import noise
from bayesdecomp.simulation.graph import Graph
from benchmarks.coverage_income import household_model
from tests.fabricate import QUIET, fabricated_fit, parts_add_up

# Four worlds in a row. The effects are the three steps, and their total.
CONTRASTS = np.array([[-1.0, 1, 0, 0], [0, -1, 1, 0], [0, 0, -1, 1], [-1, 0, 0, 1]])
OVER = ("chain", "draw")


def worlds(errors, draws=20_000):
    """The signal, the same with noise in the two middle worlds, and an independent sample of that noise."""
    generator = np.random.default_rng(0)
    signal = (generator.standard_normal((draws, 4, 2)) * [1, 50]).cumsum(axis=1)
    added, again = errors(generator, (2, draws, 1, 2)) * np.array([0, 0.3, 0.8, 0])[:, None] * [1, 50]
    return signal, signal + added, again


def test_shrinking_restores_the_covariance_and_leaves_the_ends_and_the_means():
    signal, noisy, again = worlds(lambda generator, size: generator.standard_normal(size))
    assert noise.ratio(noisy, again, CONTRASTS) == pytest.approx(0.64, rel=0.06)
    shrunk = noise.shrunk(noisy, again, CONTRASTS)
    np.testing.assert_array_equal(shrunk[:, [0, -1]], noisy[:, [0, -1]])
    np.testing.assert_allclose(shrunk.mean(axis=0), noisy.mean(axis=0), atol=1e-9)
    for quantity, unit in enumerate([1, 50]):
        found, expected = (np.cov(CONTRASTS @ each[..., quantity].T / unit) for each in (shrunk, signal))
        np.testing.assert_allclose(found, expected, atol=0.05)


def test_rare_large_errors_do_not_narrow_the_intervals():
    signal, noisy, again = worlds(lambda g, size: g.standard_normal(size) * 10 * (g.random(size) < 0.01))
    found, expected = (
        np.ptp(np.quantile(each[..., 0] @ CONTRASTS.T, [0.05, 0.95], axis=0), axis=0)
        for each in (noise.shrunk(noisy, again, CONTRASTS), signal)
    )
    np.testing.assert_allclose(found, expected, rtol=0.05)


def test_rotated_uniforms_are_uniform_in_each_step_and_stratified_over_steps():
    steps = np.array([uniform_at(rotated(12345, step), np.arange(5000)) for step in range(8)])
    assert min(stats.kstest(step, "uniform").pvalue for step in steps) > 0.001
    assert (np.arange(8) == np.sort((8 * steps).astype(int), axis=0).T).all()


def test_a_repetition_redoes_only_what_depends_on_its_key():
    import pytensor.tensor as pt

    graph, calls = Graph(), []
    key, draw = graph.input(pt.dvector()), graph.input(pt.dvector())
    doubled = graph.apply(lambda x: calls.append(1) or 2 * x, draw)
    function, first = graph.compile([graph.apply(np.add, key, doubled), doubled]), np.ones(1)
    found = [function(np.full(1, k), x).ravel().tolist() for k, x in [(0.0, first), (1.0, first), (1.0, 3 * first)]]
    assert found == [[2, 2], [3, 2], [7, 6]] and len(calls) == 2


@pytest.fixture(scope="module")
def fit():
    frame = bd.datasets.synthetic_households(400, seed=1, heavy_tails=True)
    return fabricated_fit(household_model(), bd.Survey(frame, "year", "weight", "hh"), 150)


@pytest.fixture(scope="module")
def default(fit):
    return fit.decompose(**QUIET)


def test_the_default_is_as_narrow_as_many_simulations_and_says_how_many_it_took(fit, default):
    once, many = (fit.decompose(simulations=count, **QUIET) for count in (1, 20))
    assert (once.effects.std(OVER) / many.effects.std(OVER)).max() > 1.3
    np.testing.assert_allclose(default.effects.std(OVER), many.effects.std(OVER), rtol=0.15)
    np.testing.assert_allclose(default.levels, once.levels, rtol=1e-12)
    parts_add_up(default)
    assert (once.simulations, many.simulations) == (1, 20) and 1 < default.simulations <= 10
    assert f"mean of {default.simulations} simulations" in repr(default)
    assert not any("Simulation noise" in note for note in default.notes)


def test_the_default_has_the_means_of_the_number_it_chose(fit, default):
    plain = fit.decompose(simulations=default.simulations, **QUIET)
    np.testing.assert_allclose(default.effects.mean(OVER), plain.effects.mean(OVER), atol=1e-12)


def test_the_default_is_the_same_with_any_workers_and_flips_with_the_periods(fit, default):
    np.testing.assert_array_equal(fit.decompose(workers=2, progress=False).effects, default.effects)
    first, second = default.levels["period"].values
    np.testing.assert_allclose(fit.decompose(second, first, **QUIET).effects, -default.effects, atol=1e-9)


def test_a_difference_that_shares_the_noise_says_so(fit):
    both = fit.decompose(statistics=["gini", "mld"], **QUIET)
    with pytest.warns(bd.AnalysisWarning, match="simulations=20"):
        both.difference("statistic")
    assert not any("simulations=20" in note for note in both.difference("component", "prices", "occupation").notes)
    advised = fit.decompose(statistics=["gini", "mld"], simulations=20, **QUIET).difference("statistic")
    assert not any("simulations=20" in note for note in advised.notes)


def test_parts_of_prices_add_up_to_the_unsplit_draws(fit, default):
    split = fit.decompose(prices={"education": ["educ"]}, **QUIET).effects
    parts = [name for name in split["component"].values if name.startswith("prices")]
    found = split.sel(component=parts).sum("component")
    np.testing.assert_allclose(found, default.effects.sel(component="prices"), atol=1e-9)
