"""Run independent tasks on threads or on a Dask cluster, with a progress bar."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import Progress
from threadpoolctl import ThreadpoolController

from bayesdecomp.errors import whole_number

Item = TypeVar("Item")
Output = TypeVar("Output")

# Each thread holds one draw's arrays, and beyond a few the interpreter lock is the limit.
DEFAULT_THREADS = 4


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy's BLAS must be loaded to be found)

    return ThreadpoolController()


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Threaded BLAS is slower on our small products, and its rounding depends on the thread count."""
    return _controller().limit(limits=1, user_api="blas")


@dataclass(frozen=True)
class Runner:
    """Where tasks run. A task's result must depend on its item alone."""

    progress: bool = False
    workers: int | None = None
    client: Any = None

    def map(self, task: Callable[[Item], Output], items: Sequence[Item], description: str) -> list[Output]:
        """`task(item)` for each item, in order. On a cluster the task, with its data, is sent once."""
        run = self._on_threads if self.client is None else self._on_cluster
        outputs = []
        bar = Progress(console=Console(stderr=True), transient=True, disable=not self.progress)
        with single_threaded_blas(), closing(run(task, items)) as results:  # type: ignore[type-var]
            try:
                if self.progress:
                    bar.start()
                line = bar.add_task(description, total=len(items))
                for output in results:
                    outputs.append(output)
                    bar.advance(line)
            finally:
                if self.progress:
                    bar.stop()
        return outputs

    def _on_threads(self, task: Callable[[Item], Output], items: Sequence[Item]) -> Iterator[Output]:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        workers = min(cores, DEFAULT_THREADS) if self.workers is None else self.workers
        if whole_number("workers", workers, 1) == 1:
            yield from map(task, items)
            return
        pool = ThreadPoolExecutor(workers)
        try:
            yield from pool.map(task, items)
        finally:
            pool.shutdown(cancel_futures=True)

    def _on_cluster(self, task: Callable[[Item], Output], items: Sequence[Item]) -> Iterator[Output]:
        import cloudpickle

        # Submitted rather than scattered: the scheduler keeps the bytes, so a lost worker loses nothing.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            shared = self.client.submit(cloudpickle.loads, cloudpickle.dumps(task), pure=False)
            futures = [self.client.submit(_run_remotely, shared, item, pure=False) for item in items]
        try:
            for future in futures:
                yield future.result()
        finally:
            self.client.cancel([*futures, shared])


def _run_remotely(task: Callable[[Item], Output], item: Item) -> Output:
    with single_threaded_blas():
        return task(item)
