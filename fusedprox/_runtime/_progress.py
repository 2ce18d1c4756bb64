"""The optional progress bar."""

from collections.abc import Iterable
from typing import TypeVar

from fusedprox._runtime._public import require_extra

Step = TypeVar("Step")


def with_progress(steps: Iterable[Step], show: bool, label: str) -> Iterable[Step]:
    """Return `steps`, behind a tqdm bar if `show` is set."""
    if not show:
        return steps
    require_extra("progress", "progress=True", "tqdm")
    from tqdm.auto import tqdm

    return tqdm(steps, desc=label)
