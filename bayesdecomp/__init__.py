"""Why did inequality change, and how sure are we?

Names are imported on first use, so that importing the package does not load PyMC.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_EXPORTS = {
    "errors": ("AnalysisWarning", "DataError", "SpecificationError"),
    "survey.table": ("Survey",),
    "survey.replicates": ("Replicates",),
    "equations.priors": ("Prior",),
    "equations.descriptions": ("Binary", "Censored", "Choice", "Normal", "Ordered"),
    "equations.earnings": ("Earnings", "Profits"),
    "simulation.characteristics": ("LocationScale", "RankMatch", "Reweight"),
    "measures.statistics": ("atkinson", "entropy", "fgt"),
    "methods.income.models": ("EarningsModel", "HouseholdModel"),
    "methods.accounting": ("Accounting",),
    "methods.oaxaca": ("OaxacaBlinder",),
    "methods.rif": ("RIF",),
    "methods.reweighting": ("Reweighting",),
    "methods.latent_class": ("LatentClass",),
    "methods.role_effects": ("RoleEffects",),
    "methods.grade_retention": ("GradeRetention",),
    "methods.sorting": ("Sorting",),
    "methods.match_output": ("MatchOutput",),
    "simulation.mating": ("Pairing",),
    "methods.marriage_market": ("MarriageMarket",),
    "methods.choo_siow": ("ChooSiow",),
    "survey.readers": ("read",),
    "results.tables": ("table",),
    "methods.regression": ("Regression",),
    "methods.loading": ("load",),
    "results.fit": ("Fit",),
    "results.decomposition": ("Decomposition", "Estimates"),
    "results.curves": ("Curves",),
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = ["datasets", *sorted(_MODULE_OF)]

if TYPE_CHECKING:
    from bayesdecomp import datasets


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return importlib.import_module("bayesdecomp.datasets")
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'bayesdecomp' has no attribute {name!r}")
    return getattr(importlib.import_module(f"bayesdecomp.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
