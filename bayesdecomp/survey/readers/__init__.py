"""Survey files as DataFrames."""

import codecs
from typing import Any

import pandas as pd

SUFFIXES = (".csv", ".tsv", ".gz")


def marked_encoding(raw: bytes) -> str | None:
    return "utf-8-sig" if raw.startswith(codecs.BOM_UTF8) else None


def read(path: Any, *, period: str | None = None, missing: Any = None) -> pd.DataFrame:
    """Read and stack CSV files."""
    return pd.concat([pd.read_csv(file, na_values=missing) for file in path], ignore_index=True)
