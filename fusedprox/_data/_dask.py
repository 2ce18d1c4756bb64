"""Maps an operator lazily over the batch axes of a Dask array."""

import copy
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from fusedprox._data._containers import is_dask, is_dask_array, is_xarray, unwrap
from fusedprox._data._validation import as_axis, as_real_array

# The options that may have an entry for each entry of y.
_CELLWISE = ("sample_weight", "mask")


def is_lazy(y: Any) -> bool:
    """Tell whether `y` is a Dask collection, or a DataArray that holds one."""
    return type(y) not in (np.ndarray, list) and is_dask(y.data if is_xarray(y) else y)


def as_lazy_array(y: Any, *coupled: Any) -> Any:
    """Return the Dask array of a `y` that `is_lazy`, if it knows the `coupled` axes."""
    y = unwrap(y)
    if not is_dask_array(y):
        raise TypeError("y must be a Dask array, not a frame: use .to_dask_array(True)")
    if any(math.isnan(y.shape[as_axis(axis, y.ndim)]) for axis in coupled):
        raise ValueError("y has unknown lengths: call y.compute_chunk_sizes() first")
    return y


def snapshot(value: Any) -> Any:
    """Return `value` as it is now, for a task that will read it later."""
    if is_dask(value):
        return value
    return list(value) if isinstance(value, Iterator) else copy.deepcopy(value)


def map_over_batch(
    operator: Callable[..., Any],
    y: Any,
    coupled: int | list[int],
    out: Any,
    n_threads: int | None,
    /,
    **options: Any,
) -> Any:
    """Return ``operator(block, **options)`` of each block of `y`, lazily.

    Blocks are first joined along `coupled`, which is the operator's `axis` or `axes`.
    The options are copied now, and those of the shape of `y` are cut into its blocks.
    """
    import dask.array as da

    if out is not None:
        raise TypeError("out cannot be used where y is a Dask array")
    axes = [coupled] if isinstance(coupled, int) else coupled
    whole = y.rechunk(dict.fromkeys(axes, -1))
    options = {name: snapshot(value) for name, value in options.items()}
    options["axis" if isinstance(coupled, int) else "axes"] = coupled
    cellwise = {}
    for name in _CELLWISE:
        if options.get(name) is not None:
            value = unwrap(options[name])
            options[name] = (
                value if is_dask_array(value) else as_real_array(value, name)
            )
            if options[name].shape == y.shape:
                cellwise[name] = da.asarray(options.pop(name)).rechunk(whole.chunks)
    # Dask runs blocks side by side, so each takes one thread unless told otherwise.
    options["n_threads"] = 1 if n_threads is None else n_threads
    # An empty batch checks the other arguments now. With no batch axis, the check
    # would be the whole solve.
    if len(axes) < y.ndim:
        shape = [size if axis in axes else 0 for axis, size in enumerate(y.shape)]
        operator(np.zeros(shape, y.dtype), **options)
    dtype = as_real_array(np.empty(0, y.dtype), "y").dtype
    solve = partial(_solve_block, partial(operator, **options), tuple(cellwise))
    meta = np.empty((0,) * y.ndim, dtype)
    return da.map_blocks(solve, whole, *cellwise.values(), meta=meta)


def _solve_block(
    operator: Callable[..., Any], names: tuple[str, ...], y: Any, *cellwise: Any
) -> Any:
    return operator(y, **dict(zip(names, cellwise, strict=True)))
