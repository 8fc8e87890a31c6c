"""Workers of both kinds, on tasks that need no model."""

import importlib
import json
import os
import signal
import sys
import threading
import time
import warnings

import numpy as np
import psutil
import pytest

import bayesdecomp as bd
from bayesdecomp.runtime import machine, parallel, sharing, workers
from bayesdecomp.runtime.parallel import Runner
from tests.runtime.helping import LONG, ROOT, eventually, preamble, run, start

TWO = Runner(workers=2)
PATHS = ["fresh", "fork"] if sys.platform == "linux" else ["fresh"]
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs process groups and terminals")


def test_a_closure_gets_its_arrays_as_they_were(helped):
    arrays = [np.arange(6.0), np.asfortranarray(np.eye(3)), np.zeros(0), np.broadcast_to(np.ones(2), 2)]

    def task(item):
        return [(item * array.sum(), array.flags.writeable, array.flags.f_contiguous) for array in arrays]

    assert Runner(workers=3).map(task, range(9), "") == list(map(task, range(9)))
    assert sorted(helped) == list(range(1, 9))


def test_a_worker_is_reused_and_gets_a_task_once(fresh):
    class Counted:
        def __reduce__(self):
            return time.time_ns, ()  # each copy differs

    copy = Counted()
    first, second = (TWO.map(lambda item: item and (os.getpid(), copy), range(5), "")[1:] for _ in range(2))
    assert len(set(first)) == len(set(second)) == 1
    assert first[0][0] == second[0][0] != os.getpid()


def test_small_jobs_start_no_interpreter_until_they_add_up(monkeypatch, tmp_path):
    sharing.dismiss()
    started = tmp_path / "started"
    monkeypatch.setattr(workers, "can_fork", lambda: False)
    monkeypatch.setattr(sharing, "Worker", lambda: started.touch() or 1 / 0)
    monkeypatch.setattr(sharing, "COLD_SECONDS", LONG)
    for _ in range(2):
        assert TWO.map(lambda item: time.sleep(0.05) or item, range(4), "") == [0, 1, 2, 3]
    assert not started.exists()
    monkeypatch.setattr(sharing, "PATIENCE", 0.1 / LONG)
    assert TWO.map(lambda _: eventually(started.exists), range(4), "") == [True] * 4


def test_by_default_no_interpreter_gets_a_copy_that_memory_is_short_for(monkeypatch, tmp_path):
    called, data = [], np.zeros(10**6)
    monkeypatch.setattr(workers, "can_fork", lambda: False)
    monkeypatch.setattr(parallel, "cores", lambda: 4)
    monkeypatch.setattr(sharing.Job, "_thread", lambda *_: called.append(1) or threading.Thread())
    monkeypatch.setattr(machine, "CONTAINER_LIMIT", limit := tmp_path / "memory.max")

    def helpers(runner, room):
        called.clear()
        limit.write_text("max" if room is None else str(psutil.Process().memory_info().rss + room))
        assert runner.map(lambda item: item + data[0], range(5), "") == [0, 1, 2, 3, 4]
        return len(called)

    assert [helpers(Runner(), room) for room in (None, 9 * data.nbytes // 2, data.nbytes, -(10**6))] == [3, 1, 0, 0]
    assert helpers(TWO, 0) == 1


def test_an_interpreter_can_start_and_import_before_its_first_task(fresh):
    sharing.dismiss()
    Runner(workers=1).anticipate("wave")
    assert not sharing._seats
    TWO.anticipate("wave", "no_such_module")
    early = sharing._seats[0].worker.process.pid
    assert TWO.map(lambda item: item and (os.getpid(), "wave" in sys.modules), range(2), "")[1] == (early, True)


def test_a_long_first_item_brings_a_worker_in(monkeypatch, tmp_path):
    monkeypatch.setattr(workers, "can_fork", lambda: False)
    monkeypatch.setattr(sharing.Parcel, "has_users_code", False)
    monkeypatch.setattr(sharing, "COLD_SECONDS", 0.2)

    def task(item):
        (tmp_path / str(item)).touch()
        return eventually((tmp_path / "1").exists) and os.getpid()

    here, there = TWO.map(task, range(2), "")
    assert here == os.getpid() != there


def test_a_task_that_cannot_travel_runs_here(fresh):
    class Homesick:
        def __reduce__(self):
            return int, ("cannot be loaded",)

    for luggage in (threading.Lock(), Homesick()):
        assert TWO.map(lambda item, held=luggage: item + bool(held), range(4), "") == [1, 2, 3, 4]
    assert not fresh


def test_a_users_module_that_changed_since_its_import_is_not_trusted_to_workers(fresh, tmp_path, monkeypatch):
    sharing.dismiss()  # those that live do not have its folder on their path
    (tmp_path / "my_poverty_line.py").write_text("LINE = 1\ndef gap(income):\n    return LINE - income\n")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("my_poverty_line")
    assert TWO.map(module.gap, range(3), "") == [1, 0, -1] and fresh == [1, 2]
    module.LINE = 5
    assert TWO.map(module.gap, range(3), "") == [5, 4, 3] and fresh == [1, 2]


def test_warnings_and_printing_reach_the_user_and_obey_filters(helped, capsys):
    def task(item):
        print("item", item)
        if item:
            warnings.warn(f"about {item}", bd.AnalysisWarning, stacklevel=1)
        return float(np.log(np.float64(item != 2)))

    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "about 3")
        warnings.filterwarnings("ignore", ".*fork")  # forced here, though earlier tests may have started JAX
        filters = list(warnings.filters)
        TWO.map(task, range(4), "")
        assert warnings.filters == filters
    told = [(str(one.message)[:14], one.category) for one in seen]
    expected = [("about 1", bd.AnalysisWarning), ("about 2", bd.AnalysisWarning), ("divide by zero", RuntimeWarning)]
    assert told == expected and helped == [1, 2, 3]
    assert capsys.readouterr().out == "item 0\nitem 1\nitem 2\nitem 3\n"
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        TWO.map(task, range(4), "")
    with warnings.catch_warnings(), pytest.raises(bd.AnalysisWarning, match="about 1"):
        warnings.simplefilter("error")
        TWO.map(task, range(4), "")


def test_the_first_error_is_raised_with_its_own_traceback(helped):
    def task(item):
        if item >= 2:
            raise bd.DataError(f"item {item}")

    with pytest.raises(bd.DataError, match="item 2") as caught:
        Runner(workers=3).map(task, range(6), "")
    assert caught.traceback[-1].name == "task" and helped == [1]


def test_a_lost_worker_loses_nothing(helped):
    parent = os.getpid()

    def task(item):
        if item == 2 and os.getpid() != parent:
            os._exit(1)
        return item

    assert TWO.map(task, range(5), "") == [0, 1, 2, 3, 4] and helped == [1]
    assert TWO.map(task, range(2), "") == [0, 1] and helped == [1, 1]


def test_a_job_inside_a_job_stays_in_its_process(helped):
    def task(_):
        return Runner(workers=2).map(lambda _: os.getpid(), range(3), "") == [os.getpid()] * 3

    assert TWO.map(task, range(3), "") == [True] * 3 and helped == [1, 2]


@pytest.mark.parametrize("options", [{"workers": 0}, {"progress": "no"}, {"workers": "2"}, {"client": "localhost"}])
def test_bad_arguments_are_refused_at_once(options):
    with pytest.raises(bd.SpecificationError, match=next(iter(options))):
        Runner(**options)


ENDLESS = """
def task(item):
    if item:
        os.write(1, f"{os.getpid()}\\n".encode())
        time.sleep(1000)
try:
    Runner(workers=2).map(task, range(3), "")
except KeyboardInterrupt:
    print("stopped", flush=True)
    input()
    print(Runner(workers=2).map(abs, [-1, -2], ""), helped)
"""


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@posix
@pytest.mark.parametrize("path", PATHS)
def test_ctrl_c_ends_a_busy_worker_and_the_next_job_runs(path, tmp_path):
    with start(preamble(path) + ENDLESS, tmp_path) as child:
        try:
            worker = psutil.Process(int(child.stdout.readline()))
            os.killpg(child.pid, signal.SIGINT)
            assert child.stdout.readline() == "stopped\n" and worker.pid != child.pid and has_ended(worker)
            assert child.communicate("\n", timeout=LONG) == ("[1, 2] [1]\n", "")
        finally:
            child.kill()


@pytest.mark.parametrize("path", PATHS)
def test_no_process_outlives_a_killed_parent(path, tmp_path):
    with start(preamble(path) + ENDLESS, tmp_path) as child:
        child.stdout.readline()
        family = psutil.Process(child.pid).children(recursive=True)
        child.kill()
    assert family and eventually(lambda: all(map(has_ended, family)))


CHATTY = """
def task(item):
    print("a debugging line")
    warnings.warn("a caveat")
for _ in range(12):
    Runner(progress=True, workers=3).map(task, range(5), "Counting")
print("helped", len(helped))
"""


@posix
@pytest.mark.parametrize("path", PATHS)
def test_workers_can_print_under_the_progress_bar(path, tmp_path):
    import select

    screen, terminal = os.openpty()
    text = b""
    with start(preamble(path) + CHATTY, tmp_path, stdout=terminal, stderr=terminal) as child:
        try:
            while b"helped" not in text.rpartition(b"\n")[0] and b"Traceback" not in text:
                assert select.select([screen], [], [], LONG)[0]
                text += os.read(screen, 65536)
        finally:
            child.kill()
            os.close(screen), os.close(terminal)
    assert b"Counting" in text and b"helped 48" in text and b"a caveat" in text
    assert text.count(b"a debugging line") == 60


WHICH = """
import functools, operator, threading
kinds, Worker = [], sharing.Worker
sharing.Worker = lambda task=None: kinds.append("fork" if task else "fresh") or Worker(task)
ours, runner = functools.partial(operator.mul, 2), Runner(workers=2)
runner.map(ours, range(3), ""), runner.map(ours, range(3), "")
runner.map(lambda item: item, range(3), "")
sharing.dismiss()
threading.Thread(target=time.sleep, args=(1000,), daemon=True).start()
runner.map(ours, range(3), "")
print(*kinds)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_no_fork_runs_a_users_code_or_starts_beside_a_thread(tmp_path):
    assert run(preamble(None) + WHICH, tmp_path) == ("fork fork fresh fresh\n", "")


def test_in_a_notebook(tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    kernel = tmp_path / "kernels" / "this"
    kernel.mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (kernel / "kernel.json").write_text(json.dumps({"argv": command, "display_name": "", "language": "python"}))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    book = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code) for code in (preamble(None), CHATTY)])
    nbclient.execute(book, cwd=tmp_path, kernel_name="this", timeout=LONG)
    text = "".join(output.get("text", "") for output in book.cells[1].outputs)
    assert "helped 48" in text and "a caveat" in text and text.count("a debugging line") == 60
