"""Interval likelihoods and their draws, against SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import bayesdecomp as bd
from bayesdecomp.equations.families import interval, truncated
from bayesdecomp.inference.density import Density

EDGES = np.array([0, 6, 10, 16, 30, np.inf])
FLAT = {term: bd.Prior(0, 1e3) for term in ("Intercept", "educ", "log(sigma)")}


@pytest.fixture(scope="module")
def people():
    random, size = np.random.default_rng(0), 600
    educ, kids, (taste, own) = random.normal(12, 2, size), random.poisson(1, size), random.standard_normal((2, size))
    wage, latent = np.exp(1.3 + 0.1 * educ + 0.5 * (0.6 * taste + 0.8 * own)), 1.2 - 0.6 * kids + taste
    band = EDGES.searchsorted(wage)
    columns = {"educ": educ, "kids": kids, "wage": wage, "low": EDGES[band - 1], "high": EDGES[band]}
    return pd.DataFrame(columns).assign(works=1 * (latent > 0), hours=latent.clip(0), w=random.uniform(1, 4, size))


def equation_of(frame, **options):
    model = bd.EarningsModel("log(wage) ~ educ", **options)
    return model.prepare(bd.Survey(frame, weight="w")).equations[0]


@pytest.mark.parametrize("banded", [0, 0.5, 1])
def test_coefficients_are_those_of_censored_and_interval_regression(people, banded):
    hidden = np.arange(len(people)) < banded * len(people)
    frame = people.assign(wage=people.wage.clip(upper=20).mask(hidden), **people[["low", "high"]][hidden])
    equation = equation_of(frame, top_code=20, brackets=("low", "high"), priors=FLAT)

    def deviance(point):
        errors = stats.norm(point[0] + point[1] * people.educ, np.exp(point[2]))
        with np.errstate(divide="ignore"):
            inside = np.log(errors.cdf(np.log(people.high)) - errors.cdf(np.log(people.low)))
        seen = np.where(people.wage >= 20, errors.logsf(np.log(20)), errors.logpdf(np.log(people.wage)))
        return -np.average(np.where(hidden, inside, seen), weights=people.w)

    expected = optimize.minimize(deviance, [1, 0.1, -0.5], tol=1e-10).x
    np.testing.assert_allclose(Density(equation).mode().centre, expected, atol=2e-4)


def joint_density(name, index, scalars, hours):
    """Of an earner's log wage, and of whatever else the likelihood holds of them."""
    sigma = np.exp(scalars[0])
    if name == "student":
        return stats.t(2 + np.exp(scalars[1]), index[0], sigma).pdf
    if name == "types":
        share = 1 / (1 + np.exp(-scalars[2]))
        return lambda y: stats.norm.pdf(y, [index[0], index[0] + np.exp(scalars[1])], sigma) @ [1 - share, share]
    rho = np.tanh(scalars[1])
    if name == "selection":
        return lambda y: (
            stats.norm.pdf(y, index[0], sigma)
            * stats.norm.cdf((index[1] + rho * (y - index[0]) / sigma) / np.sqrt(1 - rho**2))
        )
    sds = np.array([sigma, np.exp(scalars[2])])
    both = stats.multivariate_normal(index, np.array([[1, rho], [rho, 1]]) * np.outer(sds, sds))
    return lambda y: both.pdf([y, hours])


OTHERS = {
    "student": ({"family": "student_t", "tail": "pareto"}, [-0.8, 0.5]),
    "types": ({"types": 2}, [-1.0, -0.2, -0.7]),
    "selection": ({"selection": "works ~ kids"}, [1.2, -0.6, -0.7, 0.9]),
    "hours": ({"hours": "hours ~ kids"}, [1.2, -0.6, -0.7, 0.9, 0.1]),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_families_integrate_their_density_and_draw_from_it(people, name):
    options, rest = OTHERS[name]
    frame = people.assign(wage=people.wage.where(people.index % 3 == 0))
    frame.loc[frame.index % 7 == 1, ["low", "high"]] = np.nan
    frame = frame if name in ("student", "types") else frame.assign(wage=frame.wage.where(frame.works == 1))
    equation = equation_of(frame, brackets=("low", "high"), missing="impute", **options)
    point, response, family = np.array([1.3, 0.1, *rest]), equation.response, equation.family
    density, index, scalars = Density(equation), equation.index(point), equation.unpack(point)[1]
    found, generator = density.pointwise(point), np.random.default_rng(1)
    wide = np.flatnonzero(family.is_interval(response))
    for row in wide[np.unique(response[-2:, wide], axis=1, return_index=True)[1]]:
        joint, (low, high) = joint_density(name, index[:, row], scalars, response[1, row]), response[-2:, row]
        mass = integrate.quad(joint, max(low, -30), min(high, 30), points=[np.clip(2.5, low, high)])[0]
        assert found[row] == pytest.approx(np.log(mass), abs=1e-3)
        same = np.full(4000, row)
        drawn = family.complete(generator, index[:, same], scalars, response[:, same], generator.random(len(same)))
        assert low - 1e-9 <= drawn.min() and drawn.max() <= high + 1e-9
        for level in (0.2, 0.8):
            below = integrate.quad(joint, max(low, -30), np.quantile(drawn, level))[0]
            assert below / mass == pytest.approx(level, abs=0.025)
    slopes = optimize.approx_fprime(point, lambda at: density(at)[0], 1e-6)
    np.testing.assert_allclose(density(point)[1], slopes, rtol=1e-3, atol=0.05)


def test_far_tails_keep_their_digits():
    low, high = np.array([9.0, -np.inf, 50, -1]), np.array([np.inf, -12, 51, 2])
    expected = stats.truncnorm(low, high)
    np.testing.assert_allclose(truncated.normal_between(low, high, np.full(4, 0.3)), expected.ppf(0.3), atol=0.01)
    np.testing.assert_allclose(truncated.normal_moments(low, high), expected.stats(), atol=1e-6)


def test_the_kernels_are_scipys_normal_distribution():
    random = np.random.default_rng(0)
    (low, high), uniform = np.sort(random.normal(0, 4, (2, 500)), axis=0), random.random(500)
    low[:50], high[30:80] = -np.inf, np.inf
    chance = np.where(low > 0, stats.norm.sf(low) - stats.norm.sf(high), stats.norm.cdf(high) - stats.norm.cdf(low))
    np.testing.assert_allclose(truncated.log_chance(low, high), np.log(chance), atol=1e-9)
    expected = stats.truncnorm(low, high).ppf(uniform)
    np.testing.assert_allclose(truncated.normal_between(low, high, uniform), expected, atol=1e-7)
    cell = random.integers(0, 100, 500)
    expected = stats.truncnorm(low[cell], high[cell]).ppf(uniform)
    np.testing.assert_allclose(truncated.normal_between(low[:100], high[:100], uniform, cell), expected, atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"selection": "works ~ kids"}])
def test_the_built_model_has_the_same_posterior(people, options):
    frame = people.assign(wage=people.wage.where((people.index % 2 == 0) & (people.works == 1)))
    model, survey = (
        bd.EarningsModel("log(wage) ~ educ", brackets=("low", "high"), **options),
        bd.Survey(frame, weight="w"),
    )
    (built,), density = model.build(survey).values(), Density(model.prepare(survey).equations[0])
    outputs = [built.logp(), *built.replace_rvs_by_values([built["parameters"]])]
    function, start = built.compile_fn(outputs, inputs=built.value_vars, mode="FAST_COMPILE"), built.initial_point()
    values = [function({name: value + step for name, value in start.items()}) for step in (0, 0.05)]
    gaps = [logp - density(parameters)[0] for logp, parameters in values]
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-6)


def test_unlikely_workers_are_drawn_from_their_own_distribution():
    size, generator = 4000, np.random.default_rng(0)
    low, high, index = np.full(size, -np.inf), np.full(size, -0.5), np.full(size, -1.5)
    drawn = truncated.selected_between(low, high, index, 1.3, generator.random(size), generator)
    joint = joint_density("selection", [0, -1.5], [0, 1.3], None)
    median = integrate.quad(joint, -9, np.median(drawn))[0] / integrate.quad(joint, -9, -0.5)[0]
    assert median == pytest.approx(0.5, abs=0.03)


def test_exact_rows_still_collapse(people):
    equation = equation_of(people.assign(educ=people.educ.round()), top_code=20)
    assert isinstance(equation.family, interval.NormalIntervals) and len(equation.compressed[0]) < 20
