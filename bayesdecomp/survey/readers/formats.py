"""One file, of any format, as a table."""

import bz2
import gzip
import importlib
import io
import lzma
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import Any

import pandas as pd

from bayesdecomp.errors import DataError, SpecificationError, listing, unknown, warn
from bayesdecomp.survey.columns import as_frame
from bayesdecomp.survey.readers import delimited, grid
from bayesdecomp.survey.readers.cells import Reading, Table, clean, is_category, recode

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ": lzma}
_COMPRESSED |= {b"BZh%d1AY" % level: bz2 for level in range(1, 9)}
_PACKED = (".gz", ".bz2", ".xz", ".zip")
_STATISTICAL = {".dta": "dta", ".sav": "sav", ".zsav": "sav", ".por": "por", ".sas7bdat": "sas7bdat", ".xpt": "xport"}
_WORKBOOKS = {".xlsx": "openpyxl", ".xlsm": "openpyxl", ".xls": "xlrd"}
_PARQUET = (".parquet", ".pq")
_UNREAD = (".rds", ".rda", ".rdata", ".json", ".ods", ".nc", ".pkl", ".pickle", ".feather", ".rar", ".7z", ".zst")
_SIGNATURES = {b"PAR1": ".parquet", b"<stata_dta>": ".dta", b"$FL": ".sav", b"\xd0\xcf\x11\xe0": ".xls"}
SUFFIXES = (".csv", ".tsv", *_PACKED, *_STATISTICAL, *_WORKBOOKS, *_PARQUET)
XPORT_RECORD = 80


def read_file(path: Path, options: Reading) -> Table:
    if not path.is_file():
        raise FileNotFoundError(
            f"{path} is a folder; name its files." if path.is_dir() else f"There is no file {path}."
        )
    try:
        raw, suffix = _unpacked(path)
        if not raw.strip():
            raise DataError("The file is empty.")
        if suffix in _UNREAD:
            raise DataError(f"{suffix} files are not read. Save it as CSV, Stata, SPSS, SAS, Excel or Parquet.")
        if suffix in _STATISTICAL:
            return _statistical(path, raw, suffix, options)
        if suffix in _PARQUET:
            _optional("pyarrow")
            frame = _parsed("Parquet", pd.read_parquet, io.BytesIO(raw), dtype_backend="numpy_nullable")
            return Table(path.name, _typed(frame.reset_index() if any(frame.index.names) else frame, options))
        if suffix in _WORKBOOKS:
            return Table(path.name, grid.frame_of(_sheet(raw, suffix, path.name, options), path.name, options))
        rows, delimiter = delimited.rows_of(raw, path.name, options)
        return Table(path.name, grid.frame_of(rows, path.name, options, delimiter))
    except (DataError, SpecificationError) as error:
        raise type(error)(f"{path.name}: {error}") from error


def _unpacked(path: Path) -> tuple[bytes, str]:
    """The bytes inside any compression, and the suffix of their format. Content outranks the name."""
    raw, inner = path.read_bytes(), path.with_suffix("") if path.suffix.lower() in _PACKED else path
    try:
        for magic, module in _COMPRESSED.items():
            raw = module.decompress(raw) if raw.startswith(magic) else raw
        if raw.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(raw)) as archive:
                names = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]
                if "[Content_Types].xml" in names:
                    return raw, ".xlsx"
                if len(names) != 1:
                    raise DataError(f"The archive holds {listing(names)}. Unpack it and name the file to read.")
                raw, inner = archive.read(names[0]), Path(names[0])
    except DataError:
        raise
    except (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise DataError(f"The file is truncated or damaged ({error}). Copy it again.") from error
    return raw, next((s for magic, s in _SIGNATURES.items() if raw.startswith(magic)), inner.suffix.lower())


def _optional(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(f"This kind of file needs {package}: pip install 'bayesdecomp[files]'") from error


def _parsed(kind: str, function: Any, *arguments: Any, **keywords: Any) -> Any:
    try:
        return function(*arguments, **keywords)
    except MemoryError:
        raise
    except Exception as error:  # each library has exceptions of its own
        cure = "Give its `encoding`." if "encod" in str(error) or "decod" in str(error) else "Copy or save it again."
        raise DataError(f"The file is truncated, damaged or not {kind} ({error}). {cure}") from error


def _typed(frame: pd.DataFrame, options: Reading) -> pd.DataFrame:
    """A frame whose columns have types already. Blank text is missing."""
    frame = as_frame(frame.set_axis(options.names(frame.columns), axis=1)).reset_index(drop=True)
    for name, column in frame.items():
        if is_category(column):
            levels = [(clean(x) or None) if isinstance(x, str) else x for x in column.cat.categories]
            frame[name] = recode(column.cat.codes.to_numpy(), levels).set_ordered(column.cat.ordered)
    return frame


def _statistical(path: Path, raw: bytes, suffix: str, options: Reading) -> Table:
    """pyreadstat turns the missing codes that a file declares into missing values."""
    function = getattr(_optional("pyreadstat"), f"read_{_STATISTICAL[suffix]}")
    keywords: dict[str, Any] = {} if suffix == ".por" else {"encoding": options.encoding}
    catalogues = [
        file for file in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")) if file.is_file()
    ]
    if suffix == ".xpt" and len(raw) % XPORT_RECORD:
        raise DataError("The file is truncated. Copy it again.")
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, f"table{suffix}")).write_bytes(raw)
        frame, about = _parsed(f"a {suffix} file", function, str(copy), **keywords)
    labels = about.variable_value_labels
    if suffix == ".sas7bdat" and catalogues:
        formats = _parsed("a SAS catalogue", _optional("pyreadstat").read_sas7bcat, str(catalogues[0]))[1].value_labels
        labels = {name: formats[key] for name, key in about.variable_to_label.items() if key in formats}
    names = dict(zip(frame.columns, options.names(frame.columns), strict=True))
    tidy = {names[name]: {code: clean(str(text)) for code, text in found.items()} for name, found in labels.items()}
    return Table(path.name, _typed(frame, options), tidy)


def _sheet(raw: bytes, suffix: str, file: str, options: Reading) -> grid.Rows:
    _optional(engine := _WORKBOOKS[suffix])
    keywords = {"sheet_name": None, "header": None, "dtype": object, "na_filter": False, "engine": engine}
    sheets = _parsed("an Excel workbook", pd.read_excel, io.BytesIO(raw), **keywords)
    filled = [name for name, sheet in sheets.items() if sheet.size]
    numeric = [name for name in filled if any(isinstance(x, int | float) for x in sheets[name].to_numpy().flat)]
    chosen = (numeric or filled) if options.sheet is None else [options.sheet]
    if len(chosen) != 1:
        raise DataError(f"The workbook has data on {listing(filled) or 'no sheet'}. Name one with `sheet`.")
    if chosen[0] not in filled:
        raise DataError(unknown("sheet", options.sheet, filled))
    if options.sheet is None and len(filled) > 1:
        warn(options.notes, f"{file}: read the sheet {chosen[0]!r}, the only one with numbers. `sheet` names another.")
    if errors := int(sheets[chosen[0]].isna().to_numpy().sum()):
        warn(options.notes, f"{file}: {errors:,} cells hold errors such as #DIV/0! and are read as missing.")
    for line, row in enumerate(sheets[chosen[0]].to_numpy().tolist(), 1):
        yield line, [_cell(value) for value in row]


def _cell(value: Any) -> Any:
    if isinstance(value, int | float):
        return "#N/A" if value != value else value + 0  # pandas reads an error as NaN; True counts as 1
    return str(value).removesuffix(" 00:00:00")
