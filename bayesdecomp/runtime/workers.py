"""A worker process, from both ends of its pipe.

A fresh interpreter, started by loky, is safe on every system and needs no main guard. A fork starts at once and
shares the data, but is safe only where `can_fork` says so.
"""

import gc
import multiprocessing
import os
import pickle
import queue
import signal
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import cloudpickle

from bayesdecomp.runtime.machine import keeping_freed_memory, single_threaded_blas
from bayesdecomp.runtime.parcels import Parcel, Report, digest, report

IDLE_SECONDS = 600  # after which a worker leaves, and frees its memory

Task = Callable[[Any], Any]


def can_fork() -> bool:
    """A fork inherits the locks that other threads hold, such as a notebook's, and would wait for them for ever."""
    # Python lists a dummy for each foreign thread that it has met, even after the thread has ended.
    threads = [thread for thread in threading.enumerate() if type(thread).__name__ != "_DummyThread"]
    # JAX's threads are not Python's, and do not prepare for a fork.
    return sys.platform == "linux" and threads == [threading.current_thread()] and "jax" not in sys.modules


def can_start() -> bool:
    """Where Python is part of another program, `sys.executable` would start that program."""
    return Path(sys.executable or "").name.lower().startswith("python") and not getattr(sys, "frozen", False)


class WorkerError(Exception):
    """The worker lives, but could not do what was asked."""


class Worker:
    """A fork that inherits a task, or else a fresh interpreter that imports `modules` and can `load` tasks in turn."""

    def __init__(self, inherited: Task | None = None, modules: Sequence[str] = ()) -> None:
        from loky.backend import get_context

        self.pipe, theirs = multiprocessing.Pipe()
        self.kinds: set[type] = set()  # of the tasks whose code it has loaded
        with theirs:
            if inherited is None:
                self.process = get_context("loky").Process(target=serve, args=(theirs, None, modules), daemon=True)
                self.process.start()
                return
            arguments = theirs, inherited, self.pipe
            self.process = multiprocessing.get_context("fork").Process(target=_serve_fork, args=arguments, daemon=True)
            with warnings.catch_warnings():
                # It counts the idle threads of BLAS and Arrow, which prepare for a fork themselves.
                warnings.filterwarnings("ignore", ".*multi-threaded, use of fork", DeprecationWarning)
                self.process.start()

    def load(self, parcel: Parcel) -> None:
        self.pipe.send_bytes(pickle.dumps(("load", len(parcel.buffers))))
        self.pipe.send_bytes(parcel.stream.getvalue())
        for buffer in parcel.buffers:
            self.pipe.send_bytes(buffer.raw())
        self._answer()

    def ask(self, order: str, argument: object = None) -> Any:
        self.pipe.send_bytes(cloudpickle.dumps((order, argument)))
        return self._answer()

    def _answer(self) -> Any:
        succeeded, answer = pickle.loads(self.pipe.recv_bytes())
        if not succeeded:
            raise WorkerError(answer)
        return answer

    def kill(self) -> None:
        import psutil

        if self.process.is_alive():
            with suppress(psutil.NoSuchProcess):
                psutil.Process(self.process.pid).kill()  # loky's processes offer only a signal that can be caught
        self.process.join()


def _serve_fork(pipe: Connection, task: Task, parents_end: Connection) -> None:
    parents_end.close()
    serve(pipe, task)


def serve(pipe: Connection, task: Task | None = None, modules: Sequence[str] = ()) -> None:
    """A worker's life."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    warnings.simplefilter("ignore")  # the parent has seen those of imports; a task's own are reported
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(pipe, inbox), daemon=True).start()
    with suppress(Exception):  # a task that needs them meets the same error, and reports it
        for name in modules:
            import_module(name)
    gc.freeze()  # a collection would walk every module, and in a fork copy the parent's whole heap
    while True:
        try:
            message = inbox.get(timeout=IDLE_SECONDS if task is None else None)
        except queue.Empty:
            os._exit(0)
        try:
            order, argument = pickle.loads(message)
            answer: object = None
            if order == "load":
                task = _unpack(deque(inbox.get() for _ in range(1 + argument)))
            elif order == "forget" or task is None:
                task = None
                gc.collect()
            else:
                made = _run(task, *argument)
                answer = digest(made.output) if order == "digest" else made
            reply = cloudpickle.dumps((True, answer))
        except BaseException as error:
            reply = pickle.dumps((False, repr(error)))
        try:
            pipe.send_bytes(reply)
        except OSError:
            os._exit(0)


def _unpack(parts: deque[bytes]) -> Task:
    # As bytes, the arrays would be read-only, and Numba would compile for them anew.
    return pickle.loads(parts.popleft(), buffers=[bytearray(parts.popleft()) for _ in range(len(parts))])


def _run(task: Task, item: object, floating_point: dict[str, Any]) -> Report[object]:
    import numpy as np

    with single_threaded_blas(), keeping_freed_memory(), np.errstate(**floating_point):
        return report(task, item)


def _listen(pipe: Connection, inbox: "queue.SimpleQueue[bytes]") -> None:
    """The pipe closes however the parent ends, so no worker outlives it, even in the middle of a task."""
    try:
        while True:
            inbox.put(pipe.recv_bytes())
    finally:
        os._exit(0)
