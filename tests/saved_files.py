"""One small fit of every kind, and a result of every kind: python -m tests.saved_files FOLDER writes them.

The data are synthetic and the chains far too short to report. Files that have been kept are never written again.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import bayesdecomp as bd
from benchmarks.worlds import WORLDS
from tests.fabricate import QUIET

SPELLS = {"elapsed": "elapsed_censored", "remaining": "remaining_censored"}
FEW = {"draws": 8, **QUIET}

#: For each fit, how each of its results is computed.
RESULTS = {
    "earnings": {"curves": lambda fit: fit.curves(kind="lorenz", points=[25, 50, 75], **QUIET)},
    "household": {
        "decomposition": lambda fit: fit.decompose(path=WORLDS["family"].factors, **QUIET),
        "transitions": lambda fit: fit.transitions(**QUIET),
    },
    "accounting": {"groups": lambda fit: fit.between_and_within("wage > 3", **QUIET)},
    "regression": {"sensitivity": lambda fit: fit.prior_sensitivity("parameters", widths=[2], **QUIET)},
    "oaxaca": {"gap": lambda fit: fit.decompose(reference="pooled", **QUIET)},
    "rif": {"curves": lambda fit: fit.curves(points=[25, 75], **QUIET)},
    "reweighting": {"gap": lambda fit: fit.decompose(statistics="variance", **QUIET)},
    "latent_class": {},
    "role_effects": {"split": lambda fit: fit.decompose()},
    "grade_retention": {"effects": lambda fit: fit.effects(**QUIET)},
    "sorting": {"subgroups": lambda fit: fit.decompose(by="female")},
    "match_output": {"complementarity": lambda fit: fit.complementarity()},
    "marriage_market": {
        "decomposition": lambda fit: fit.decompose(**FEW),
        "counterfactuals": lambda fit: fit.counterfactuals({"tax": {"income_tax": 0.1}}, **FEW),
    },
    "choo_siow": {"surplus": lambda fit: fit.surplus},
}


def cases():
    data = bd.datasets
    workers = WORLDS["movers"].frame(0, size=120)
    noise = np.random.default_rng(0).normal(0, 0.1, (2, len(workers)))
    workers = workers.assign(pv1=np.log(workers.wage) + noise[0], pv2=np.log(workers.wage) + noise[1])
    wages = bd.Survey(workers, "year")
    cohort = bd.Survey(data.synthetic_role_effects(200))
    marriages = bd.Survey(data.synthetic_time_use(400), "year", "weight")
    tests = [["math_7", "math_11"], ["reading_7", "reading_11"]]
    return {
        "earnings": (WORLDS["selection"].model(), WORLDS["selection"].survey(0, size=200)),
        "household": (WORLDS["family"].model(), WORLDS["family"].survey(0, size=100)),
        "accounting": (bd.Accounting("wage"), wages),
        "regression": (bd.Regression(bd.Normal("log(wage) ~ tenure", priors={"tenure": bd.Prior(0, 1)})), wages),
        "oaxaca": (
            bd.OaxacaBlinder("score ~ tenure + C(school)"),
            bd.Survey(workers, "year", plausible_values={"score": "pv*"}),
        ),
        "rif": (bd.RIF("log(wage) ~ tenure"), wages),
        "reweighting": (bd.Reweighting("log(wage) ~ tenure + urban", sequence=["tenure"]), wages),
        "latent_class": (bd.LatentClass([bd.Binary(f"{name} ~ 1") for name in np.ravel(tests)], starts=1), cohort),
        "role_effects": (
            bd.RoleEffects("o_level ~ father_schooling", tests, "~ father_schooling", classes=2, starts=1),
            cohort,
        ),
        "grade_retention": (
            bd.GradeRetention("math_entry", "math_final", classes=2, starts=1),
            bd.Survey(data.synthetic_grade_retention(400)),
        ),
        "sorting": (
            bd.Sorting("score ~ age + female", ("household", "school"), "community"),
            bd.Survey(data.synthetic_schools(25), weight="weight"),
        ),
        "match_output": (
            bd.MatchOutput("child", ("mother", "father"), ("mother_background", "father_background")),
            bd.Survey(data.synthetic_matches(200), weight="weight"),
        ),
        "marriage_market": (
            bd.MarriageMarket("wage", bins=3, spells=SPELLS, hours="hours", housework="housework", household_cost=150),
            marriages,
        ),
        "choo_siow": (bd.ChooSiow("wage", bins=[12, 18]), marriages),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.AnalysisWarning)
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True)
    for name, (model, survey) in cases().items():
        fit = model.fit(survey, draws=6, chains=2, tune=50, seed=1, **QUIET)
        fit.save(folder / f"{name}.nc", include_data=True)
        for label, compute in RESULTS[name].items():
            compute(fit).save(folder / f"{name}-{label}.nc")
