"""Total variation on the complete graph."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fusedprox._data._dask import is_lazy, map_over_batch
from fusedprox._data._labels import in_data_order
from fusedprox._data._validation import (
    DoubleArray,
    FloatArray,
    as_lam,
    fill_unobserved,
)
from fusedprox._kernels.core.batch import apply_to_vector, short_length
from fusedprox._kernels.prox.complete import CompleteOperator
from fusedprox._operators._batch import (
    along,
    apart_from,
    apply_along_axis,
    as_line_weights,
    as_lines,
    solve_weighted_lines,
    warn_of_one_column,
)


def prox_tv_complete(
    y: ArrayLike,
    lam: float,
    *,
    sample_weight: ArrayLike | None = None,
    axis: int = -1,
    out: FloatArray | None = None,
    n_threads: int | None = None,
) -> FloatArray:
    """Pull every pair of values together: convex clustering in one dimension.

    Minimises, exactly and in linear time, ::

        ½ Σ_i s_i (x_i − y_i)² + lam Σ_{i<j} s_i s_j |x_i − x_j|

    Parameters
    ----------
    y : array_like
        The data. Each line along `axis` is a problem of its own. A Dask array gives a
        lazy result.
    lam : float
        The strength of the penalty, from 0 to infinity.
    sample_weight : float, or array_like of shape (n,) or that of y, optional
        The weights s, 1 by default. A whole weight acts as that many copies of the
        entry. An entry of weight zero moves no other, and gets the limit of its
        solution as its weight goes to zero; if it is NaN, it starts from the mean.
    axis : int, default -1
        The axis along which values fuse.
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
        entries are equal bit for bit.

    See Also
    --------
    clusterpath : The same for each column of a matrix, at many lams.

    Examples
    --------
    >>> from fusedprox import prox_tv_complete
    >>> prox_tv_complete([0, 1, 2, 7], 0.1)
    array([0.3, 1.1, 1.9, 6.7])
    >>> prox_tv_complete([0, 1, 2, 7], 0.5)
    array([1.5, 1.5, 1.5, 5.5])
    """
    if sample_weight is None and short_length(y, axis, out, n_threads):
        return apply_to_vector(CompleteOperator(as_lam(lam), None), y, out)

    array, along_axis = as_lines(y, axis)
    warn_of_one_column(array.shape, axis)
    sample_weight = in_data_order(sample_weight, "sample_weight", y, along_axis)
    if is_lazy(array):
        options = {"lam": lam, "sample_weight": sample_weight}
        return map_over_batch(
            prox_tv_complete, array, along_axis, out, n_threads, **options
        )
    weights, lam = as_line_weights(sample_weight, array, along_axis), as_lam(lam)
    array = fill_with_means(array, "y", weights, along_axis)
    solve = partial(_solve_lines, lam, n_threads)
    return solve_weighted_lines(solve, array, weights, along_axis, out)


def _solve_lines(
    lam: float,
    n_threads: int | None,
    y: FloatArray,
    weights: DoubleArray | None,
    axis: int,
    out: FloatArray | None,
) -> FloatArray:
    operator = CompleteOperator(lam, apart_from(out, weights))
    return apply_along_axis(operator, y, axis, out, n_threads)


def fill_with_means(
    y: FloatArray, name: str, weights: DoubleArray | None, axis: int
) -> FloatArray:
    """Check `y`, and give its unobserved entries the weighted mean of their line."""
    shaped: Any = along(weights, y, axis)
    filled = fill_unobserved(y, name, shaped)
    if filled is y or not shaped.any():
        return filled
    totals = shaped.sum(axis - y.ndim, keepdims=True)
    shares = shaped / np.where(totals > 0, totals, 1)
    means = (filled * shares).sum(axis, keepdims=True)
    return np.where(np.isfinite(y), y, means.astype(y.dtype))
