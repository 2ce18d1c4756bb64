"""Answers Ctrl-C during calls that cannot poll for it, such as those to LAPACK."""

import os
import threading
from collections.abc import Callable, Iterable
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar
from weakref import WeakSet

import numpy as np

from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._runtime._threads import raise_first

# With fewer entries, the slowest of the work, a matrix's singular value decomposition,
# takes about a quarter of a second. With more, even one pass repays a thread's start.
_LARGE_SIZE = 2**19

# The threads that Ctrl-C has left behind.
_abandoned: WeakSet[threading.Thread] = WeakSet()

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def interruptible(
    function: Callable[Arguments, Result],
) -> Callable[Arguments, Result]:
    """Make `function` run in a thread, while the caller waits, if its data is large.

    The data is the arrays among its positional arguments, or held by those as items of
    a tuple or as attributes. On Ctrl-C the caller leaves at once, any `Interrupt` among
    the arguments is stopped, and the thread runs on until `function` returns. So
    `function` must write only to arrays that nothing reads after an exception.
    """

    @wraps(function, updated=())
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not _has_large_array(args):
            return function(*args, **kwargs)
        interrupts = [arg for arg in args if isinstance(arg, Interrupt)]
        return _run_in_a_thread(partial(function, *args, **kwargs), interrupts)

    return call


def _has_large_array(values: Iterable[Any], depth: int = 2) -> bool:
    for value in values:
        if isinstance(value, np.ndarray):
            if value.size >= _LARGE_SIZE:
                return True
        elif depth and (isinstance(value, tuple) or hasattr(value, "__dict__")):
            # A tuple may be a graph's million names, and then holds no arrays.
            parts = value[:16] if isinstance(value, tuple) else vars(value).values()
            if _has_large_array(parts, depth - 1):
                return True
    return False


def _run_in_a_thread(work: Callable[[], Result], interrupts: list[Interrupt]) -> Result:
    results: list[Result] = []
    errors: list[BaseException] = []
    # A bare lock: Ctrl-C within an Event's wait can leave it impossible to set.
    running = threading.Lock()
    running.acquire()
    awaited = True

    def guarded() -> None:
        try:
            results.append(work())
        except BaseException as error:
            if awaited:
                errors.append(error)
        running.release()

    thread = threading.Thread(target=guarded)
    try:
        try:
            thread.start()
        except RuntimeError:
            return work()
        # Windows delivers Ctrl-C only between waits.
        while not running.acquire(timeout=0.1):
            pass
    except BaseException:
        awaited = False
        for interrupt in interrupts:
            interrupt.stop()
        _abandoned.add(thread)
        raise
    raise_first(errors)
    return results[0]


def _await_abandoned() -> None:
    # OpenBLAS stops its threads before a fork, and a call in progress would never end.
    for thread in list(_abandoned):
        if thread.is_alive():
            thread.join()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_await_abandoned)
