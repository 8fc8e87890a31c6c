"""Results as netCDF files: arrays in groups, everything else as JSON. Nothing is pickled."""

import dataclasses
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from bayesdecomp.errors import DataError
from bayesdecomp.results.record import Record

FORMAT_VERSION = 1
PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path that takes the place of `path` once written whole, and is removed otherwise."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    temporary = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write_bytes(path: PathLike, content: bytes) -> Path:
    with replacing(path) as temporary:
        temporary.write_bytes(content)
    return Path(path)


def write(path: PathLike, kind: str, groups: Mapping[str, xr.Dataset], record: Record) -> None:
    # netCDF forbids some characters that users' names may hold, so names travel in the JSON.
    names = {group: sorted({*map(str, data.variables), *map(str, data.dims)}) for group, data in groups.items()}
    renamed = {group: data.rename(_escapes(names[group])) for group, data in groups.items()}
    tree = xr.DataTree.from_dict(renamed)
    tree.attrs = {
        "bayesdecomp_format": FORMAT_VERSION,
        "kind": kind,
        "record": json.dumps(dataclasses.asdict(record)),
        "names": json.dumps(names),
    }
    with replacing(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf")


def _escapes(names: list[str]) -> dict[str, str]:
    return {name: f"escaped_{n}" for n, name in enumerate(names) if not name.replace("_", "").isalnum()}


def read(path: PathLike) -> tuple[str, dict[str, xr.Dataset], Record]:
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with xr.open_datatree(file, engine="h5netcdf") as tree:
            attributes = dict(tree.attrs)
            version = int(attributes["bayesdecomp_format"])
            if version <= FORMAT_VERSION:
                groups = {
                    group: tree[group]
                    .to_dataset()
                    .load()
                    .drop_encoding()
                    .rename({v: k for k, v in _escapes(names).items()})
                    for group, names in json.loads(attributes["names"]).items()
                }
                return attributes["kind"], groups, Record(**json.loads(attributes["record"]))
    except PermissionError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise DataError(
            f"{path} is truncated, damaged, or not a file saved by bayesdecomp ({error}). Copy or save it again."
        ) from error
    raise DataError(
        f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this bayesdecomp reads. "
        "Upgrade bayesdecomp."
    )
