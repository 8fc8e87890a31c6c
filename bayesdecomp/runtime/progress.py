"""A progress bar that disappears when the work is done, in a terminal or a notebook; and word of compiling."""

import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from rich.console import Console
from rich.progress import Progress

Output = TypeVar("Output")

REDRAW_SECONDS = 0.1
# Libraries compile a little in every process, which is not worth a word.
QUIET_SECONDS = 1.5
COMPILING = "Compiling for first use. The code is kept, so later runs start sooner."
_told: list[bool] = []


@contextmanager
def announcing_compilation(is_wanted: bool) -> Iterator[None]:
    """Say once in a process, on standard error, that the wait is for the compiler."""
    from numba.core import event

    class Listener(event.Listener):
        depth, seconds, began, process = 0, 0.0, 0.0, os.getpid()

        def on_start(self, _: object) -> None:
            self._move(1)

        def on_end(self, _: object) -> None:
            self._move(-1)

        def _move(self, step: int) -> None:
            now = time.process_time()
            self.seconds += (now - self.began) * (self.depth > 0)
            self.began, self.depth = now, self.depth + step
            if is_wanted and not _told and self.seconds > QUIET_SECONDS and self.process == os.getpid():
                _told.append(True)
                print(COMPILING, file=sys.stderr, flush=True)

    with event.install_listener("numba:compile", Listener()):
        yield


def tracked(outputs: Iterable[Output], total: int, description: str) -> Iterator[Output]:
    """The outputs, counted as they come. A log or a pipe gets no bar."""
    console = Console(stderr=True)
    # Drawn between outputs: a thread for it would hold the terminal's lock at moments that we cannot choose.
    bar = Progress(console=console, transient=True, auto_refresh=False)
    bar.add_task(description, total=total)
    if console.is_jupyter:
        # rich's own live display would need ipywidgets.
        from IPython.display import display

        handle = display(bar, display_id=True)
        try:
            yield from _counted(outputs, bar, lambda: handle.update(bar))
        finally:
            handle.update({"text/plain": ""}, raw=True)
    elif console.is_terminal:
        with bar:
            yield from _counted(outputs, bar, bar.refresh)
    else:
        yield from outputs


def _counted(outputs: Iterable[Output], bar: Progress, draw: Callable[[], None]) -> Iterator[Output]:
    drawn = 0.0
    for output in outputs:
        bar.advance(bar.task_ids[0])
        if time.monotonic() - drawn > REDRAW_SECONDS:
            draw()
            drawn = time.monotonic()
        yield output
