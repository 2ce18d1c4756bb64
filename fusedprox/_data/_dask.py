"""What the entry points share to accept Dask collections. Dask is never required."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from fusedprox._data._validation import as_axis, as_real_array

# Summaries that one task merges: few enough to hold, enough to keep the tree shallow.
_FAN_IN = 8


def is_dask(value: object) -> bool:
    """Tell whether `value` is a Dask collection, without importing Dask."""
    return hasattr(value, "__dask_graph__")


def tree_reduce(parts: Sequence[Any], merge: Callable[[list[Any]], Any]) -> Any:
    """Merge delayed `parts` in a tree, in their order, and compute the root."""
    import dask

    while len(parts) > 1:
        parts = [
            dask.delayed(merge)(list(parts[start : start + _FAN_IN]))
            for start in range(0, len(parts), _FAN_IN)
        ]
    return parts[0].compute()


def map_over_batch(
    operator: Callable[..., Any],
    y: Any,
    axes: Sequence[Any],
    out: Any,
    n_threads: int | None,
) -> Any:
    """Return ``operator(block, n_threads=...)`` of each block of `y`, lazily.

    Blocks are first joined along `axes`, the axes that the operator couples.
    """
    if not hasattr(y, "map_blocks"):
        raise TypeError("y must be a Dask array, not a frame: use .to_dask_array(True)")
    if out is not None:
        raise TypeError("out cannot be used where y is a Dask array")
    axes = [as_axis(axis, y.ndim) for axis in axes]
    if any(math.isnan(y.shape[axis]) for axis in axes):
        raise ValueError("y has unknown lengths: call y.compute_chunk_sizes() first")
    # Dask runs blocks side by side, so each takes one thread unless told otherwise.
    operator = partial(operator, n_threads=1 if n_threads is None else n_threads)
    # An empty batch checks the other arguments now. With no batch axis, the check
    # would be the whole solve.
    if len(axes) < y.ndim:
        shape = [size if axis in axes else 0 for axis, size in enumerate(y.shape)]
        operator(np.zeros(shape, y.dtype))
    dtype = as_real_array(np.empty(0, y.dtype), "y").dtype
    whole = y.rechunk(dict.fromkeys(axes, -1))
    return whole.map_blocks(operator, meta=np.empty((0,) * y.ndim, dtype))
