import contextlib
import gc
import itertools
import signal
import sys
import threading
import time
import weakref
from types import SimpleNamespace

import numpy as np
import pytest
import threadpoolctl

from fusedprox._runtime import _threads
from fusedprox._runtime._interruptible import interruptible
from fusedprox._runtime._threads import run_ranges, run_workers, thread_count

MUCH_WORK = 1e12
LARGE = np.broadcast_to(0.0, (1000, 1000))


@pytest.fixture
def eight_cores(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda pid: range(8), raising=False)
    monkeypatch.setattr("fusedprox._runtime._limits.cpu_quota", lambda: np.inf)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)


def test_default_is_the_cores_allowed(eight_cores):
    assert thread_count(None, 100, MUCH_WORK) == 8
    assert thread_count(None, 3, MUCH_WORK) == 3
    assert thread_count(12, 100, MUCH_WORK) == 12


def test_small_work_stays_serial(eight_cores):
    assert thread_count(None, 100, 1e5) == thread_count(4, 100, 1e5) == 1


@pytest.mark.parametrize(
    ("value", "expected"), [("3", 3), ("2,1", 2), ("64", 8), ("0", 8), ("many", 8)]
)
def test_omp_num_threads_caps_the_default(eight_cores, monkeypatch, value, expected):
    monkeypatch.setenv("OMP_NUM_THREADS", value)
    assert thread_count(None, 100, MUCH_WORK) == expected


def test_a_cpu_quota_caps_the_default(eight_cores, monkeypatch):
    monkeypatch.setattr("fusedprox._runtime._limits.cpu_quota", lambda: 3)
    assert thread_count(None, 100, MUCH_WORK) == 3


def test_threadpoolctl_caps_the_default(eight_cores):
    with threadpoolctl.threadpool_limits(1):
        assert thread_count(None, 100, MUCH_WORK) == 1
        with threadpoolctl.threadpool_limits(3, user_api="fusedprox"):
            assert thread_count(None, 100, MUCH_WORK) == 3
        assert thread_count(None, 100, MUCH_WORK) == 1
    with threadpoolctl.threadpool_limits(1, user_api="blas"):
        assert thread_count(None, 100, MUCH_WORK) == 8


def tasks_done(n_tasks, n_threads):
    done = []
    run_ranges(
        lambda start, stop, _: done.extend(range(start, stop)), n_tasks, n_threads
    )
    return sorted(done)


@pytest.mark.parametrize("n_threads", [1, 3, 7])
def test_each_task_is_done_once(n_threads):
    assert tasks_done(7, n_threads) == list(range(7))


def test_work_goes_on_where_threads_are_refused(monkeypatch):
    def refuse(*arguments):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(_threads._thread, "start_new_thread", refuse)
    assert tasks_done(7, 3) == list(range(7))


def test_an_error_is_raised_once_all_workers_have_returned():
    begun, returned = threading.Barrier(3), []

    def worker(index, interrupt):
        begun.wait()
        if index == 1:
            raise KeyError(index)
        time.sleep(0.01)
        returned.append(index)

    with pytest.raises(KeyError):
        run_workers(worker, 3)
    assert sorted(returned) == [0, 2]


def test_no_worker_outlives_a_call_wherever_ctrl_c_lands():
    ended, late = set(), []

    def run_with_ctrl_c_at(step):
        steps = itertools.count()

        def worker(index, interrupt):
            time.sleep(0.002 * index)
            if step in ended:
                late.append(step)

        def trace(frame, event, argument):
            # Elsewhere, as in a collector's callback, the error might be swallowed.
            if frame.f_code.co_filename not in (_threads.__file__, threading.__file__):
                return None
            if event == "line" and next(steps) == step:
                raise KeyboardInterrupt
            return trace

        earlier = sys.gettrace()
        try:
            sys.settrace(trace)
            run_workers(worker, 3)
        finally:
            sys.settrace(earlier)
            ended.add(step)

    for step in itertools.count():
        with contextlib.suppress(KeyboardInterrupt):
            run_with_ctrl_c_at(step)
            break
    time.sleep(0.02)
    assert step > 20
    assert late == []


@pytest.mark.parametrize(
    "run",
    [
        lambda work: run_workers(lambda index, interrupt: work(), 2),
        lambda work: interruptible(lambda _: work())(LARGE),
    ],
    ids=["workers", "dense"],
)
def test_a_failed_call_frees_its_workspace_without_a_collection(run):
    workspaces = []

    def work():
        workspace = np.empty(10)
        workspaces.append(weakref.ref(workspace))
        raise MemoryError

    gc.disable()
    try:
        with contextlib.suppress(MemoryError):
            run(work)
        # A thread may still be leaving its last frame.
        deadline = time.monotonic() + 10
        while any(w() is not None for w in workspaces) and time.monotonic() < deadline:
            time.sleep(0.001)
        assert workspaces
        assert all(workspace() is None for workspace in workspaces)
    finally:
        gc.enable()


@pytest.mark.parametrize(
    "holder", [LARGE, (1, LARGE), SimpleNamespace(parts=(LARGE,))], ids=type
)
def test_ctrl_c_does_not_wait_for_work_on_a_large_array(holder, ctrl_c_raises):
    released, ended = threading.Event(), threading.Event()

    @interruptible
    def work(_):
        signal.raise_signal(signal.SIGINT)
        released.wait(60)
        ended.set()

    try:
        with pytest.raises(KeyboardInterrupt):
            work(holder)
        assert not ended.is_set()
    finally:
        released.set()
    assert ended.wait(60)


def test_work_on_small_arrays_stays_in_the_calling_thread():
    thread_of = interruptible(lambda _: threading.current_thread())
    assert thread_of(LARGE[:100]) is threading.current_thread()
