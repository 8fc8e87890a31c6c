"""Run independent tasks on this machine or on a Dask cluster, with a progress bar."""

import multiprocessing
import os
import threading
import uuid
import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, Protocol

import cloudpickle
import numpy as np

from bayesdecomp.errors import SpecificationError, whole_number
from bayesdecomp.runtime.machine import cores, keeping_freed_memory, single_threaded_blas
from bayesdecomp.runtime.parcels import Item, Output, Report, report
from bayesdecomp.runtime.progress import tracked
from bayesdecomp.runtime.sharing import Job, start_early

__all__ = ["Client", "Runner", "single_threaded_blas"]

DEFAULT_WORKERS = 4  # each holds a batch of draws' arrays

_SHARING = threading.Lock()  # a job inside or beside another finds the cores taken
_REMOTE = threading.Lock()
_IMPORT = uuid.uuid4()


class Client(Protocol):
    """What is used of a Dask client."""

    submit: Callable[..., Any]
    cancel: Callable[..., Any]


@dataclass(frozen=True)
class Runner:
    """Where tasks run. `workers` is the most processes to use, counting this one.

    A task's result must depend on its item alone. What it changes in a worker is lost, so it returns its notes.
    """

    progress: bool = False
    workers: int | None = None
    client: Client | None = None

    def __post_init__(self) -> None:
        if self.progress is not None and not isinstance(self.progress, int | np.bool_):
            raise SpecificationError(f"progress must be True or False, not {self.progress!r}.")
        if self.workers is not None:
            object.__setattr__(self, "workers", whole_number("workers", self.workers, 1))
        if self.client is not None and not (hasattr(self.client, "submit") and hasattr(self.client, "cancel")):
            raise SpecificationError(
                f"client must be a Dask client, such as distributed.Client(), not {self.client!r}. "
                "To use this machine's cores, leave it out and set workers."
            )

    def map(self, task: Callable[[Item], Output], items: Sequence[Item], description: str) -> list[Output]:
        """`task(item)` for each item, in order. The task, with its data, is sent to each worker once."""
        run = self._locally(task, items) if self.client is None else _on_cluster(self.client, task, items)
        with single_threaded_blas(), keeping_freed_memory(), closing(run) as outputs:
            return list(tracked(outputs, len(items), description) if self.progress else outputs)

    def anticipate(self, *modules: str) -> None:
        """Long tasks from these modules will follow, so workers may start while this process prepares them."""
        if self.client is None and not _SHARING.locked():
            start_early(self._helpers, modules)

    @property
    def _helpers(self) -> int:
        return 0 if multiprocessing.current_process().daemon else (self.workers or min(cores(), DEFAULT_WORKERS)) - 1

    def _locally(self, task: Callable[[Item], Output], items: Sequence[Item]) -> Generator[Output, None, None]:
        helpers = min(self._helpers, len(items) - 1)
        if helpers < 1 or not _SHARING.acquire(blocking=False):
            yield from map(task, items)
            return
        try:
            yield from Job(task, items).outputs(helpers, sparing_memory=self.workers is None)
        finally:
            _SHARING.release()


def _on_cluster(client: Client, task: Callable[[Item], Output], items: Sequence[Item]) -> Generator[Output, None, None]:
    try:
        pickled = cloudpickle.dumps(task)
    except Exception as error:
        raise SpecificationError(
            f"The work cannot be sent to the cluster: {error}. If a function of yours holds an open file, a "
            "connection or a lock, make that inside the function; or leave out client."
        ) from error
    # Submitted rather than scattered: the scheduler keeps the bytes, so a lost worker loses nothing.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(cloudpickle.loads, pickled, pure=False)
        futures = [client.submit(_run_remotely, shared, item, _this_process(), pure=False) for item in items]
    try:
        for future in futures:
            yield future.result().deliver()
    finally:
        client.cancel([*futures, shared])


def _this_process() -> str:
    return f"{_IMPORT} {os.getpid()}"


def _run_remotely(task: Callable[[Item], Output], item: Item, caller: str) -> Report[Output]:
    # One at a time in a process: compiled pytensor functions, its settings and warning filters are not thread-safe.
    with _REMOTE, single_threaded_blas():
        return Report(task(item)) if caller == _this_process() else report(task, item)
