"""How much memory, and how many cores, the process may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any


def memory_limit(root: Path = Path("/")) -> float:
    """Return the machine's bytes of memory, or fewer if a control group allows fewer.

    Past a control group's limit, as in a container, an allocation does not fail: Linux
    kills the process once it touches the pages.
    """
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        # Windows has no sysconf, but it does not overcommit: the allocation fails.
        return math.inf
    limits = [physical]
    for folder in _control_groups(root, "memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            # A group without a limit has no such file, or the word "max" in it.
            with suppress(OSError, ValueError):
                limits.append(int((folder / name).read_bytes()))
    return min(limits)


@cache
def cpu_quota(root: Path = Path("/")) -> float:
    """Return the cores' worth of time that control groups allow, rounded up."""
    limits = [math.inf]
    for folder in _control_groups(root, "cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            # A group without a limit has no such files, or a quota of "max" or -1.
            with suppress(OSError, ValueError):
                words = b" ".join((folder / name).read_bytes() for name in names)
                quota, period = map(int, words.split())
                if quota > 0 and period > 0:
                    limits.append(math.ceil(quota / period))
    return min(limits)


def _control_groups(root: Path, controller: str) -> Iterator[Path]:
    """Yield the folders of the process's control group, and of those above it."""
    try:
        lines = os.fsdecode((root / "proc/self/cgroup").read_bytes()).splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        # Version 2 has one hierarchy for all the controllers, and lists none.
        if controllers and controller not in controllers.split(","):
            continue
        mount = root / "sys/fs/cgroup" / (controller if controllers else "")
        # A container may have its own group mounted as the top one.
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            yield mount / folder


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    # The variable may list one count for each level of nesting.
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if limit.isdecimal() and int(limit) > 0:
        cores = min(cores, int(limit))
    return int(min(cores, cpu_quota()))


_threadpoolctl_limit = math.inf


def available_threads() -> int:
    """Return how many threads a call may use unless it is given `n_threads`."""
    return int(min(_usable_cores(), _threadpoolctl_limit))


def register_with_threadpoolctl() -> None:
    """Let ``threadpoolctl.threadpool_limits`` cap our threads, if it is installed."""
    try:
        from threadpoolctl import LibController, register
    except ImportError:
        return

    class Controller(LibController):
        user_api = internal_api = "fusedprox"
        # threadpoolctl finds a library among the shared objects that are loaded.
        filename_prefixes = ("interrupt.",)
        check_symbols = ("PyInit_interrupt",)

        def get_num_threads(self) -> int:
            return available_threads()

        def set_num_threads(self, num_threads: int) -> None:
            # A limit is lifted by setting the count that was read before it.
            global _threadpoolctl_limit
            is_limit = num_threads < _usable_cores()
            _threadpoolctl_limit = max(num_threads, 1) if is_limit else math.inf

        def get_version(self) -> Any:
            return None

    register(Controller)
