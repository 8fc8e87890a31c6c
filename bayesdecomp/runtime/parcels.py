"""What passes between processes: a task on its way out, and an output on its way back."""

import hashlib
import io
import pickle
import sys
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from types import ModuleType
from typing import Generic, TypeVar

import cloudpickle

Item = TypeVar("Item")
Output = TypeVar("Output")

# Code that is the same in every process, and keeps no thread that a fork would lose.
KNOWN_PACKAGES = sys.stdlib_module_names | {
    *("bayesdecomp", "numpy", "scipy", "pandas", "pyarrow", "xarray", "formulaic", "cloudpickle")
}


class Parcel(cloudpickle.Pickler):
    """A pickled task. Its arrays are not copied: `buffers` point to them."""

    def __init__(self, task: object) -> None:
        self.stream, self.buffers = io.BytesIO(), list[pickle.PickleBuffer]()
        self.packages: set[str] = set()
        super().__init__(self.stream, protocol=5, buffer_callback=self.buffers.append)
        self.dump(task)
        self.clear_memo()

    def reducer_override(self, value: object) -> object:
        if isinstance(value, ModuleType):
            self.packages.add(value.__name__.partition(".")[0])
        elif callable(value):
            self.packages.add((getattr(value, "__module__", None) or type(value).__module__).partition(".")[0])
        return super().reducer_override(value)

    @property
    def size(self) -> int:
        """In bytes."""
        return self.stream.tell() + sum(buffer.raw().nbytes for buffer in self.buffers)

    @property
    def has_users_code(self) -> bool:
        return not self.packages <= KNOWN_PACKAGES


def digest(output: object) -> bytes:
    """Equal for outputs that are equal to the last bit."""
    stream = io.BytesIO()
    pickler = pickle.Pickler(stream, protocol=4)
    pickler.fast = True  # no record of which parts are one object
    pickler.dump(output)
    return hashlib.sha256(stream.getbuffer()).digest()


@dataclass(frozen=True)
class Report(Generic[Output]):
    """An output, with what was printed and warned of while it was made."""

    output: Output
    printed: tuple[str, str] = ("", "")
    warned: tuple[tuple[str, type[Warning], str, int, str], ...] = ()  # text, category, file, line, module

    def deliver(self) -> Output:
        """Repeat them here, where the user's filters, terminal or notebook are."""
        for text, stream in zip(self.printed, (sys.stdout, sys.stderr), strict=True):
            if text:
                print(text, end="", file=stream)
        for text, category, file, line, module in self.warned:
            shown = vars(sys.modules.get(module, sys.modules[__name__])).setdefault("__warningregistry__", {})
            warnings.warn_explicit(text, category, file, line, module, shown)
        return self.output


def report(task: Callable[[Item], Output], item: Item) -> Report[Output]:
    """Run a task in a process where nothing else runs."""
    out, errors = io.StringIO(), io.StringIO()
    seen: dict[tuple[str, type[Warning], str, int], None] = {}

    def note(message: Warning | str, category: type[Warning], file: str, line: int, *_: object) -> None:
        seen[str(message), category, file, line] = None

    with warnings.catch_warnings(), redirect_stdout(out), redirect_stderr(errors):
        warnings.simplefilter("always")
        warnings.showwarning = note  # type: ignore[assignment]
        output = task(item)
    return Report(output, (out.getvalue(), errors.getvalue()), tuple((*one, _module_of(one[2])) for one in seen))


def _module_of(file: str) -> str:
    modules = ((name, module) for name, module in sys.modules.copy().items() if type(module) is ModuleType)
    return next((name for name, module in modules if vars(module).get("__file__") == file), "__main__")
