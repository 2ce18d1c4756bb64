"""How many threads a call uses, and how it runs nogil kernels on them.

Threads are started for each call. A cached pool, like OpenMP's, hangs after a fork.
"""

import _thread
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar
from weakref import WeakSet

from fusedprox._data._validation import as_count
from fusedprox._kernels.core.interrupt import Interrupt

# Starting and joining a thread costs a few tenths of a millisecond, so each thread
# must have several times that to do.
_NANOSECONDS_A_THREAD = 1e6
# Below this order an eigendecomposition takes about a tenth of a second at most.
_LARGE_ORDER = 600

# The threads of dense work that Ctrl-C has left behind.
_abandoned: WeakSet[threading.Thread] = WeakSet()

Result = TypeVar("Result")


def available_threads() -> int:
    """Return the cores that the process may use, capped by OMP_NUM_THREADS."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    # The variable may list one count for each level of nesting.
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if limit.isdecimal() and int(limit) > 0:
        return min(cores, int(limit))
    return cores


def thread_count(n_threads: int | None, n_tasks: int, nanoseconds: float) -> int:
    """Check `n_threads`, and return the threads that repay their start.

    The work comes in `n_tasks` independent pieces, and would take one thread roughly
    `nanoseconds` in all.
    """
    if n_threads is not None:
        n_threads = as_count(n_threads, "n_threads", minimum=1)
    useful = min(n_tasks, int(nanoseconds / _NANOSECONDS_A_THREAD))
    if useful <= 1:
        return 1
    return min(useful, n_threads or available_threads())


def run_workers(worker: Callable[[int, Interrupt], object], n_workers: int) -> None:
    """Run ``worker(index, interrupt)`` for each index, one in the calling thread.

    The first exception, Ctrl-C included, stops the other workers through `interrupt`
    and is raised once all have returned, so they may use the caller's C stack. A worker
    must not wait for one that has not begun: where a thread is refused or late, the
    calling thread runs its worker too.
    """
    interrupt = Interrupt()
    if n_workers == 1:
        worker(0, interrupt)
        return
    errors: list[BaseException] = []
    # Ctrl-C may land between any two steps of the calling thread, and `threading` can
    # lose track of a thread then. So each step here is atomic, and may be repeated.
    taken: dict[int, _thread.LockType | None] = {}
    returned: set[int] = set()

    def work_in_a_thread(index: int, running: _thread.LockType) -> None:
        if taken.setdefault(index, running) is not running:
            return
        try:
            worker(index, interrupt)
        except BaseException as error:
            errors.append(error)
            interrupt.stop()
        finally:
            returned.add(index)
            running.release()

    def start_threads() -> None:
        for index in range(1, n_workers):
            running = _thread.allocate_lock()
            running.acquire()
            with suppress(RuntimeError):
                _thread.start_new_thread(work_in_a_thread, (index, running))

    while True:
        try:
            if not errors:
                start_threads()
            for index in range(n_workers):
                if (running := taken.setdefault(index, None)) is None:
                    if not errors:
                        worker(index, interrupt)
                elif index not in returned:
                    running.acquire()
            break
        except BaseException as error:
            errors.append(error)
            interrupt.stop()
    _raise_first(errors)


def _raise_first(errors: list[BaseException]) -> None:
    # An error's traceback leads back to the list. Left full, the list would keep the
    # call's whole workspace until the next garbage collection.
    try:
        if errors:
            raise errors[0]
    finally:
        errors.clear()


def run_ranges(
    kernel: Callable[..., object], n_tasks: int, n_threads: int, *arguments: Any
) -> None:
    """Share tasks 0..n_tasks evenly: ``kernel(*arguments, start, stop, interrupt)``."""
    if n_threads == 1:
        kernel(*arguments, 0, n_tasks, Interrupt())
        return

    def worker(index: int, interrupt: Interrupt) -> None:
        start = n_tasks * index // n_threads
        stop = n_tasks * (index + 1) // n_threads
        kernel(*arguments, start, stop, interrupt)

    run_workers(worker, n_threads)


def _await_abandoned() -> None:
    # OpenBLAS stops its threads before a fork, and a call in progress would never end.
    for thread in list(_abandoned):
        if thread.is_alive():
            thread.join()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_await_abandoned)


def run_dense(work: Callable[[Interrupt], Result], order: int) -> Result:
    """Return ``work(interrupt)``, for work on matrices of the given order.

    LAPACK cannot be interrupted, so large work runs in a thread while the caller waits.
    On Ctrl-C the caller leaves at once, and the thread ends after its present LAPACK
    call. So `work` must write only to arrays of its own.
    """
    interrupt = Interrupt()
    if order < _LARGE_ORDER:
        return work(interrupt)
    results: list[Result] = []
    errors: list[BaseException] = []
    # A bare lock: Ctrl-C within an Event's wait can leave it impossible to set.
    running = threading.Lock()
    running.acquire()
    awaited = True

    def guarded() -> None:
        try:
            results.append(work(interrupt))
        except BaseException as error:
            if awaited:
                errors.append(error)
        running.release()

    thread = threading.Thread(target=guarded)
    try:
        try:
            thread.start()
        except RuntimeError:
            return work(interrupt)
        # Windows delivers Ctrl-C only between waits.
        while not running.acquire(timeout=0.1):
            pass
    except BaseException:
        awaited = False
        interrupt.stop()
        _abandoned.add(thread)
        raise
    _raise_first(errors)
    return results[0]
