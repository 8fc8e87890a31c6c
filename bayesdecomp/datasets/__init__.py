"""Example data. Each function returns a DataFrame; those named `synthetic_` are made up, with known truth."""

import importlib
from typing import Any

_MODULE_OF = {
    "cps": "real",
    "synthetic_households": "households",
    "synthetic_household_effects": "households",
    "synthetic_study": "studies",
    "synthetic_role_effects": "cohorts",
    "synthetic_grade_retention": "cohorts",
    "synthetic_schools": "schools",
    "synthetic_matches": "matches",
    "synthetic_marriages": "marriage",
    "synthetic_time_use": "marriage",
}

__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'bayesdecomp.datasets' has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
