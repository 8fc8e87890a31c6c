"""Model descriptions as plain data, for saved fits and specification files."""

import dataclasses
import inspect
import types
import typing
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from bayesdecomp.errors import SpecificationError, unknown


class Specification:
    """Base of the frozen dataclasses that describe a model. Their fields are their file format."""

    registry: ClassVar[dict[str, type["Specification"]]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        Specification.registry[cls.__name__] = cls


def as_list(value: Any) -> list[Any]:
    """None, one item or several, as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]


def to_data(value: Any) -> Any:
    """Nested lists and tables. A description becomes a table whose `type` is its class name."""
    if isinstance(value, Specification):
        fields = dataclasses.fields(value)  # type: ignore[arg-type]
        given = {field.name: getattr(value, field.name) for field in fields if field.init}
        return {"type": type(value).__name__, **to_data(given)}
    if isinstance(value, Mapping):
        table = {str(key): to_data(item) for key, item in value.items()}
        # A user's own key "type" must not be read back as a class name.
        return {"type": "table", "items": list(map(list, table.items()))} if "type" in table else table
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [to_data(item) for item in value]
    return value


def from_data(data: Any, key: str = "model", *, strict: bool = False) -> Any:
    """The inverse of `to_data`. Errors name the key at fault. `strict` checks types too, for what people write."""
    if isinstance(data, list):
        return [from_data(item, f"{key}[{position}]", strict=strict) for position, item in enumerate(data)]
    if not isinstance(data, Mapping):
        return data
    if data.get("type") == "table":
        pairs = data.get("items")
        if not isinstance(pairs, list) or not all(isinstance(pair, list) and len(pair) == 2 for pair in pairs):
            raise SpecificationError(f"{key}.items must be a list of [name, value] pairs.")
        return {name: from_data(item, f"{key}.{name}", strict=strict) for name, item in pairs}
    arguments = {name: from_data(item, f"{key}.{name}", strict=strict) for name, item in data.items()}
    if "type" not in arguments:
        return arguments
    kind = arguments.pop("type")
    known = {name: cls for name, cls in Specification.registry.items() if dataclasses.is_dataclass(cls)}
    if not isinstance(kind, str) or kind not in known:
        raise SpecificationError(f"{key}.type: {unknown('type', kind, known)}")
    check_keywords(key, arguments, known[kind], strict=strict)
    try:
        return known[kind](**arguments)
    except (ValueError, TypeError, AttributeError) as error:
        raise SpecificationError(f"{key}: {error}") from error


def check_keywords(
    key: str,
    given: Mapping[str, Any],
    function: Callable[..., Any],
    supplied: Collection[str] = (),
    also: Collection[str] = (),
    *,
    strict: bool = True,
) -> None:
    """Check the table at `key` against a signature, less what the program has `supplied`.

    `also` are keys that the caller has dealt with, for suggestions.
    """
    signature = inspect.signature(function).parameters.values()
    named = {p.name: p for p in signature if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    parameters = {name: p for name, p in named.items() if name not in ("self", *supplied)}
    takes_any, prefix = any(p.kind is p.VAR_KEYWORD for p in signature), f"{key}." * bool(key)
    for name, value in given.items():
        if name not in parameters and (not takes_any or name in ("self", *supplied)):
            raise SpecificationError(f"{prefix}{name}: {unknown('key', name, [*parameters, *also])}")
        if strict and name in parameters and not _fits(value, parameters[name].annotation):
            hint = ' A table needs its `type`, as in type = "Earnings".' * ("{" in repr(value))
            wanted = _described(parameters[name].annotation)
            raise SpecificationError(f"{prefix}{name} must be {wanted}, not {value!r:.80}.{hint}")
    for name, parameter in parameters.items():
        if name not in given and parameter.default is parameter.empty:
            raise SpecificationError(f"{prefix}{name} is missing; {function.__name__} needs it.")


_SCALARS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def _fits(value: Any, annotation: Any) -> bool:
    """False only where a file's value plainly has the wrong type; TOML has lists where Python has tuples."""
    origin, inner = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        return any(_fits(value, option) for option in inner)
    if annotation in _SCALARS or annotation is types.NoneType:
        return type(value) is annotation or (annotation is float and type(value) is int)
    if origin in (Mapping, dict):
        # Many a table of lists takes one item for a list of one.
        return isinstance(value, Mapping) and all(_fits(v, inner[1]) or _fits([v], inner[1]) for v in value.values())
    if origin in (Sequence, list, tuple):
        return isinstance(value, list) and (origin is tuple or all(_fits(item, inner[0]) for item in value))
    is_description = origin is None and isinstance(annotation, type) and issubclass(annotation, Specification)
    return isinstance(value, annotation) if is_description else True


def _described(annotation: Any) -> str:
    origin, inner = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        return " or ".join(_described(option) for option in inner if option is not types.NoneType)
    if origin in (Mapping, dict, Sequence, list):
        kind = "a table" if origin in (Mapping, dict) else "a list"
        return kind if inner[-1] is Any else f"{kind} (each entry {_described(inner[-1])})"
    return "a list" if origin is tuple else _SCALARS.get(annotation, f"of type {getattr(annotation, '__name__', '')}")
