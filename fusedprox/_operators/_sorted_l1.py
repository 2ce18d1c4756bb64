"""The sorted L1 norm: its proximal operator, its value and its dual norm."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fusedprox._data._dask import is_lazy, map_over_batch
from fusedprox._data._validation import (
    DoubleArray,
    FloatArray,
    as_axis,
    as_data,
    as_weights,
    check_finite,
    check_memory,
)
from fusedprox._kernels.core.batch import apply_to_vector, short_length
from fusedprox._kernels.prox.sorted_l1 import SortedL1Operator, are_falling_weights
from fusedprox._operators._batch import apart_from, apply_along_axis, as_lines
from fusedprox._runtime._interruptible import interruptible


def prox_sorted_l1(
    y: ArrayLike,
    weights: ArrayLike,
    *,
    axis: int = -1,
    out: FloatArray | None = None,
    n_threads: int | None = None,
) -> FloatArray:
    """Shrink by rank, and fuse magnitudes: the operator of SLOPE, OWL and OSCAR.

    Minimises, exactly, ::

        ½ Σ_i (x_i − y_i)² + Σ_k w_k |x|_(k)

    where ``|x|_(1) ≥ |x|_(2) ≥ …`` are the magnitudes in falling order.

    Parameters
    ----------
    y : array_like
        The data. Each line along `axis` is a problem of its own. A Dask array gives a
        lazy result.
    weights : array_like of shape (n,)
        The weights w: non-negative, and never rising. Equal weights give soft
        thresholding.
    axis : int, default -1
        The axis along which entries are ranked.
    out : ndarray, optional
        Where to write the result. It has the result's shape and dtype, and may be `y`.
    n_threads : int, optional
        The most threads to share the lines among. By default, the cores that the
        process may use, capped by ``OMP_NUM_THREADS``. The result does not depend
        on it.

    Returns
    -------
    ndarray
        The minimiser, of the shape of `y`: float32 if `y` is, else float64. Fused
        magnitudes are equal bit for bit, and zeros are exact.

    See Also
    --------
    bh_weights, oscar_weights, concave_weights : Sequences of weights.
    sorted_l1_norm, sorted_l1_dual_norm

    Examples
    --------
    >>> from fusedprox import prox_sorted_l1
    >>> prox_sorted_l1([5, -4], [3, 1])
    array([ 2.5, -2.5])
    >>> prox_sorted_l1([-3, 0.2, 2, -0.5], [1, 1, 1, 1])
    array([-2.,  0.,  1.,  0.])
    """
    if n := short_length(y, axis, out, n_threads):
        operator = SortedL1Operator(as_falling_weights(weights, "weights", n))
        return apply_to_vector(operator, y, out)

    y, axis = as_lines(y, axis)
    if is_lazy(y):
        return map_over_batch(prox_sorted_l1, y, axis, out, n_threads, weights=weights)
    weights = as_falling_weights(weights, "weights", y.shape[axis])
    check_finite(y, "y")
    operator = SortedL1Operator(apart_from(out, weights))
    return apply_along_axis(operator, y, axis, out, n_threads)


def sorted_l1_norm(x: ArrayLike, weights: ArrayLike, *, axis: int = -1) -> Any:
    """Return ``Σ_k w_k |x|_(k)``, with the magnitudes in falling order.

    Parameters
    ----------
    x : array_like
        The vector, or one along each line of `axis`.
    weights : array_like of shape (n,)
        The weights w: non-negative, and never rising.
    axis : int, default -1
        The axis along which entries are ranked.

    Returns
    -------
    float or ndarray
        The norm of each line, in float64.

    Examples
    --------
    >>> from fusedprox import sorted_l1_norm
    >>> print(sorted_l1_norm([1, -4], [3, 1]))
    13.0
    """
    return _on_ranks(_norm, x, weights, axis)


@interruptible
def _norm(magnitudes: DoubleArray, weights: DoubleArray) -> Any:
    # An infinite weight on a zero costs nothing.
    with np.errstate(over="ignore"):
        np.multiply(magnitudes, weights, out=magnitudes, where=magnitudes > 0)
        return magnitudes.sum(-1)


def sorted_l1_dual_norm(x: ArrayLike, weights: ArrayLike, *, axis: int = -1) -> Any:
    """Return ``max_k (|x|_(1) + … + |x|_(k)) / (w_1 + … + w_k)``.

    This is the least t for which ``prox_sorted_l1(x, t * weights)`` is zero. Dividing a
    residual by it gives a feasible point of the dual problem.

    Parameters
    ----------
    x : array_like
        The vector, or one along each line of `axis`.
    weights : array_like of shape (n,)
        The weights w: non-negative, and never rising. If all are zero, the dual norm
        of anything but zero is infinite.
    axis : int, default -1
        The axis along which entries are ranked.

    Returns
    -------
    float or ndarray
        The dual norm of each line, in float64.

    Examples
    --------
    >>> from fusedprox import sorted_l1_dual_norm
    >>> print(sorted_l1_dual_norm([5, -4], [3, 1]))
    2.25
    """
    return _on_ranks(_dual_norm, x, weights, axis)


@interruptible
def _dual_norm(magnitudes: DoubleArray, weights: DoubleArray) -> Any:
    sums = magnitudes.cumsum(-1)
    with np.errstate(divide="ignore", over="ignore"):
        np.divide(sums, weights.cumsum(), out=sums, where=sums > 0)
    return sums.max(-1, initial=0.0)


def as_falling_weights(value: Any, name: str, length: int) -> DoubleArray:
    """Return the weights of a sorted L1 norm as a contiguous float64 vector."""
    if are_falling_weights(value, length):
        return value
    weights = as_weights(value, name, length, allow_inf=True)
    if not are_falling_weights(weights, length):
        k = int(np.argmax(weights[1:] > weights[:-1]))
        raise ValueError(
            f"{name} must not rise, but {name}[{k}] = {weights[k]} is followed by "
            f"{weights[k + 1]}: the first weight goes with the largest magnitude"
        )
    return weights


def _on_ranks(norm: Callable[..., Any], x: Any, weights: Any, axis: Any) -> Any:
    """Return `norm` of the magnitudes, falling along the last axis, and the weights."""
    array = as_data(x, "x")
    array = np.moveaxis(array, as_axis(axis, array.ndim), -1)
    weights = as_falling_weights(weights, "weights", array.shape[-1])
    check_memory(16 * array.size, "the ranks of x", "pass x in parts")
    return norm(_falling_magnitudes(array), weights)


@interruptible
def _falling_magnitudes(array: FloatArray) -> DoubleArray:
    magnitudes = np.abs(array, dtype=np.float64, order="C")
    magnitudes.sort()
    return magnitudes[..., ::-1]
