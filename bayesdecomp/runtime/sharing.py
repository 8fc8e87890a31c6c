"""Share a list of items between this process and its workers.

This process begins at once, and never waits for a worker to start. Whatever a worker cannot do, because it died,
could not load the task or met an error, is done here: so errors are raised with their own traceback.
"""

import logging
import os
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Generic

import numpy as np

from bayesdecomp.runtime import machine, workers
from bayesdecomp.runtime.parcels import Item, Output, Parcel, Report, digest
from bayesdecomp.runtime.workers import Worker, WorkerError

# Work that must be left, in seconds, to call on a worker that has yet to start, or one that has run such a task before.
# One that starts too late for a fit is then ready for its decomposition, which has half the price.
COLD_SECONDS, WARM_SECONDS = 1.5, 0.1
PATIENCE = 8  # small jobs get a worker once they have together taken this many times COLD_SECONDS
# What interpreters' copies of the data may fill of the free memory, by default. Their work takes half as much again.
SHARE_FOR_COPIES = 1 / 3

log = logging.getLogger("bayesdecomp")


@dataclass
class _Seat:
    """A place for a fresh interpreter, which stays from one job to the next."""

    worker: Worker | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)
    missed: Counter[type] = field(default_factory=Counter)  # milliseconds of each kind of job done without it

    def living(self) -> Worker | None:
        worker = self.worker
        return worker if worker and worker.process.is_alive() else None

    def price(self, kind: type) -> float:
        worker = self.living()
        is_due = (worker and kind in worker.kinds) or self.missed[kind] > 1000 * PATIENCE * COLD_SECONDS
        return WARM_SECONDS if is_due else COLD_SECONDS / 2 if worker else COLD_SECONDS


_seats: list[_Seat] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_seats.clear)  # they are the parent's


def dismiss() -> None:
    """End the workers that wait for another job."""
    while _seats:
        if worker := _seats.pop().living():
            worker.kill()


def start_early(count: int, modules: Sequence[str]) -> None:
    """Have so many interpreters import these modules now, unless forks will serve."""
    if workers.can_fork() or not workers.can_start():
        return
    for seat in _first_seats(count):
        if seat.lock.acquire(blocking=False):
            try:
                seat.worker = seat.living() or Worker(modules=modules)
            except Exception as error:
                log.info("A worker could not be started: %r", error)
            finally:
                seat.lock.release()


def _first_seats(count: int) -> list[_Seat]:
    _seats.extend(_Seat() for _ in range(count - len(_seats)))
    return _seats[:count]


class Job(Generic[Item, Output]):
    """One thread for each worker hands it items, while the calling thread does items itself."""

    def __init__(self, task: Callable[[Item], Output], items: Sequence[Item]) -> None:
        self.task, self.items, self.floating_point = task, items, np.geterr()
        self.own, self.unclaimed = deque([0]), deque(range(1, len(items)))
        self.done: dict[int, Report[Output] | Exception] = {}
        self.changed = threading.Condition()
        self.engaged: list[Worker] = []
        self.began, self.seconds, self.is_over = time.perf_counter(), list[float](), False

    def outputs(self, helpers: int, *, sparing_memory: bool) -> Generator[Output, None, None]:
        """In order, with the help of up to so many workers."""
        forks: list[threading.Thread] = []
        is_complete = False
        try:
            self._call_helpers(helpers, forks, sparing_memory)
            for position in range(len(self.items)):
                while position not in self.done:
                    self.take_turn(position)
                if isinstance(outcome := self.done[position], Exception):
                    raise outcome
                yield outcome.deliver()
            is_complete = True
        finally:
            with self.changed:
                self.is_over = True
                self.changed.notify_all()
                doomed = list(self.engaged) if forks or not is_complete else []
            for worker in doomed:
                worker.kill()
            for thread in forks:
                if thread.is_alive():
                    thread.join()

    def take_turn(self, wanted: int) -> None:
        """Do an item here, or if none is left wait a while for the wanted one."""
        with self.changed:
            if not (source := self.own or self.unclaimed):
                self.changed.wait_for(lambda: wanted in self.done or self.own, 0.1)  # on Windows, Ctrl-C ends no wait
                return
            position = source.popleft()
        start = time.perf_counter()
        try:
            self._finish(position, Report(self.task(self.items[position])))
        except Exception as error:
            # It waits for earlier items, so that the error is the one that a single process would meet.
            self._finish(position, error)
        self.seconds.append(time.perf_counter() - start)

    def _finish(self, position: int, outcome: Report[Output] | Exception) -> None:
        with self.changed:
            self.done[position] = outcome
            if isinstance(outcome, Exception):
                self.unclaimed.clear()
            self.changed.notify_all()

    def _call_helpers(self, count: int, forks: list[threading.Thread], sparing_memory: bool) -> None:
        try:
            parcel = Parcel(self.task)  # now, since running the task may change it
        except Exception as error:
            log.info("The work stays in this process, since it cannot be pickled: %r", error)
            return
        # A user's code may rely on a library's threads, which a fork does not have.
        if workers.can_fork() and not parcel.has_users_code:
            with suppress(OSError):  # no memory for another
                for _ in range(count):
                    self.engaged.append(worker := Worker(self.task))
                    forks.append(self._thread(self._drive_fork, worker))
            for thread in forks:
                thread.start()
        elif workers.can_start():
            if sparing_memory and (room := int(SHARE_FOR_COPIES * machine.free_memory() / parcel.size)) < count:
                log.info("There is memory for %d of %d workers, since each needs a copy of the data.", room, count)
                count = room
            for rank, seat in enumerate(_first_seats(count), 1):
                self._thread(self._drive_seat, seat, rank, parcel).start()

    def _thread(self, target: Callable[..., None], *arguments: object) -> threading.Thread:
        return threading.Thread(target=target, args=arguments, name=f"bayesdecomp {id(self)}", daemon=True)

    def _drive_fork(self, worker: Worker) -> None:
        with worker.pipe:
            try:
                self._feed(worker)
            except Exception as error:
                log.info("A worker left its work to this process: %r", error)

    def _drive_seat(self, seat: _Seat, rank: int, parcel: Parcel) -> None:
        kind = type(self.task)
        if not self._wait_until_left(rank * seat.price(kind)):
            seat.missed[kind] += round(1000 * sum(self.seconds))
            return
        with seat.lock:  # an earlier job's thread may still be waiting for the worker to start
            try:
                with self.changed:
                    if self.is_over:
                        return
                    seat.worker = worker = seat.living() or Worker()
                    self.engaged.append(worker)
                del seat.missed[kind]
                try:
                    worker.load(parcel)
                    if not parcel.has_users_code or self._agrees(worker):
                        worker.kinds.add(kind)
                        self._feed(worker)
                except WorkerError as error:
                    log.info("A worker left its work to this process: %s", error)
                worker.ask("forget")
            except Exception as error:
                log.info("A worker was lost: %r", error)
                if seat.worker:
                    seat.worker.kill()

    def _wait_until_left(self, seconds: float) -> bool:
        """Wait until the unclaimed items are seen to need so long here. False if they never are."""
        with self.changed:
            while not self.is_over:
                running = time.perf_counter() - self.began - sum(self.seconds)
                pace = (sum(self.seconds) + running) / (len(self.seconds) + 1)
                if self.unclaimed and len(self.unclaimed) * max(pace, min(self.seconds, default=0)) >= seconds:
                    return True
                self.changed.wait(0.02)
        return False

    def _agrees(self, worker: Worker) -> bool:
        """Whether it gets our result for the first item.

        It imports a user's module anew, so would miss a setting changed since, or read a file edited since.
        """
        if self.is_over:
            return False
        theirs = worker.ask("digest", (self.items[0], self.floating_point))
        with self.changed:
            self.changed.wait_for(lambda: 0 in self.done or self.is_over)
        if isinstance(ours := self.done.get(0), Report) and digest(ours.output) != theirs:
            raise WorkerError("its result differs")
        return isinstance(ours, Report)

    def _feed(self, worker: Worker) -> None:
        while True:
            with self.changed:
                if self.is_over or not self.unclaimed:
                    return
                position = self.unclaimed.popleft()
            try:
                self._finish(position, worker.ask("run", (self.items[position], self.floating_point)))
            except BaseException:
                with self.changed:
                    self.own.append(position)
                    self.changed.notify_all()
                raise
