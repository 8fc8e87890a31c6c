"""Survey files as DataFrames. What a file marks is followed; what it leaves open is asked, or said in a warning."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bayesdecomp.errors import DataError, SpecificationError, listing, one_of, unknown, warn, whole_number
from bayesdecomp.specification import as_list
from bayesdecomp.survey.readers import combining, formats
from bayesdecomp.survey.readers.cells import Reading, respell

__all__ = ["read"]

_UNSORTABLE_DATE = re.compile(r"\d{1,2}[-/. ](\d{1,2}|[^\W\d]+)[-/. ]\d{2,4}")


def read(
    path: Any,
    *,
    period: str | None = None,
    households: Any = None,
    on: str | Sequence[str] | None = None,
    missing: float | str | Sequence[float | str] | Mapping[str, Any] | None = None,
    labels: bool = True,
    text: str | Sequence[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    skip: int | Sequence[int] | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, Stata, SPSS, SAS, Excel or Parquet files, compressed or not.

    Columns come back as numbers or categories. Every warning is also kept in `attrs["notes"]`.

    Parameters
    ----------
    path
        A file, a list of files to stack, or {period: file}.
    period
        The column of periods. With {period: file} it is created, by default as "period".
    households, on
        Files with one row a household, given like `path`, and the columns that identify a household in a period.
    missing
        Codes that mean missing: a list for all columns but `period` and `on`, or {column: codes}.
    labels
        Whether value labels become categories. If False, the codes are kept.
    text
        Columns to keep as they are written, such as ids in which "1.10" is not "1.1".
    encoding, delimiter, decimal
        Of text files, where they cannot be told from the file.
    header, skip, sheet
        The line of column names and lines to leave out, counted from 1 as an editor does; a workbook's sheet.
    """
    one_of("decimal mark", decimal, (None, ".", ","))
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1):
        raise SpecificationError(f"delimiter must be one character, not {delimiter!r}.")
    if (households is None) != (on is None):
        raise SpecificationError("`households` and `on`, the columns that identify a household, go together.")
    if period is None and any(isinstance(files, Mapping) for files in (path, households)):
        period = "period"
    options = Reading(
        missing=missing if isinstance(missing, Mapping) else as_list(missing),
        keys=[*as_list(period), *as_list(on)],
        text=as_list(text),
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header=None if header is None else whole_number("header", header, 1),
        skip={whole_number("skip", line, 1) for line in as_list(skip)},
        sheet=sheet,
    )
    frame = _read_all(path, period, labels, options)
    if households is not None:
        homes = _read_all(households, period, labels, options)
        frame = combining.join(frame, respell(homes, frame.columns), as_list(on), period, options.notes)
    for name in (name for name in options.named if name not in frame):
        raise DataError(unknown("column", name, frame))
    if period in frame and _UNSORTABLE_DATE.fullmatch(str(frame[period].iloc[0])):
        warn(options.notes, f"The dates in {period!r} are read as text, so periods are not in order of time.")
    frame.attrs = {"notes": options.notes} if options.notes else {}
    return frame


def _read_all(given: Any, period: str | None, labels: bool, options: Reading) -> pd.DataFrame:
    pairs = list(given.items()) if isinstance(given, Mapping) else [(None, path) for path in as_list(given)]
    if not pairs or not all(isinstance(path, str | os.PathLike) for _, path in pairs):
        raise SpecificationError(f"Expected a file's path, a list of paths or {{period: path}}, not {given!r:.80}.")
    paths = [Path(path).expanduser() for _, path in pairs]
    if len({path.resolve() for path in paths}) < len(paths):
        raise DataError(f"A file is given twice among {listing(map(str, paths))}.")
    tables = [formats.read_file(path, options) for path in paths]
    for (label, _), table in zip(pairs, tables, strict=True):
        if label is not None:
            combining.set_period(table, str(period), label)
    return combining.stack(tables, labels, options)
