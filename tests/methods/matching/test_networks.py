"""Workers and firms: correlated covariates, large networks, spells, and the leave-out estimator."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayesdecomp as bd
from bayesdecomp.datasets.workers import SLOPE, synthetic_workers
from bayesdecomp.methods.matching.sorting import checking, leave_out, two_way
from bayesdecomp.methods.matching.sorting.leave_out_set import leave_out_set
from bayesdecomp.methods.matching.sorting.network import Network
from bayesdecomp.results.checks import distance
from tests.methods.matching.test_checks import about_the_mode, notes
from tests.methods.matching.test_sorting import QUICK, SAMPLE, dummies, variances

SIDES = ("worker", "firm")
FEW = QUICK | {"draws": 60, "chains": 1}


def model(formula="log_wage ~ training", **options):
    return bd.Sorting(formula, SIDES, **options)


def fitted(frame, formula="log_wage ~ 1", weight=None, **options):
    return model(formula, estimator="leave_out", **options).prepare(bd.Survey(frame, weight=weight)).cells[0].fitted


def truth_of(frame, weight=None):
    parts = [frame.worker_effect, frame.firm_effect, SLOPE * frame.training]
    matrix = np.cov([*parts, frame.log_wage - sum(parts)], aweights=weight, bias=True)
    found = dict(zip((*SIDES, "covariates", "residual"), np.diag(matrix), strict=True))
    return pd.Series(found | {"sorting": 2 * matrix[0, 1], "covariate_sorting": 2 * matrix[2, :2].sum()})


def linked(frame):
    return frame[leave_out_set(Network.of(frame.worker, frame.firm))]


def assert_recovers(result, truth):
    effects = result.effects.sel(statistic="variance")
    mean, sd = (own.to_series()[truth.index] for own in (effects.mean(SAMPLE), effects.std(SAMPLE)))
    assert (abs(mean - truth) < 3.5 * sd).all() and (sd < 0.2 * truth.abs()).all(), pd.DataFrame([truth, mean, sd])
    assert np.allclose(effects[..., :-1].sum("component"), effects[..., -1])


@pytest.fixture(scope="module")
def frame():
    return linked(synthetic_workers(200, seed=1))


@pytest.fixture(scope="module")
def small():
    return linked(synthetic_workers(12, workers=70, years=3, seed=2))


def confounded(sign):
    random, worker = np.random.default_rng(0), np.repeat(np.arange(500), 6)
    firm = np.where(random.random(3000) < 0.3, random.integers(0, 25, 3000), random.integers(0, 25, 500)[worker])
    effects, noise = random.normal(0, 0.5, 500)[worker] + random.normal(0, 0.3, 25)[firm], random.normal(0, 0.2, 3000)
    x = random.normal(size=3000) + sign * effects
    columns = {"worker": worker, "firm": firm, "x": x, "y": effects + 0.5 * x + noise, "weight": 1.0}
    return pd.DataFrame(columns | {"proxy": random.normal(size=500)[worker]}), effects, noise


@pytest.mark.parametrize(
    ("estimator", "sign"),
    [("correlated", -1), ("independent", 1), ("mixed", -1), ("two_way", -1), ("indirect", 1), ("leave_out", -1)],
)
def test_a_covariate_that_goes_with_the_effects_biases_nothing(estimator, sign):
    data, effects, noise = confounded(sign)
    options = {"estimator": estimator, "proxies": "proxy" if estimator == "mixed" else None, "slopes": "within"}
    fit = model("y ~ x", **options).fit(bd.Survey(data), **FEW)
    found, slope = variances(fit.decompose()), fit.idata.posterior["coefficient"].sel(term="x")
    plain = np.linalg.lstsq(np.c_[data.x, dummies(data.worker), dummies(data.firm)[:, 1:]], data.y)[0][0]
    assert slope.mean() == pytest.approx(plain, abs=0.002) and slope.std() == pytest.approx(0.2 / 50, rel=0.35)
    assert found["residual"] == pytest.approx(noise.var(), abs=0.002)
    assert found["covariate_sorting"] == pytest.approx(np.cov(data.x, effects)[0, 1], abs=0.015)
    assert found["total"] == pytest.approx(data.y.var(ddof=0))


def test_pooled_slopes_are_caught_when_they_are_biased():
    data = confounded(1)[0]
    data["y"] += np.random.default_rng(1).normal(0, 0.6, len(data))
    (note,) = notes(model("y ~ x", slopes="pooled"), data)
    assert "slopes='within'" in note and not notes(model("y ~ x"), data)


def test_absorbed_covariates_are_named_and_still_estimated():
    data = confounded(1)[0].assign(year=np.tile(np.arange(6), 500))
    data = data.assign(age=data.year + (10 * data.proxy).round(), y=data.y + 0.3 * data.proxy)
    study = model("y ~ x + age + year").prepare(bd.Survey(data))
    assert any("absorb 'age'" in note and "'x'" not in note for note in study.sample.notes)
    slopes = model("y ~ x + proxy").fit(bd.Survey(data), **FEW).idata.posterior["coefficient"].mean(SAMPLE)
    assert slopes.values[1] == pytest.approx(0.5, abs=0.012) and slopes.values[2] == pytest.approx(0.3, abs=0.07)


def dense_model(likelihood, parameters):
    """The mean, the errors' covariance, and both sides' loadings on standard normals, from the definition."""
    *slopes, own, firm_sd, residual, community, loading, by_size, composition, match, by_firm = (
        likelihood.places @ parameters
    )
    network, length = likelihood.network, likelihood.length
    workers, firms, pairs = dummies(network.first), dummies(network.second), dummies(likelihood.matches.code)
    size = workers @ workers.T @ length
    attended = workers @ workers.T @ (length[:, None] * firms) / size[:, None]
    loadings = loading + by_size * (np.log(size) - np.average(np.log(size), weights=length))
    home = np.c_[loadings[:, None] * attended, composition * attended, own * workers]
    firm = np.c_[firm_sd * firms, 0 * attended, 0 * workers]
    staff = np.log(firms @ firms.T @ length)
    residual = residual * np.exp(by_firm * (staff - np.average(staff, weights=length)))
    others = np.diag(residual**2 / length) + match**2 * (pairs * likelihood.matches.is_bridge) @ pairs.T
    others += community**2 * np.equal.outer(network.block, network.block)
    return likelihood.columns[:, :-1] @ slopes, (home + firm) @ (home + firm).T + others, home, firm


@pytest.fixture(scope="module")
def likelihood(small):
    rows = pd.concat(
        [small.assign(worker=3 * small.worker + n, firm=3 * small.firm + n, town=n)[::2] for n in range(3)]
    )
    rows = rows.assign(months=np.random.default_rng(0).integers(1, 5, len(rows)))
    return model(within="town", spell="months", slopes="pooled").prepare(bd.Survey(rows)).likelihoods[0]


def test_sparse_gradient_is_that_of_the_multivariate_normal(likelihood):
    point = np.array([0.02, 0.1, 0.2, 0.15, 0.2, 0.1, 0.07, 0.04, 0.12, 0.08, -0.3])
    likelihood.probes = np.sqrt(likelihood.links.unknowns) * np.eye(likelihood.links.unknowns)  # an exact trace

    def exact(parameters):
        return stats.multivariate_normal(*dense_model(likelihood, parameters)[:2]).logpdf(likelihood.columns[:, -1])

    slopes = [(exact(point + step) - exact(point - step)) / 2e-6 for step in 1e-6 * np.eye(len(point))]
    assert likelihood.gradients(point).sum(axis=0) == pytest.approx(slopes, rel=1e-4, abs=1e-3)


def test_sparse_draws_have_their_conditional_distribution(likelihood):
    point = np.array([0.02, 0.1, 0.2, 0.15, 0.2, 0.1, 0.07, 0.04, 0.12, 0.08, -0.3])
    (mean, covariance, *loadings), random = dense_model(likelihood, point), np.random.default_rng(0)
    draws = [likelihood.draw_effects(point, random) for _ in range(1000)]
    for side, code in enumerate((likelihood.network.first, likelihood.network.second)):
        drawn, cross = np.array([own[side][code] for own in draws]), loadings[side] @ sum(loadings).T
        sd = np.diag(loadings[side] @ loadings[side].T - cross @ np.linalg.solve(covariance, cross.T)) ** 0.5
        centre = cross @ np.linalg.solve(covariance, likelihood.columns[:, -1] - mean)
        assert np.abs((drawn.mean(axis=0) - centre) / sd).max() < 0.14
        assert drawn.std(axis=0) == pytest.approx(sd, rel=0.09)


@pytest.mark.parametrize("estimator", ["correlated", "leave_out"])
def test_a_network_is_recovered_saved_and_checked(frame, estimator, tmp_path):
    rows = frame.assign(even=frame.worker % 2)
    survey = bd.Survey(rows)
    fit = model(estimator=estimator).fit(survey, **FEW)
    assert_recovers(fit.decompose(), truth_of(rows))
    loaded = bd.load(fit.save(tmp_path / "fit.nc"), survey)
    groups = loaded.decompose(by="even")
    xr.testing.assert_allclose(groups.effects, fit.decompose(by="even").effects)
    found = groups.effects.sel(group=1, statistic="variance").mean(SAMPLE).to_series()
    truth = truth_of(rows[rows.even == 1])
    assert found[truth.index].values == pytest.approx(truth.values, abs=0.005)
    table = loaded.check(draws=20)
    rows = table[table.statistic.isin(["slope within both sides", "residual variance"])]
    assert len(rows) == 2 and distance(rows).max() < 4


def test_moves_among_like_firms_are_measured_and_noted(frame):
    table = checking.compare(about_the_mode(model("log_wage ~ 1"), frame.assign(weight=1.0)), 20, 0)
    (row,) = table[table.statistic == checking.LIKENESS].itertuples()
    moves = frame.groupby("worker").firm.transform("nunique") > 1
    means = frame[~moves].groupby("firm").log_wage.mean().reset_index()
    jobs = frame[moves][list(SIDES)].drop_duplicates().merge(means)
    pairs = jobs.merge(jobs, on="worker").query("firm_x != firm_y")
    weight = 1 / pairs.groupby(["worker", "firm_x"]).worker.transform("size")
    covariance = np.cov(pairs.log_wage_x, pairs.log_wage_y, aweights=weight)
    assert row.observed == pytest.approx(covariance[0, 1] / covariance[0, 0])
    assert row.lower < 0 < row.upper < row.observed / 2

    rows = synthetic_workers(300, years=3).assign(weight=1.0)
    assert any("too narrow" in note and "leave_out" in note for note in notes(model(), rows))
    # The same moves and errors, with effects that are unrelated to them.
    random = np.random.default_rng(0)
    firm = random.normal(0, 0.15, 300)[rows.firm]
    effects = firm + rows.assign(pay=firm).groupby("worker").pay.transform("mean")
    effects += random.normal(0, 0.25, rows.worker.max() + 1)[rows.worker] - rows.worker_effect - rows.firm_effect
    assert not notes(model(), rows.assign(log_wage=rows.log_wage + effects))


def test_a_few_firms_that_hire_unlike_workers_do_not_pass_for_sorting():
    rows = synthetic_workers(10, workers=1000, seed=5)
    result, truth = model().fit(bd.Survey(rows), **FEW).decompose(), truth_of(rows)
    assert_recovers(result, truth[list(SIDES)])
    assert variances(result)["sorting"] == pytest.approx(truth["sorting"], abs=0.004)  # which is near zero


def test_a_network_of_any_size_is_accepted():
    random = np.random.default_rng(0)
    ids = {"worker": random.integers(2972, size=9000), "firm": random.integers(1128, size=9000)}
    rows = pd.DataFrame(ids).assign(y=random.normal(size=9000))
    rows["y"] += random.normal(0, 0.5, 1128)[rows.firm]
    fit = model("y ~ 1", estimator="independent").fit(bd.Survey(rows), **FEW)
    assert fit.structure.largest_block.item() > 1100
    found = variances(fit.decompose())
    assert found[["worker", "firm", "residual"]].values == pytest.approx([0, 0.25, 1], abs=0.04)


@pytest.fixture(scope="module")
def spells():
    years = synthetic_workers(100, workers=1500, years=8, seed=3)
    years["log_wage"] += np.random.default_rng(0).normal(0, 0.3, len(years))
    groups = years.groupby(list(SIDES))
    return linked(groups.mean().assign(years=groups.size()).reset_index())


@pytest.mark.parametrize("estimator", ["correlated", "leave_out"])
def test_spells_are_weighted_by_their_length(spells, estimator):
    fit = model(estimator=estimator, spell="years").fit(bd.Survey(spells), **FEW)
    assert_recovers(fit.decompose(), truth_of(spells, spells.years)[[*SIDES, "residual"]])
    assert fit.sample.used.item() == len(spells)


def test_spells_in_sampled_communities_have_the_designs_uncertainty():
    children = bd.datasets.synthetic_schools(40, sorting=[0.3, 0.3], mechanism="household").assign(one=1)
    survey, sides = bd.Survey(children, period="year", weight="weight"), ("household", "school")
    exact, sparse = (
        bd.Sorting("score ~ age", sides, "community", spell=spell).fit(survey, **FEW).decompose().detail[:, :, 0]
        for spell in (None, "one")
    )
    assert (abs(sparse.mean(SAMPLE) - exact.mean(SAMPLE)) < 1.5 * exact.std(SAMPLE)).all()
    assert np.median(sparse.std(SAMPLE) / exact.std(SAMPLE)) == pytest.approx(1, abs=0.25)


def test_spells_given_as_weights_are_caught(spells):
    assert any("as `spell`" in note for note in notes(model(), spells.assign(weight=spells.years)))
    with pytest.raises(bd.SpecificationError, match="already"):
        model(spell="years").prepare(bd.Survey(spells, weight="years"))
    with pytest.raises(bd.DataError, match="positive length"):
        model(spell="years").prepare(bd.Survey(spells.assign(years=spells.years - 1)))


def test_leave_out_set_survives_the_loss_of_any_worker():
    rows = synthetic_workers(60, workers=330, years=2, seed=4)
    kept = linked(rows)
    assert 3 < kept.firm.nunique() < rows.firm.nunique()
    for worker in kept.worker.unique():
        rest = kept[kept.worker != worker]
        assert not Network.of(rest.worker, rest.firm).connected.any() and rest.firm.nunique() == kept.firm.nunique()
    fit = model("log_wage ~ 1", estimator="leave_out").fit(bd.Survey(rows), **FEW)
    assert fit.sample.iloc[0][["outside the leave-out set", "used"]].tolist() == [len(rows) - len(kept), len(kept)]
    assert fit.structure.firm_used.item() == kept.firm.nunique() and rows[fit.used_rows()].equals(kept)
    chain = pd.DataFrame(
        {"worker": np.arange(60) // 2, "firm": (np.arange(60) + 1) // 2, "log_wage": np.arange(60) % 7}
    )
    with pytest.raises(bd.DataError, match="stay connected"):
        fitted(chain)
    with pytest.raises(bd.SpecificationError, match="takes no `within`"):
        model(estimator="leave_out", within="town")


def test_leave_out_is_its_definition(small):
    own = fitted(small.assign(w=1.0 + small.worker % 3 + small.year / 2), weight="w")
    workers, firms, mass, values = dummies(own.worker), dummies(own.firm), own.mass, own.values
    design, part = np.c_[workers, firms[:, 1:]], mass / mass.sum()
    solution = np.linalg.solve(design.T * mass @ design, design.T * mass)
    worker, firm = workers @ solution[: workers.shape[1]], firms[:, 1:] @ solution[workers.shape[1] :]
    centring = np.diag(part) - np.outer(part, part)
    forms = [a.T @ centring @ b for a, b in ((worker, worker), (firm, firm), (2 * worker, firm))]
    assert own.diagonals(part) == pytest.approx(np.array([np.diag(form) for form in forms]), abs=1e-12)
    for match in own.movers:
        root = np.sqrt(mass * (np.arange(len(mass)) != match))
        without = np.linalg.lstsq(design * root[:, None], values * root)[0]
        assert own.errors[match] == pytest.approx(values[match] * (values[match] - design[match] @ without))
    estimate = own.measure(np.ones(len(small), bool), 0)[0].stacked()[:3]
    assert estimate == pytest.approx([values @ form @ values - np.diag(form) @ own.errors for form in forms])


def test_iterative_solves_and_random_probes_agree_with_exact_ones(frame, monkeypatch):
    exact, everyone = fitted(frame), np.ones(len(frame), bool)
    estimate, covariance = exact.measure(everyone, 0)
    monkeypatch.setattr(leave_out, "MOST_EXACT", 0)
    monkeypatch.setattr(two_way, "MOST_FACTORED", 0)
    probed, sd = fitted(frame), np.diag(covariance) ** 0.5
    assert probed.residual == pytest.approx(exact.residual, abs=1e-7)
    assert np.mean(exact.remaining / probed.remaining) == pytest.approx(1, abs=0.003)
    assert (abs(probed.measure(everyone, 0)[0].stacked() - estimate.stacked()) <= 0.2 * sd + 1e-12).all()
    monkeypatch.setattr(two_way, "MOST_ITERATIONS", 2)
    assert fitted(frame).residual == pytest.approx(exact.residual, abs=1e-7)


def test_leave_out_ignores_row_order_and_the_scale_of_weights(small):
    rows = small.assign(w=1.0 + small.worker % 3)
    one, other = (
        fitted(own, "log_wage ~ training", "w").measure(np.ones(len(rows), bool), 0)[0].stacked()
        for own in (rows, rows.assign(w=7 * rows.w, log_wage=rows.log_wage + 5).sample(frac=1, random_state=0))
    )
    assert one == pytest.approx(other, rel=1e-5)


def test_leave_out_gives_the_published_values(data_folder):
    rows = pd.read_csv(data_folder / "matched_employees.csv.gz")
    fit = model("log_wage ~ 1", estimator="leave_out").fit(bd.Survey(rows), **FEW)
    assert fit.structure.iloc[0][["rows_used", "firm_used", "bridges_used"]].tolist() == [56_044, 1684, 6414]
    found = variances(fit.decompose())
    assert found["firm"] == pytest.approx(0.010289, abs=1e-6)
    assert [found["sorting"] / 2, found["worker"]] == pytest.approx([0.0046293, 0.085204], abs=4e-5)
    plain = fit.rebuilt.study.cells[0].fitted
    parts = plain.parts(plain.weight / plain.weight.sum())
    assert [parts.first, parts.second, parts.sorting / 2] == pytest.approx([0.10354, 0.019821, -0.0039091], rel=1e-4)


def test_a_released_file_keeps_its_components_and_says_what_they_are(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[2] / "data" / "format_1_pymc_5.tar.xz", tmp_path, filter="data")
    fit = bd.load(tmp_path / "sorting.nc")
    result = fit.decompose()
    assert list(result.effects.component)[-3:] == ["covariates", "residual", "total"] and fit.model.slopes == "pooled"
    assert any("Fit again" in note for note in result.notes) and len(fit.check(draws=10))
