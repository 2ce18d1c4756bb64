"""What the benchmarks share: peers that may be missing, and side-by-side timing."""

import ctypes
import importlib
import math
import time
import tracemalloc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

Call = Callable[[], Any]


def optional_peer(name: str) -> ModuleType | None:
    """Import a peer, or return None if it is not installed."""
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def required_peer(name: str) -> ModuleType:
    """Import a peer in an asv `setup`; without it the benchmark shows as skipped."""
    module = optional_peer(name)
    if module is None:
        raise NotImplementedError(f"{name} is not installed")
    return module


@dataclass(frozen=True)
class Row:
    """A line of the comparison table.

    Beside a peer, which solves the same problem, the ratio is `peer / ours` and the
    target is its least value. A yardstick is other work that only gives a scale. Beside
    one, the ratio is `ours / peer` and the target is its greatest value.
    """

    workload: str
    peer_name: str
    ours: float
    peer: float | None  # None where the peer is missing
    difference: float | None = None  # between the two answers
    target: float | None = None
    unit: str = "s"
    is_yardstick: bool = False
    is_mean: bool = False

    @property
    def ratio(self) -> float | None:
        if self.peer is None:
            return None
        return self.ours / self.peer if self.is_yardstick else self.peer / self.ours


yardstick = partial(Row, is_yardstick=True)


def await_idle() -> None:
    """Wait, a second at most, for BLAS's threads to stop spinning after the last call.

    NumPy and SciPy have a pool each, so one library's would slow the other's next call.
    """
    for _ in range(200):
        start = time.process_time()
        time.sleep(0.005)
        if time.process_time() - start < 0.001:
            return


def best_times(
    calls: Sequence[Call], repeats: int = 20, seconds: float = 3.0, slow: float = 3.0
) -> tuple[list[float], list[Any]]:
    """Return each call's best time over interleaved repeats, and its answer.

    A quick call is looped for 10 ms a repeat. Slow ones get fewer repeats, to stay near
    `seconds` in all, but run at least three times: the first two rounds pay for fresh
    memory, since the first answers are kept. A call that takes over `slow` seconds runs
    only once, so warm up a peer that compiles on first use.
    """
    best, answers = [], []
    for call in calls:
        start = time.perf_counter()
        answers.append(call())
        best.append(time.perf_counter() - start)
    repeated = [(k, call) for k, call in enumerate(calls) if best[k] <= slow]
    for _ in range(max(2, min(repeats, int(seconds / sum(best))))):
        for index, call in repeated:
            loops = math.ceil(0.01 / best[index])
            await_idle()
            start = time.perf_counter()
            for _ in range(loops):
                call()
            best[index] = min(best[index], (time.perf_counter() - start) / loops)
    return best, answers


def largest_difference(ours: Any, theirs: Any) -> float:
    return float(np.max(np.abs(np.asarray(ours) - np.asarray(theirs))))


def race(
    workload: str,
    ours: Call,
    peers: dict[str, Call | None],
    *,
    target: float | None = None,
    difference: Callable[[Any, Any], float] | None = largest_difference,
    tolerance: float = 1e-8,
) -> list[Row]:
    """Time `ours` beside each peer, and fail if an answer is beyond `tolerance`."""
    present = {name: call for name, call in peers.items() if call is not None}
    (our_time, *times), (our_answer, *answers) = best_times([ours, *present.values()])
    rows = {name: Row(workload, name, our_time, None, None, target) for name in peers}
    for name, seconds, answer in zip(present, times, answers, strict=True):
        apart = None if difference is None else difference(our_answer, answer)
        if apart is not None and not apart <= tolerance:
            raise AssertionError(f"{workload}: {name} differs from ours by {apart:.1e}")
        rows[name] = Row(workload, name, our_time, seconds, apart, target)
    return list(rows.values())


def beside(
    workload: str, ours: Call, name: str, other: Call, target: float | None = None
) -> Row:
    """Time `ours` beside the yardstick `other`."""
    seconds, _ = best_times([ours, other])
    return yardstick(workload, name, *seconds, target=target)


def geometric_mean(workload: str, rows: Sequence[Row], target: float) -> Row:
    """Sum up `rows`, which have one peer, by the geometric means of their times."""

    def mean(values: list[Any]) -> float:
        return float(np.exp(np.mean(np.log(values))))

    peer = None if rows[0].peer is None else mean([row.peer for row in rows])
    ours = mean([row.ours for row in rows])
    return Row(workload, rows[0].peer_name, ours, peer, None, target, is_mean=True)


def traced_peak_bytes(call: Call) -> int:
    """Return the most memory that `call` holds at once through Python and NumPy."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def resident_peak_bytes(call: Call) -> tuple[int, float]:
    """Return how far `call` raises the resident memory, and its seconds. Linux only."""

    def resident(field: str) -> int:
        status = Path("/proc/self/status").read_text()
        return 1024 * int(status.partition(f"{field}:")[2].split()[0])

    # Or the call would reuse, uncounted, what glibc has kept of earlier arrays.
    getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
    Path("/proc/self/clear_refs").write_text("5")
    before, start = resident("VmRSS"), time.perf_counter()
    call()
    return resident("VmHWM") - before, time.perf_counter() - start
