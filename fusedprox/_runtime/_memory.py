"""How much memory the process may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath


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
    for file in _limit_files(root):
        # A group without a limit has no such file, or the word "max" in it.
        with suppress(OSError, ValueError):
            limits.append(int(file.read_bytes()))
    return min(limits)


def _limit_files(root: Path) -> Iterator[Path]:
    """Yield where the limits of the process's group, and of those above it, may be."""
    try:
        lines = os.fsdecode((root / "proc/self/cgroup").read_bytes()).splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:
            mount, name = "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            mount, name = "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        # A container may have its own group mounted as the top one.
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            yield root / mount / folder / name
