"""How many threads a call uses, and how it runs nogil kernels on them.

Threads are started for each call. A cached pool, like OpenMP's, hangs after a fork.
"""

import _thread
import numbers
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._runtime._limits import available_threads

# Starting and joining a thread costs a few tenths of a millisecond, so each thread
# must have several times that to do.
_NANOSECONDS_A_THREAD = 1e6


def check_thread_count(n_threads: int | None) -> None:
    """Refuse an `n_threads` that is neither None nor a positive integer."""
    if n_threads is not None:
        if isinstance(n_threads, bool) or not isinstance(n_threads, numbers.Integral):
            raise TypeError(f"n_threads must be an integer, got {n_threads!r}")
        if n_threads < 1:
            raise ValueError(f"n_threads must be at least 1, got {n_threads}")


def thread_count(n_threads: int | None, n_tasks: int, nanoseconds: float) -> int:
    """Check `n_threads`, and return the threads that repay their start.

    The work comes in `n_tasks` independent pieces, and would take one thread roughly
    `nanoseconds` in all.
    """
    check_thread_count(n_threads)
    useful = min(n_tasks, int(nanoseconds / _NANOSECONDS_A_THREAD))
    if useful <= 1:
        return 1
    return min(useful, int(n_threads or available_threads()))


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
    raise_first(errors)


def raise_first(errors: list[BaseException]) -> None:
    """Raise the first of `errors`, if there is one, and empty the list."""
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
