"""The level of acceptance is a slope on an estimated sorting, and the data hardly show it."""

import numpy as np
import pytest
from scipy import special

import bayesdecomp as bd
from bayesdecomp.inference.mode import find_mode
from bayesdecomp.methods.marriage.market import estimation

SPELLS = {"elapsed": "elapsed_censored", "remaining": "remaining_censored"}
MODEL = bd.MarriageMarket(["wage", "family_values"], bins=6, spells=SPELLS, new_partner="partner")
QUICK = {"chains": 1, "tune": 100, "seed": 1, "progress": False, "workers": 1}


def survey(singles_weight):
    """Couples have a weight of 2, and singles are thinned to have this one."""
    data = bd.datasets.synthetic_time_use(8000).query("year == 1999")
    couple = data["status"] == "couple"
    data = data.assign(weight=np.where(couple, 2, singles_weight))[couple | (data.index % singles_weight == 0)]
    return bd.Survey(data, weight="weight")


def profile(problem, logits):
    """The log posterior at each level of acceptance, with all else at its best rather than integrated out."""
    place, density = problem.parameters.labels.index("logit acceptance"), problem.density()
    start = estimation._modes(problem)[0].mode
    centre, root = np.delete(start.centre, place), np.linalg.qr(np.delete(start.root, place, 0).T, mode="r").T
    for logit in logits:

        def held(others, logit=logit):
            value, gradient = density(np.insert(others, place, logit))
            return value, np.delete(gradient, place)

        yield find_mode(held, centre, root).value


def test_noise_in_the_sorting_is_not_taken_for_frequent_acceptance():
    """Like total least squares, the profile is not flattened by noise. The plain posterior mean is far above it."""
    data, logits = survey(2), np.linspace(-7, -1, 13)
    weights = special.softmax(list(profile(MODEL.prepare(data)[1][0], logits)))
    draws = MODEL.fit(data, draws=1000, uncertainty="parameters", **QUICK).idata.posterior["acceptance"]
    assert draws.mean() == pytest.approx(weights @ special.expit(logits), rel=0.12)


def test_the_correction_grows_as_the_couples_counts_get_noisier_than_the_singles_weddings():
    def design_part(singles_weight):
        table, (problem,) = MODEL.prepare(survey(singles_weight))
        found = estimation._modes(problem)[0].tempered(table.periods[0], table.sample.designs[0])
        by_design, plain = (found.corrected(table.periods[0], d).problem.tilt for d in (table.sample.designs[0], None))
        return (by_design / plain).item() - 1

    fewer_couples, alike, fewer_singles = map(design_part, (1, 2, 4))
    assert fewer_couples > 0.2 and abs(alike) < 0.1 and fewer_singles < -0.2


def test_a_simple_random_sample_keeps_the_spread_of_an_acceptance_that_its_prior_pulls():
    model = bd.MarriageMarket("wage", bins=3, spells=SPELLS, acceptance=(0.05, 0.9))
    fit = model.fit(survey(2), draws=200, **QUICK)
    sampled = fit.groups["unconstrained"]["raw"].values[..., fit.priors["parameter"].tolist().index("logit acceptance")]
    assert special.logit(fit.idata.posterior["acceptance"].values).std() == pytest.approx(sampled.std(), rel=0.06)
