"""Errors and warnings, and the phrases they share."""

import difflib
import warnings
from collections.abc import Iterable
from typing import Any


class DataError(ValueError):
    """The data cannot support what was asked."""


class SpecificationError(ValueError):
    """The model, or an argument, is malformed."""


class AnalysisWarning(UserWarning):
    """The result stands, with a caveat that a reader should know."""


def warn(notes: list[str], message: str) -> None:
    """Warn now, and keep the message so that results and files carry it."""
    if message not in notes:
        notes.append(message)
        warnings.warn(message, AnalysisWarning, stacklevel=3)


def listing(items: Iterable[Any], limit: int = 8) -> str:
    shown = [repr(item) for item in items]
    return ", ".join(shown[:limit]) + (f" and {len(shown) - limit:,} more" if len(shown) > limit else "")


def unknown(kind: str, name: Any, known: Iterable[Any]) -> str:
    """A message for a name that is not among the known ones, with the nearest."""
    by_text = {str(item).lower(): item for item in known}
    near = difflib.get_close_matches(str(name).lower(), by_text, n=1, cutoff=0.5)
    hint = f" Did you mean {by_text[near[0]]!r}?" if near else ""
    return f"Unknown {kind} {name!r}.{hint} Available: {listing(by_text.values(), 12) or 'none'}."


def one_of(kind: str, value: Any, allowed: Iterable[Any]) -> None:
    options = list(allowed)
    if value not in options:
        raise SpecificationError(unknown(kind, value, options))


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise SpecificationError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
