"""Isotropic total variation on images and volumes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fusedprox._data._dask import as_lazy_array, is_lazy, map_over_batch
from fusedprox._data._validation import (
    DoubleArray,
    FloatArray,
    as_axis,
    as_lam,
    as_limits,
    check_finite,
    check_memory,
)
from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._kernels.prox.isotropic import MOST_AXES, solve_in_place
from fusedprox._operators._batch import as_lines
from fusedprox._operators._grid import as_axes
from fusedprox._runtime._threads import run_ranges, run_workers, thread_count
from fusedprox._runtime._warnings import warn_unconverged

# Threads within one image start anew for each pass of a dozen iterations.
_PASS_NANOSECONDS_AN_ENTRY = 30
_ROWS_A_THREAD = 28
_SOLVE_NANOSECONDS_AN_ENTRY = 500


def prox_tv_isotropic(
    y: ArrayLike,
    lam: float,
    *,
    axes: int | Sequence[int] | None = None,
    channel_axis: int | None = None,
    tol: float = 1e-5,
    max_iter: int = 20_000,
    dual: FloatArray | None = None,
    return_gap: bool = False,
    n_threads: int | None = None,
) -> Any:
    """Denoise an image or a volume by isotropic total variation.

    Minimises, where i + e_a is the next cell along axis a and c is a channel, ::

        ½ Σ_i,c (x_i,c − y_i,c)² + lam Σ_i √( Σ_a,c (x_{i+e_a},c − x_i,c)² )

    A difference past the far edge is zero. The method is iterative, and stops on the
    duality gap.

    Parameters
    ----------
    y : array_like
        The data, of any dimension. Integers are not rescaled. A Dask array gives a
        lazy result, without `dual` or `return_gap`.
    lam : float
        The strength of the penalty, from 0 to infinity.
    axes : int or sequence of int, optional
        The axes along which differences are taken; by default, all but `channel_axis`.
        The others are a batch of separate problems.
    channel_axis : int, optional
        An axis, such as colour, whose entries share their edges.
    tol : float, default 1e-5
        Each problem stops when its gap is at most `tol` times its objective.
    max_iter : int, default 20000
        The most iterations for each problem.
    dual : ndarray of shape ``(len(axes), *y.shape)``, optional
        A float32 or float64 array that holds the dual to start from, and **is
        overwritten** with the last. In a loop, make it of zeros and pass it each time.
    return_gap : bool, default False
        Whether to return the gap too.
    n_threads : int, optional
        The most threads to use. By default, the cores that the process may use, capped
        by ``OMP_NUM_THREADS``. The result does not depend on it.

    Returns
    -------
    x : ndarray
        Of the shape of `y`: float32 if `y` is, else float64.
    gap : float
        Only with `return_gap`. Summed over a batch, it bounds how far the objective is
        above its minimum, and half the squared distance from `x` to the minimiser,
        before any rounding to float32.

    Warns
    -----
    ConvergenceWarning
        If `max_iter` comes before `tol`. With ``tol=0``, that is no surprise, and there
        is no warning.

    See Also
    --------
    prox_tv_grid : Anisotropic total variation, exactly.

    Examples
    --------
    >>> from fusedprox import prox_tv_isotropic
    >>> prox_tv_isotropic([[9, 0], [0, 0]], 3 / 2**0.5, tol=1e-12).round(4)
    array([[6., 1.],
           [1., 1.]])
    >>> prox_tv_isotropic([[0, 0], [6, 8]], 1, channel_axis=1, tol=1e-12).round(4)
    array([[0.6, 0.8],
           [5.4, 7.2]])
    """
    y = as_lazy_array(y) if is_lazy(y) else as_lines(y, -1)[0]
    fused, channels = _split_axes(axes, channel_axis, y.ndim)
    lam, (tol, max_iter) = as_lam(lam), as_limits(tol, max_iter)
    if is_lazy(y):
        if dual is not None or return_gap:
            raise ValueError("dual and return_gap need y in memory, not a Dask array")
        options = {"n_fused": len(fused), "lam": lam, "tol": tol, "max_iter": max_iter}
        y, coupled = as_lazy_array(y, *fused, *channels), fused + channels
        return map_over_batch(_solve_block, y, coupled, None, n_threads, **options)
    shape = np.array([y.shape[axis] for axis in fused], np.intp)
    n_channels = math.prod(y.shape[axis] for axis in channels)
    size = n_channels * math.prod(shape.tolist())
    n_problems = y.size // size if size else 0
    across = thread_count(n_threads, n_problems, y.size * _SOLVE_NANOSECONDS_AN_ENTRY)
    within = thread_count(
        n_threads, int(shape[0]) // _ROWS_A_THREAD, size * _PASS_NANOSECONDS_AN_ENTRY
    )
    across, within = (1, within) if n_problems < 2 * within else (across, 1)
    copies = 2 + len(fused) * (dual is not None)
    check_memory(
        8 * (copies * y.size + across * (len(fused) + 3) * size),
        "the result and its workspace",
        "solve y in overlapping parts",
    )
    check_finite(y, "y")

    # The kernel takes each problem with its channels first.
    batch = [axis for axis in range(y.ndim) if axis not in fused + channels]
    order = batch + channels + fused
    x = np.array(y.transpose(order), np.float64, order="C")
    duals = None
    if dual is not None:
        _check_dual(dual, (len(fused), *y.shape))
        dual = dual.transpose([k + 1 for k in (*batch, -1, *channels, *fused)])
        duals = np.array(dual, np.float64, order="C")
    gaps, converged = np.zeros(n_problems), np.ones(n_problems, bool)

    def part(array: DoubleArray | None, k: int) -> Any:
        return None if array is None else array.reshape(n_problems, -1)[k]

    def solve_range(start: int, stop: int, interrupt: Interrupt) -> None:
        problem = shape, n_channels, lam, tol, max_iter
        for k in range(start, stop):
            gaps[k], converged[k] = solve_in_place(
                part(x, k), *problem, part(duals, k), within, run_workers, interrupt
            )

    run_ranges(solve_range, n_problems, across)
    if tol > 0 and not converged.all():
        warn_unconverged(
            f"prox_tv_isotropic stopped at max_iter={max_iter} with a gap of "
            f"{gaps.sum():.3g}: raise max_iter or tol"
        )
    if dual is not None:
        dual[...] = duals
    result = np.empty_like(y, subok=False)
    result.transpose(order)[...] = x
    return (result, float(gaps.sum())) if return_gap else result


def _split_axes(axes: Any, channel_axis: Any, ndim: int) -> tuple[list[int], list[int]]:
    """Return the axes of the differences, and a list of the channel axis, if any."""
    fused, channels = as_axes(axes, ndim), []
    if channel_axis is not None:
        channels = [as_axis(channel_axis, ndim, "channel_axis")]
        if axes is not None and channels[0] in fused:
            raise ValueError(f"channel_axis {channel_axis} must not be one of axes")
        fused = [axis for axis in fused if axis not in channels]
    if not 1 <= len(fused) <= MOST_AXES:
        raise ValueError(
            f"y needs 1 to {MOST_AXES} axes beside channel_axis, got {len(fused)}"
        )
    return fused, channels


def _check_dual(dual: Any, shape: tuple[int, ...]) -> None:
    if not isinstance(dual, np.ndarray) or dual.dtype not in (np.float32, np.float64):
        raise TypeError("dual must be a NumPy array of float32 or float64, to write to")
    if dual.shape != shape:
        raise ValueError(f"dual must have shape {shape}, got {dual.shape}")
    if not dual.flags.writeable:
        raise ValueError("dual is read-only")
    check_finite(np.require(dual, requirements="A"), "dual")


def _solve_block(
    y: FloatArray, axes: list[int], n_fused: int, **options: Any
) -> FloatArray:
    """Solve a Dask block. Of its `axes`, any after `n_fused` has channels."""
    channel_axis = axes[n_fused] if len(axes) > n_fused else None
    return prox_tv_isotropic(
        y, axes=axes[:n_fused], channel_axis=channel_axis, **options
    )
