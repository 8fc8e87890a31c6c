"""From the bytes of a text file to rows of cells."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter

from bayesdecomp.errors import DataError, SpecificationError, warn
from bayesdecomp.survey.readers.cells import Reading
from bayesdecomp.survey.readers.grid import Rows

_MARKS = {
    **dict.fromkeys((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    **dict.fromkeys((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    codecs.BOM_UTF8: "utf-8-sig",
}
_DELIMITERS = "\t;|,"  # a tie goes to the first, since commas also occur in numbers
LINES_SNIFFED = 200


def marked_encoding(raw: bytes) -> str | None:
    """The encoding that a byte-order mark names, or UTF-16 if every other byte is zero."""
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    even, odd = (raw[start:200:2].count(0) > len(raw[:200]) / 4 for start in (0, 1))
    return None if even == odd else "utf-16-be" if even else "utf-16-le"


def _decoded(raw: bytes, name: str, options: Reading) -> str:
    stated = marked_encoding(raw) or options.encoding
    try:
        return raw.decode(stated or "utf-8")
    except LookupError as error:
        raise SpecificationError(f"Unknown encoding {stated!r}. Try 'utf-8', 'cp1252' or 'cp1251'.") from error
    except UnicodeDecodeError as error:
        line, near = raw.count(b"\n", 0, error.start) + 1, raw[max(error.start - 10, 0) : error.end + 10]
        if stated:
            raise DataError(f"Line {line} is not valid {stated}, near {near!r}. Give the right `encoding`.") from error
    if re.search(rb"[\0-\x08]", raw[:1000]):
        raise DataError("This is not a text file. Give it the suffix of its format, such as .dta or .sav.")
    if not raw.decode("utf-8", "ignore").isascii():
        raise DataError(
            f"Line {line} is not UTF-8, near {near!r}, though other text seems to be. Save the whole file in one "
            "encoding, or give `encoding`."
        )
    shown = near.decode("cp1252", "replace")
    warn(
        options.notes,
        f"{name} is not UTF-8 and was read as Western European: line {line} has {shown!r}. If that looks wrong, "
        "give `encoding`.",
    )
    try:
        return raw.decode("cp1252")
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def _sniffed(lines: list[str]) -> str:
    """The delimiter that splits the most lines into the same number of cells."""

    def agreement(delimiter: str) -> int:
        try:
            widths = Counter(len(row) for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return 0
        return max((count for width, count in widths.items() if width > 1), default=0)

    best = max(_DELIMITERS, key=agreement)
    # One column of decimal commas has none in its name.
    alone = best == "," and "," not in lines[0] and all(re.fullmatch(r"[-\d.]*,?\d*\s*", x) for x in lines[1:])
    return ";" if alone else best if agreement(best) else ","


def rows_of(raw: bytes, name: str, options: Reading) -> tuple[Rows, str]:
    """Each row with the number of its first line, and the delimiter."""
    text = _decoded(raw, name, options).rstrip("\x1a")
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)
    lines = io.StringIO(text[declared.end() - 1 :] if declared else text, newline="")
    first = list(itertools.islice(lines, LINES_SNIFFED)) or [""]
    delimiter = options.delimiter or (declared[1] if declared else _sniffed(first))

    def rows() -> Rows:
        reader = csv.reader(itertools.chain(first, lines), delimiter=delimiter, skipinitialspace=True, strict=True)
        done = 0
        try:
            for row in reader:
                yield done + 1, row
                done = reader.line_num
        except csv.Error as error:
            raise DataError(f"A quote on line {done + 1} is stray or never closed ({error}). Correct it.") from error

    return rows(), delimiter
