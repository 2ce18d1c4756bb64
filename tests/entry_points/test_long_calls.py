"""Every entry point under Ctrl-C, threads, fork, scarce memory and many calls."""

import ctypes
import gc
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from support import collect
from support.processes import OUT_OF_MEMORY, exit_code_in_a_fork, prepared_long_call

ENTRY_POINTS = collect("support.entry_points", "ENTRY_POINTS")

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="uses signals, fork and /proc"),
    pytest.mark.filterwarnings("ignore:.*fork", "ignore:the best"),
]
every_entry = pytest.mark.parametrize(
    "entry", ENTRY_POINTS, ids=lambda entry: entry.name
)
every_long_entry = pytest.mark.parametrize(
    "entry",
    [entry for entry in ENTRY_POINTS if entry.long_call],
    ids=lambda entry: entry.name,
)


@pytest.fixture
def eager_threads(monkeypatch):
    monkeypatch.setattr("fusedprox._runtime._threads._NANOSECONDS_A_THREAD", 1e-3)


def clocks():
    return np.array([time.process_time(), time.perf_counter()])


def seconds_to_answer_ctrl_c(call):
    # The lesser of processor time and wall time, so that neither a busy machine nor
    # many cores count. The sender is a Python thread, which runs only if the call
    # releases the GIL: so the time counts from its last turn before it was due.
    last_turn = clocks()
    due = time.process_time() + 0.3
    returned = threading.Event()

    def press_ctrl_c():
        while not returned.wait(0.01):
            now = clocks()
            if now[0] > due:
                return os.kill(os.getpid(), signal.SIGINT)
            last_turn[:] = now

    sender = threading.Thread(target=press_ctrl_c)
    sender.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            call()
        return min(clocks() - last_turn)
    finally:
        returned.set()
        sender.join()


@every_long_entry
@pytest.mark.process
def test_ctrl_c_is_answered_within_a_second(entry, ctrl_c_raises):
    long_call = prepared_long_call(entry)
    # A virtual machine bills its host's stalls as processor time. Those pass; a loop
    # that does not poll is late every time.
    assert any(seconds_to_answer_ctrl_c(long_call) < 1 for _ in range(3))


@pytest.fixture(scope="module")
def scarce_memory():
    with subprocess.Popen(
        [sys.executable, "-P", "-m", "support.processes"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        # With one heap, a thread cannot find room that the ballast has missed.
        env=os.environ
        | {"MALLOC_ARENA_MAX": "1", "PYTHONPATH": os.pathsep.join(sys.path)},
    ) as process:
        yield process


@every_long_entry
@pytest.mark.process
def test_a_failed_allocation_is_a_memory_error(entry, scarce_memory):
    print(entry.name, file=scarce_memory.stdin, flush=True)
    with_least, *with_more = map(int, scarce_memory.stdout.readline().split())
    assert with_least == OUT_OF_MEMORY
    assert set(with_more) <= {0, OUT_OF_MEMORY, -signal.SIGVTALRM}


@every_entry
def test_calls_from_several_threads(entry, eager_threads):
    arguments = entry.arguments(40)
    expected = entry.call(**arguments)
    with ThreadPoolExecutor(4) as pool:
        for answer in pool.map(lambda _: entry.call(**arguments), range(8)):
            assert_array_equal(answer, expected)


@every_entry
@pytest.mark.process
def test_a_call_after_a_fork(entry, eager_threads):
    arguments = entry.arguments(40)
    expected = entry.call(**arguments)

    def child():
        assert_array_equal(entry.call(**arguments), expected)
        return 0

    assert exit_code_in_a_fork(child) == 0


class MallocTotals(ctypes.Structure):
    _fields_ = (("fields", ctypes.c_size_t * 10),)


def memory_in_use():
    """Return the bytes that glibc's malloc has handed out, and Python's blocks."""
    gc.collect()
    mallinfo = ctypes.CDLL(None).mallinfo2
    mallinfo.restype = MallocTotals
    totals = mallinfo().fields
    mapped, in_heaps = totals[4], totals[7]
    return np.array([mapped + in_heaps, sys.getallocatedblocks()])


@every_entry
@pytest.mark.process
@pytest.mark.skipif(
    sys.platform != "linux" or not hasattr(ctypes.CDLL(None), "mallinfo2"),
    reason="needs glibc 2.33",
)
def test_repeated_calls_leak_nothing(entry):
    arguments, n_calls = entry.arguments(12), 16

    def child():
        gc.freeze()
        # Caches fill for a while; a leak grows in every round.
        for _ in range(30):
            before = memory_in_use()
            for _ in range(n_calls):
                entry.call(**arguments)
            if np.all(memory_in_use() - before < [16 * n_calls, n_calls]):
                return 0
        return 1

    assert exit_code_in_a_fork(child) == 0
