"""Runs a line operator along one axis of an array: layout, `out` and threads."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fusedprox._data._dask import as_lazy_array, is_lazy
from fusedprox._data._validation import (
    DoubleArray,
    FloatArray,
    as_axis,
    as_cell_weights,
    as_real_array,
    as_sample_weight,
    check_index_width,
    check_memory,
    check_out,
)
from fusedprox._kernels.core.batch import LineOperator, apply_lines
from fusedprox._runtime._threads import run_ranges, thread_count
from fusedprox._runtime._warnings import warn

# The most that an unweighted operator reserves for each entry of a line.
_WORKSPACE_BYTES_AN_ENTRY = 44


def as_lines(y: Any, axis: Any) -> tuple[FloatArray, int]:
    """Return `y` as an array, not yet checked for NaN, and `axis` from the front.

    A Dask array stays lazy, for the caller to pass to `map_over_batch`.
    """
    if is_lazy(y):
        return as_lazy_array(y, axis), as_axis(axis, y.ndim)
    array = as_real_array(y, "y")
    if array.ndim == 0:
        raise ValueError("y must have at least one dimension, got a scalar")
    axis = as_axis(axis, array.ndim)
    check_index_width(array.shape[axis], "entries along the axis of y")
    check_memory(
        array.nbytes + _WORKSPACE_BYTES_AN_ENTRY * min(array.shape[axis], array.size),
        "the result and its workspace",
        "pass y in parts, or as a Dask array",
    )
    return array, axis


def warn_of_one_column(shape: tuple[int, ...], axis: Any) -> None:
    """Warn if the default axis runs across a single column, where nothing can fuse."""
    if len(shape) == 2 and shape[0] > shape[1] == 1 and axis == -1:
        warn(
            f"y is one column, of shape {shape}, and values fuse along the last axis, "
            "so nothing does: pass axis=0"
        )


def as_line_weights(sample_weight: Any, y: FloatArray, axis: int) -> DoubleArray | None:
    """Return the weights that every line shares, or else a weight for each of `y`."""
    if sample_weight is None:
        return None
    weights = as_real_array(sample_weight, "sample_weight")
    if weights.ndim <= 1:
        return as_sample_weight(weights, y.shape[axis])
    if weights.shape != y.shape:
        raise ValueError(
            f"sample_weight must have shape ({y.shape[axis]},) or {y.shape}, "
            f"got shape {weights.shape}"
        )
    return as_cell_weights(weights)


def solve_weighted_lines(
    solve: Callable[[FloatArray, DoubleArray | None, int, Any], FloatArray],
    y: FloatArray,
    weights: DoubleArray | None,
    axis: int,
    out: FloatArray | None,
) -> FloatArray:
    """Call ``solve(y, weights, axis, out)``: line by line if weights differ."""
    if weights is None or weights.ndim == 1:
        return solve(y, weights, axis, out)
    if out is not None:
        check_out(out, y)
    result = np.empty_like(y)
    lines, line_weights, answers = (
        np.moveaxis(a, axis, -1) for a in (y, weights, result)
    )
    for line in np.ndindex(lines.shape[:-1]):
        solve(lines[line], np.ascontiguousarray(line_weights[line]), 0, answers[line])
    if out is None:
        return result
    out[...] = result
    return out


def along(vector: DoubleArray | None, y: FloatArray, axis: int) -> DoubleArray | None:
    """Shape a value for each entry of a line so that it broadcasts against `y`."""
    if vector is None or vector.ndim > 1:
        return vector
    return vector.reshape(vector.shape + (1,) * (y.ndim - 1 - axis))


def apart_from(out: Any, array: Any) -> Any:
    """Return `array`, or a copy if writing to `out` could change it."""
    if array is not None and isinstance(out, np.ndarray):
        return array.copy() if np.may_share_memory(out, array) else array
    return array


def apply_along_axis(
    operator: LineOperator,
    y: FloatArray,
    axis: int,
    out: FloatArray | None,
    n_threads: int | None,
) -> FloatArray:
    """Check `out` and `n_threads`, then apply `operator` to each line of `y`."""
    n = y.shape[axis]
    n_lines = y.size // n if n else 0
    n_threads = thread_count(n_threads, n_lines, y.size * operator.nanoseconds_an_entry)
    if out is not None:
        check_out(out, y)

    # The kernel reads C order, which the transpose of a Fortran-ordered array is.
    transposed = y.ndim > 1 and y.flags.f_contiguous and not y.flags.c_contiguous
    source = y.T if transposed else np.ascontiguousarray(y)
    if transposed:
        axis = y.ndim - 1 - axis
    given = out.T if transposed and out is not None else out
    if given is not None and _can_write_directly(source, given):
        target = given
    else:
        target = np.empty_like(source)

    if n_lines:
        inner = math.prod(source.shape[axis + 1 :])
        run_ranges(apply_lines, n_lines, n_threads, operator, source, target, n, inner)
    if given is not None and given is not target:
        given[...] = target
    if out is not None:
        return out
    return target.T if transposed else target


def _can_write_directly(source: FloatArray, target: FloatArray) -> bool:
    if not (target.flags.carray and target.dtype.isnative):
        return False
    return (
        target is source
        or not np.may_share_memory(source, target)
        or source.ctypes.data == target.ctypes.data
    )
