"""This machine's cores and memory, and the settings under which numerical work runs on it."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from pathlib import Path

from threadpoolctl import ThreadpoolController

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


@cache
def cores() -> int:
    """Those that this process may use, also inside a container."""
    import loky

    return loky.cpu_count()


def memory() -> int:
    """The most bytes that this process could hold."""
    import psutil

    total = psutil.virtual_memory().total
    if sys.platform == "linux":
        limit = psutil.Process().rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            return min(total, limit - psutil.Process().memory_info().vms)
    return total


def free_memory() -> int:
    """The bytes that further processes could take, also inside a container or a hosted notebook."""
    import psutil

    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):  # no control group, or its limit is "max"
        free = min(free, int(CONTAINER_LIMIT.read_text()) - psutil.Process().memory_info().rss)
    return max(free, 0)


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy's BLAS must be loaded to be found)

    return ThreadpoolController()


def single_threaded_blas() -> AbstractContextManager[object]:
    """Threaded BLAS is slower on our small products, and its rounding depends on the thread count."""
    return _controller().limit(limits=1, user_api="blas")


@contextmanager
def keeping_freed_memory() -> Iterator[None]:
    """glibc would hand each draw's arrays back to the system, and fault them in again for the next."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt:
        mallopt(M_MMAP_THRESHOLD, 2**25)
        mallopt(M_TRIM_THRESHOLD, 2**29)
    try:
        yield
    finally:
        if mallopt:
            mallopt(M_TRIM_THRESHOLD, 2**26)  # with the above, where glibc's own adaptation ends
