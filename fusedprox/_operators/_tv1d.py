"""Total variation on a chain."""

from functools import partial

from numpy.typing import ArrayLike

from fusedprox._data._dask import is_lazy, map_over_batch
from fusedprox._data._labels import (
    in_data_order,
)
from fusedprox._data._validation import (
    DoubleArray,
    FloatArray,
    as_lam,
    as_lam_or_lams,
    fill_unobserved,
)
from fusedprox._kernels.core.batch import apply_to_vector, short_length
from fusedprox._kernels.prox.tv1d import ChainOperator
from fusedprox._operators._batch import (
    along,
    apart_from,
    apply_along_axis,
    as_line_weights,
    as_lines,
    solve_weighted_lines,
    warn_of_one_column,
)


def prox_tv1d(
    y: ArrayLike,
    lam: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    l1: float = 0.0,
    axis: int = -1,
    out: FloatArray | None = None,
    n_threads: int | None = None,
) -> FloatArray:
    """Fuse neighbours in a sequence: total-variation denoising in one dimension.

    Minimises, exactly and in linear time, ::

        ½ Σ_i s_i (x_i − y_i)² + Σ_i lam_i |x_{i+1} − x_i| + l1 Σ_i s_i |x_i|

    Parameters
    ----------
    y : array_like
        The data. Each line along `axis` is a problem of its own. A Dask array gives a
        lazy result.
    lam : float or array_like of shape (n - 1,)
        The cost of a unit step, from 0 to infinity: one for all edges, or one for each.
    sample_weight : float, or array_like of shape (n,) or that of y, optional
        The weights s, 1 by default. An entry of weight zero has no data, and may be
        NaN. It gets the lowest value that is optimal, which is a neighbour's, or 0 if
        edges with ``lam = 0`` cut it off from all data.
    l1 : float, default 0
        The strength of the L1 penalty, which sets small values to zero.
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
        entries are equal bit for bit, and zeros are exact.

    See Also
    --------
    tv_path : The solution at every lam.
    prox_tv_grid : Fuses along several axes at once.

    Examples
    --------
    >>> from fusedprox import prox_tv1d
    >>> prox_tv1d([0, 0, 10, 10], 1)
    array([0.5, 0.5, 9.5, 9.5])
    >>> prox_tv1d([0, 2, 10, 10], [5, 0, 5], l1=1)
    array([0., 0., 9., 9.])
    >>> prox_tv1d([0, float("nan"), 10], 1, sample_weight=[1, 0, 1])
    array([1., 1., 9.])
    """
    if (
        sample_weight is None
        and isinstance(lam, float | int)
        and short_length(y, axis, out, n_threads)
    ):
        operator = ChainOperator(as_lam(lam), None, None, as_lam(l1, "l1"))
        return apply_to_vector(operator, y, out)

    array, along_axis = as_lines(y, axis)
    warn_of_one_column(array.shape, axis)
    sample_weight = in_data_order(sample_weight, "sample_weight", y, along_axis)
    if is_lazy(array):
        options = {"lam": lam, "sample_weight": sample_weight, "l1": l1}
        return map_over_batch(prox_tv1d, array, along_axis, out, n_threads, **options)
    strength, lams = as_lam_or_lams(lam, max(array.shape[along_axis] - 1, 0))
    weights = as_line_weights(sample_weight, array, along_axis)
    solve = partial(
        solve_chains, strength, apart_from(out, lams), as_lam(l1, "l1"), n_threads
    )
    array = fill_unobserved(array, "y", along(weights, array, along_axis))
    return solve_weighted_lines(solve, array, weights, along_axis, out)


def solve_chains(
    lam: float,
    edge_weights: DoubleArray | None,
    l1: float,
    n_threads: int | None,
    y: FloatArray,
    weights: DoubleArray | None,
    axis: int,
    out: FloatArray | None,
) -> FloatArray:
    """Solve each line of checked data."""
    operator = ChainOperator(lam, edge_weights, apart_from(out, weights), l1)
    return apply_along_axis(operator, y, axis, out, n_threads)
