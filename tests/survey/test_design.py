"""The design adjustment and the weights, against sandwich estimators and textbook variances."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import linalg

import bayesdecomp as bd
from bayesdecomp.equations import block
from bayesdecomp.survey import weights as weights_module
from bayesdecomp.survey.design import JointDesign, StratifiedDesign
from bayesdecomp.survey.weights import WeightSampler
from tests.fabricate import QUIET, fabricated_fit

MODEL = bd.Regression(bd.Normal("y ~ x"))


def clustered(strata, clusters, size=8):
    generator = np.random.default_rng(1)
    cluster = np.arange(strata * clusters * size) // size
    x, y = generator.normal(size=(2, len(cluster))) + generator.normal(size=(2, strata * clusters))[:, cluster]
    weight = generator.lognormal(0, 0.4, len(x))
    stratum = cluster // clusters
    return pd.DataFrame(
        {"x": x, "y": y + x + stratum % 3, "w": weight, "cluster": cluster % clusters, "stratum": stratum}
    )


def sd_of_total(survey, values):
    """From the drawn multipliers."""
    (design,) = survey.designs
    return (WeightSampler(design).draw(0, 0, range(4000))[:, design.unit] @ values.to_numpy()).std()


def textbook_sd(frame, values):
    totals = values.groupby([frame.stratum, frame.cluster]).sum().groupby("stratum")
    return np.sqrt((totals.var() * totals.size()).sum())


@pytest.mark.parametrize(("strata", "clusters"), [(1, 400), (1, 12), (20, 3), (30, 2)])
def test_multipliers_have_the_designs_variance(strata, clusters):
    frame = clustered(strata, clusters)
    survey = bd.Survey(frame, weight="w", cluster="cluster", stratum="stratum")
    assert sd_of_total(survey, frame.w * frame.y) == pytest.approx(textbook_sd(frame, frame.w * frame.y), rel=0.04)


def with_replicates(frame, method):
    sign = np.where(frame.cluster == 0, 1, -1)
    if method in ("brr", "fay"):
        factors = 1 + (0.5 if method == "fay" else 1) * linalg.hadamard(32)[:, frame.stratum + 1] * sign
    elif method == "paired_jackknife":
        factors = 1 + (np.arange(30)[:, None] == frame.stratum.values) * sign
    else:
        factors = (np.arange(60)[:, None] != frame.cluster.values) * 60 / 59
    frame = pd.concat([frame, pd.DataFrame((factors * frame.w.values).T).add_prefix("r")], axis=1)
    return bd.Survey(frame, weight="w", replicates=bd.Replicates(r"r\d+", method, fay=0.5 if method == "fay" else None))


@pytest.mark.parametrize("method", ["brr", "fay", "paired_jackknife", "jackknife"])
def test_replicate_weights_stand_for_the_design_they_came_from(method):
    frame = clustered(1, 60) if method == "jackknife" else clustered(30, 2)
    replicated, plain = (
        with_replicates(frame, method),
        bd.Survey(frame, weight="w", cluster="cluster", stratum="stratum"),
    )
    assert sd_of_total(replicated, frame.w * frame.y) == pytest.approx(textbook_sd(frame, frame.w * frame.y), rel=0.04)
    first, second = (fabricated_fit(MODEL, survey, 500).summary().sd for survey in (replicated, plain))
    np.testing.assert_allclose(first, second, rtol=0.03)


def test_adjusted_draws_have_the_cluster_robust_covariance():
    frame = clustered(1, 300)
    fit = MODEL.fit(bd.Survey(frame, weight="w", cluster="cluster"), draws=3000, seed=1, **QUIET)
    robust = smf.wls("y ~ x", frame, weights=frame.w).fit(cov_type="cluster", cov_kwds={"groups": frame.cluster})
    table = fit.summary().query("variable == 'regression'")
    np.testing.assert_allclose(table["sd"], robust.bse, rtol=0.05)
    np.testing.assert_allclose(table["mean"], robust.params, atol=0.002)
    assert (fit.idata.unadjusted_posterior.regression.std(["chain", "draw"]) < 0.7 * robust.bse.values).all()
    assert table.r_hat.max() < 1.01


@pytest.mark.parametrize(("strata", "clusters", "positive"), [(3, 200, True), (30, 2, False), (1, 12, False)])
def test_each_draws_weights_would_give_that_draw(strata, clusters, positive):
    frame = clustered(strata, clusters)
    survey = bd.Survey(frame, weight="w", cluster="cluster", stratum="stratum")
    posterior = fabricated_fit(MODEL, survey, 500).joint_posterior()
    multipliers = np.vstack([posterior.multipliers(0, 1, batch) for batch in posterior.batches()])
    x = np.column_stack([np.ones(len(frame)), frame.x])
    weights = multipliers[:, survey.designs[0].unit] * frame.w.values
    # Weights near zero can make the cross-products singular, so there the refit is one Newton step.
    own = frame.w.values
    residuals = frame.y.values - x @ np.linalg.solve(x.T * own @ x, x.T * own @ frame.y)
    refitted = np.array([np.linalg.solve(x.T * (w if positive else own) @ x, x.T * w @ residuals) for w in weights])
    # The weights carry all of a draw's variance but the part that fitting takes from the scores.
    adjustment = posterior.adjustments[0][1]
    slope, sampler = adjustment.root[1], adjustment.weights
    carried = 1 - slope @ sampler.other @ slope / (slope @ sampler.variance @ slope)
    assert carried > 1 - 3 / survey.designs[0].degrees_of_freedom
    correlation = np.corrcoef(refitted[:, 1], posterior.flat[:, 1])[0, 1]
    assert correlation > (0.99 if positive else 0.9)
    # Among few units, weights that are not negative can reach only the neighbourhood of a draw.
    assert carried**0.5 - (0.01 if positive else 0.05) < correlation < carried**0.5 + 0.01
    assert multipliers.min() >= 0


def test_among_few_clusters_the_draws_are_corrected_to_their_weights():
    frame = clustered(1, 12)
    survey = bd.Survey(frame, weight="w", cluster="cluster", stratum="stratum")
    posterior = fabricated_fit(MODEL, survey, 1000).joint_posterior()
    multipliers, corrections = posterior.with_corrections(0, 1, range(posterior.count))
    x, own = np.column_stack([np.ones(len(frame)), frame.x]), frame.w.values
    residuals = frame.y.values - x @ np.linalg.solve(x.T * own @ x, x.T * own @ frame.y)
    refitted = np.linalg.solve(x.T * own @ x, x.T @ (multipliers[:, survey.designs[0].unit] * own * residuals).T)[1]
    slope, sampler = posterior.adjustments[0][1].root[1], posterior.adjustments[0][1].weights
    before, after = posterior.flat[:, 1], (posterior.flat + corrections)[:, 1]
    # What is left between them is the part of the variance that no weights carry.
    assert (after - refitted).var() == pytest.approx(slope @ sampler.other @ slope, rel=0.15)
    assert (after - refitted).var() < (before - refitted).var()
    assert after.std() == pytest.approx(before.std(), rel=0.07)


def test_tilted_weights_meet_their_targets_in_unlike_strata():
    generator, sizes = np.random.default_rng(0), [1, 1, 6, 300, 3000]
    strata = np.repeat(np.arange(len(sizes)), sizes)
    units = np.arange(2 * len(strata))
    halves = [np.where(units // len(strata) == half, units % len(strata), -1) for half in (0, 1)]
    design = JointDesign([StratifiedDesign(half, strata) for half in halves])
    scores = generator.normal(np.tile(strata, 2)[:, None], size=(design.units, 3))
    sampler = WeightSampler(design, scores)
    targets = generator.multivariate_normal(np.zeros(3), sampler.variance, 20)
    reached = (sampler.draw(0, 0, range(20), targets) - 1) @ scores
    assert sampler.positive and np.abs(reached - targets).max() < 0.02 * targets.std()


def test_the_ways_of_saving_memory_change_no_draw(monkeypatch):
    survey = bd.Survey(clustered(3, 200), weight="w", cluster="cluster", stratum="stratum")
    plain = fabricated_fit(MODEL, survey).joint_posterior()
    expected = plain.multipliers(0, 1, range(20))
    monkeypatch.setattr(block, "LARGEST_COPY", 0)
    monkeypatch.setattr(weights_module, "PIECE", 500)
    frugal = fabricated_fit(MODEL, survey).joint_posterior()
    assert frugal.system.equations[0].within is not None
    np.testing.assert_allclose(frugal.flat, plain.flat, rtol=1e-9)
    np.testing.assert_allclose(frugal.multipliers(0, 1, range(20)), expected, rtol=1e-5)


def test_a_category_of_one_keeps_the_models_uncertainty():
    frame = clustered(1, 100).assign(rare=lambda d: d.index == 0)
    table = fabricated_fit(bd.Regression(bd.Normal("y ~ x + rare")), bd.Survey(frame), 1000).summary().set_index("term")
    assert table.sd["rare"] == pytest.approx(smf.ols("y ~ x + rare", frame).fit().bse.iloc[1], rel=0.1)


def test_an_informative_prior_keeps_its_share_of_the_variance():
    frame = clustered(1, 100, size=1)
    data = smf.ols("y ~ x", frame).fit()
    model = bd.Regression(bd.Normal("y ~ x", priors={"x": bd.Prior(data.params["x"] + 0.1, 0.02)}))
    row = fabricated_fit(model, bd.Survey(frame), 2000).summary().set_index("term").loc["x"]
    precision = 1 / 0.02**2 + 1 / data.bse["x"] ** 2
    assert row["sd"] == pytest.approx(precision**-0.5, rel=0.05)
    assert row["mean"] == pytest.approx(data.params["x"] + 0.1 / 0.02**2 / precision, abs=0.002)


def test_a_stratum_with_one_cluster_still_adds_variance():
    frame = clustered(10, 4).query("stratum > 0 or cluster == 0")
    with pytest.warns(bd.AnalysisWarning, match="single resampling unit"):
        survey = bd.Survey(frame, weight="w", cluster="cluster", stratum="stratum")
    lonely = frame.w * (frame.stratum == 0)
    assert sd_of_total(survey, lonely) == pytest.approx(lonely.sum(), rel=0.06)


def test_a_subpopulation_keeps_the_clusters_that_it_misses():
    frame = clustered(40, 2).assign(inside=lambda d: d.cluster == d.stratum % 2)
    survey = bd.Survey(frame, weight="w", cluster="cluster", stratum="stratum").subset("inside")
    fit = fabricated_fit(bd.Regression(bd.Normal("y ~ 1")), survey, 2000)
    weight = frame.w * frame.inside
    linearized = weight * (frame.y - np.average(frame.y, weights=weight)) / weight.sum()
    assert fit.summary().sd[0] == pytest.approx(textbook_sd(frame, linearized), rel=0.05)
    assert fit.sample[["outside the subset", "used"]].values.tolist() == [[320, 320]]


def test_linked_periods_share_their_clusters_luck():
    frame = clustered(1, 100).assign(half=lambda d: d.index % 2, wage=lambda d: d.y + 20)

    def sd_of_gap(linked):
        fit = fabricated_fit(
            bd.EarningsModel("wage ~ 1"), bd.Survey(frame, "half", cluster="cluster", linked=linked), 400
        )
        return float(fit.decompose(statistics="mean", **QUIET).effects.sel(component="total").std())

    means = frame.groupby(["cluster", "half"]).wage.mean().unstack()
    assert sd_of_gap(True) == pytest.approx((means[1] - means[0]).sem(), rel=0.08)
    assert sd_of_gap(False) == pytest.approx(np.hypot(*means.sem()), rel=0.08)


def test_few_clusters_are_warned_of():
    with pytest.warns(bd.AnalysisWarning, match="11 degrees of freedom"):
        fabricated_fit(MODEL, bd.Survey(clustered(1, 12), cluster="cluster"))
