"""What pages and notebooks share when their outputs are stored: small figures, a stamp, and numbers quoted in prose.

A number that follows a comment such as `<!--{mean(result, component="total"):.3f}-->` is rewritten from the run. The
comment holds the field of an f-string, which sees the example's variables and this module's `mean` and `bound`.
"""

import hashlib
import io
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence

import xarray as xr
from PIL import Image

QUOTE = re.compile(r"<!--(\{.*?\})-->([-+]?[\d.,]*\d)")
DOTS_AN_INCH, COLOURS, WIDEST = 130, 96, 1700
LINE = 100


def stamp(code: Iterable[str]) -> str:
    """Tells whether stored outputs are those of today's code."""
    return hashlib.sha256("\n".join(part.strip() for part in code).encode()).hexdigest()[:8]


def tidied(printed: str) -> str:
    """With notes and warnings broken into lines, and tables as they are."""
    lines = (line.rstrip() for line in printed.rstrip().splitlines())
    wrapper = textwrap.TextWrapper(LINE, subsequent_indent="  ")
    return "\n".join(wrapper.fill(line) if re.match(r"Note:|\w+Warning:", line) else line for line in lines)


def small(png: bytes) -> bytes:
    image = Image.open(io.BytesIO(png)).convert("RGB")
    image.thumbnail((WIDEST, 10 * WIDEST), Image.Resampling.LANCZOS)
    image.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        packed := io.BytesIO(), "png", optimize=True
    )
    return packed.getvalue()


def _draws(result: object, labels: Mapping[str, object]) -> xr.DataArray:
    """At these labels. Those in a list are added up."""
    draws = result
    if not isinstance(draws, xr.DataArray):
        draws = result.effects if hasattr(result, "effects") else result.values
    draws = draws.sel(labels)
    return draws.sum([name for name, label in labels.items() if isinstance(label, list)])


def mean(result: object, **labels: object) -> float:
    return _draws(result, labels).mean(["chain", "draw"]).item()


def bound(result: object, probability: float, **labels: object) -> float:
    return _draws(result, labels).quantile(probability, ["chain", "draw"]).item()


def fields(text: str) -> list[str]:
    return [quote[1] for quote in QUOTE.finditer(text)]


def evaluated(wanted: Sequence[str], variables: Mapping[str, object]) -> dict[str, str]:
    names = {**variables, "mean": mean, "bound": bound}
    return {field: eval(f"f'''{field}'''", names) for field in wanted}


def requoted(text: str, values: Mapping[str, str]) -> tuple[str, list[str]]:
    """The text with these values, and the changes, around which someone should read the words again."""
    changes = [f"{old} is now {values[field]}: {field}" for field, old in QUOTE.findall(text) if old != values[field]]
    return QUOTE.sub(lambda quote: f"<!--{quote[1]}-->{values[quote[1]]}", text), changes
