"""Where compiled code goes, also if the installation and the home folder are read-only, and under what names."""

import atexit
import configparser
import os
import re
import secrets
import shutil
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any


@cache
def temporary_folder() -> Path:
    """Private to this process and its workers, since what lies in a cache gets executed."""
    folder, owner = tempfile.mkdtemp(prefix="bayesdecomp-"), os.getpid()
    atexit.register(lambda: shutil.rmtree(folder, ignore_errors=True) if os.getpid() == owner else None)
    return Path(folder)


@cache
def name_functions_apart() -> None:
    """Numba numbers functions from one in each process, and links by name and number.

    So two cached functions from different processes can be taken for each other, which crashes or runs the wrong code.
    pytensor 3 makes the numbers random, as this does for pytensor 2.
    """
    from numba.core.bytecode import FunctionIdentity

    FunctionIdentity._unique_ids = iter(lambda: secrets.randbits(63), None)  # noqa: SLF001


def compiler(**options: object) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` with these options, which keeps its machine code wherever it can."""
    import numba

    name_functions_apart()

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(function, cache=True, **options)
        except RuntimeError:  # Numba found no folder to write in
            pass
        try:
            # Workers read the environment, and so find what this process has compiled.
            numba.config.CACHE_DIR = os.environ["NUMBA_CACHE_DIR"] = str(temporary_folder() / "numba")
            return numba.njit(function, cache=True, **options)
        except (RuntimeError, OSError):
            return numba.njit(function, **options)

    return decorate


def shelter_pytensor() -> None:
    """pytensor cannot be imported unless it can write in its folder. A folder that the user chose is left alone."""
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    if "pytensor" in sys.modules or re.search(r"compiledir\s*=", flags) or _is_set_in_a_file():
        return
    local = os.environ.get("LOCALAPPDATA") if sys.platform == "win32" else None
    usual = Path(local, "PyTensor") if local else Path(os.path.expanduser("~/.pytensor"))  # noqa: PTH111  (never raises)
    if not _can_write(usual):
        folder = (temporary_folder() / "pytensor").as_posix()
        os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, [flags, f'base_compiledir="{folder}"']))


def _is_set_in_a_file() -> bool:
    names = os.environ.get("PYTENSORRC", os.pathsep.join(["~/.pytensorrc", "~/.pytensorrc.txt"])).split(os.pathsep)
    settings = configparser.RawConfigParser()
    try:
        settings.read(map(os.path.expanduser, names))
    except (configparser.Error, UnicodeError):
        return True  # pytensor will say what is wrong
    return any(settings.has_option("global", name) for name in ("base_compiledir", "compiledir"))


def _can_write(folder: Path) -> bool:
    """Whether it could be made and written in. Nothing is made here."""
    nearest = next((place for place in (folder, *folder.parents) if os.path.lexists(place)), folder)
    return folder.is_absolute() and os.access(nearest, os.R_OK | os.W_OK | os.X_OK) and nearest.is_dir()
