"""Model descriptions as plain data, for saved fits and specification files."""

import dataclasses
from collections.abc import Mapping, Sequence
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


def from_data(data: Any, key: str = "model") -> Any:
    """The inverse of `to_data`. Errors name the key at fault."""
    if isinstance(data, list):
        return [from_data(item, f"{key}[{position}]") for position, item in enumerate(data)]
    if not isinstance(data, Mapping):
        return data
    if data.get("type") == "table":
        return {name: from_data(item, f"{key}.{name}") for name, item in data["items"]}
    arguments = {name: from_data(item, f"{key}.{name}") for name, item in data.items()}
    if "type" not in arguments:
        return arguments
    kind = arguments.pop("type")
    known = {name: cls for name, cls in Specification.registry.items() if dataclasses.is_dataclass(cls)}
    if not isinstance(kind, str) or kind not in known:
        raise SpecificationError(f"{key}.type: {unknown('type', kind, known)}")
    fields = {field.name: field for field in dataclasses.fields(known[kind]) if field.init}
    for name in arguments.keys() - fields.keys():
        raise SpecificationError(f"{key}.{name}: {unknown('key', name, fields)}")
    for name, field in fields.items():
        if name not in arguments and field.default is field.default_factory is dataclasses.MISSING:
            raise SpecificationError(f"{key}.{name} is missing; {kind} needs it.")
    try:
        return known[kind](**arguments)
    except (ValueError, TypeError, AttributeError) as error:
        raise SpecificationError(f"{key}: {error}") from error
