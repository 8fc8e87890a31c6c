"""Tidy summaries of labelled draws."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdecomp.errors import SpecificationError
from bayesdecomp.inference.diagnostics import measure

PROBABILITY = 0.9


def tails(probability: float) -> list[float]:
    """The quantiles that bound an equal-tailed interval."""
    if not 0 < probability < 1:
        raise SpecificationError(f"probability must lie between 0 and 1, such as 0.9, not {probability!r}.")
    return [(1 - probability) / 2, (1 + probability) / 2]


def labels_of(draws: xr.DataArray) -> pd.DataFrame:
    """One row for each quantity, one column for each dimension but chain and draw."""
    dimensions = [name for name in draws.dims if name not in ("chain", "draw")]
    if not dimensions:
        return pd.DataFrame(index=range(1))
    return pd.MultiIndex.from_product([draws[d].values for d in dimensions], names=dimensions).to_frame(index=False)


def summarize(draws: xr.DataArray, probability: float = PROBABILITY) -> pd.DataFrame:
    values = draws.transpose("chain", "draw", ...).values.astype(float)
    values = values.reshape(*values.shape[:2], -1)
    lower, upper = np.quantile(values, tails(probability), axis=(0, 1))
    r_hat, bulk, tail = measure(values, "r_hat", "bulk", "tail")
    columns = {
        "mean": values.mean(axis=(0, 1)),
        "sd": values.std(axis=(0, 1), ddof=1),
        "lower": lower,
        "upper": upper,
        "p_positive": (values > 0).mean(axis=(0, 1)),
        "r_hat": r_hat,
        "ess_bulk": bulk,
        "ess_tail": tail,
    }
    return pd.concat([labels_of(draws), pd.DataFrame(columns)], axis=1)


def summarize_variables(data: xr.Dataset, probability: float = PROBABILITY) -> pd.DataFrame:
    """Several variables in one table. A dimension named after its variable loses that prefix."""
    tables = []
    for name, draws in data.data_vars.items():
        short = {d: str(d).rsplit("_", 1)[-1] for d in draws.dims if str(d).endswith(("_term", "_state", "_segment"))}
        table = summarize(draws, probability).rename(columns=short)
        tables.append(table.astype(dict.fromkeys(table.columns[: draws.ndim - 2], object)).assign(variable=name))
    if not tables:
        return pd.DataFrame()
    table = pd.concat(tables, ignore_index=True)
    numbers = list(tables[0].columns[-9:-1])
    labels = ["variable", *(column for column in table if column not in (*numbers, "variable"))]
    return table[labels + numbers].fillna(dict.fromkeys(labels, ""))


def label_columns(table: pd.DataFrame) -> list[str]:
    """The columns of a summary that say what each row is."""
    return list(table.columns[: table.columns.get_loc("mean")])


def decimals(sd: Any) -> int:
    """Enough decimal places for two digits of the smallest standard deviation."""
    spread = np.asarray(sd, float)
    spread = spread[spread > 1e-12]
    return int(np.clip(1 - np.floor(np.log10(spread.min())), 0, 8)) if spread.size else 3


def fixed(value: float, places: int, sign: str = "") -> str:
    return f"{value:{sign}z,.{places}f}" if np.isfinite(value) else ""
