"""The sorted L1 norm on each row of a symmetric matrix."""

from typing import Literal, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusedprox._data._square import as_square
from fusedprox._data._validation import (
    DoubleArray,
    FloatArray,
    as_limits,
)
from fusedprox._kernels.prox.degree import DegreeOperator
from fusedprox._operators._sorted_l1 import as_falling_weights
from fusedprox._runtime._warnings import warn_unconverged

# For data of order 1, a weight that acts as an infinite one and leaves products finite.
_HUGE_WEIGHT = 1e120
# Beyond this many times the first weight, an entry may be an outlier.
_FAR = 32


@overload
def prox_degree(
    Z: ArrayLike,
    weights: ArrayLike,
    *,
    tol: float = ...,
    max_iter: int = ...,
    return_gap: Literal[False] = ...,
) -> FloatArray: ...
@overload
def prox_degree(
    Z: ArrayLike,
    weights: ArrayLike,
    *,
    tol: float = ...,
    max_iter: int = ...,
    return_gap: Literal[True],
) -> tuple[FloatArray, float]: ...
def prox_degree(
    Z: ArrayLike,
    weights: ArrayLike,
    *,
    tol: float = 1e-13,
    max_iter: int = 10_000,
    return_gap: bool = False,
) -> FloatArray | tuple[FloatArray, float]:
    """Shrink a symmetric matrix toward a sparse graph, sparing the edges of its hubs.

    Minimises, over symmetric X, ::

        ½ ‖X − Z‖² + Σ_i Σ_k weights_k |X_i|_(k)

    where ``|X_i|_(k)`` is the k-th largest magnitude in row i, off the diagonal.

    Parameters
    ----------
    Z : array_like of shape (p, p)
        The data. If it is not symmetric, the minimiser is that of ``(Z + Z.T) / 2``.
    weights : array_like of shape (p − 1,)
        Non-negative and never rising, such as ``lam * concave_weights(p - 1)``.
    tol : float, default 1e-13
        Stop once the duality gap is at most `tol` times ``½ ‖Z‖²``, off the diagonal.
        Outliers do not count at their full size.
    max_iter : int, default 10000
        The most sweeps over the rows.
    return_gap : bool, default False
        Whether to return the gap too.

    Returns
    -------
    X : ndarray of shape (p, p)
        Exactly symmetric, with exact zeros, exact ties and the diagonal of `Z`. It is
        float32 if `Z` is, else float64.
    gap : float
        If `return_gap` is set. X is within ``√(2 gap)`` of the minimiser.

    Warns
    -----
    ConvergenceWarning
        If `max_iter` sweeps do not meet `tol`.

    See Also
    --------
    scale_free_precision : The graphical model with this penalty.

    Examples
    --------
    The hub keeps its weak edge to node 3; that between nodes 1 and 2 goes.

    >>> from fusedprox import prox_degree
    >>> Z = [[9, 5, 4, 1.25], [5, 9, 1, 0], [4, 1, 9, 0], [1.25, 0, 0, 9]]
    >>> prox_degree(Z, [2, 1, 0]).round(2)
    array([[9.  , 3.  , 2.5 , 0.25],
           [3.  , 9.  , 0.  , 0.  ],
           [2.5 , 0.  , 9.  , 0.  ],
           [0.25, 0.  , 0.  , 9.  ]])
    """
    matrix = as_square(Z, "Z", n_copies=10)
    p = len(matrix)
    weights = as_falling_weights(weights, "weights", max(p - 1, 0))
    tol, max_iter = as_limits(tol, max_iter)

    x = np.add(matrix, matrix.T, dtype=np.float64, order="C")
    x /= 2
    gap = 0.0
    if p > 1 and weights[0] > 0:
        np.fill_diagonal(x, 0)
        far, drops = _draw_in_outliers(x, float(weights[0]))
        # A power of two changes no digit, and keeps the squares in range.
        unit = np.ldexp(1.0, np.frexp(np.abs(x).max())[1])
        z = x / unit
        target = tol * np.einsum("ij,ij", z, z) / 2
        operator = DegreeOperator(scaled_weights(weights, unit), np.ones(p))
        operator.apply(z, 1.0, x, target, max_iter)
        gap = float(operator.gap * unit * unit)
        if operator.gap > target:
            warn_unconverged(
                f"prox_degree stopped after {max_iter} sweeps with a gap of {gap:.2g}, "
                f"above its target of {target * unit**2:.2g}: raise max_iter or tol"
            )
        x = mirror_upper(x)
        x *= unit
        x.flat[far] += drops
        np.fill_diagonal(x, matrix.diagonal())
    result = x.astype(matrix.dtype, copy=False)
    return (result, gap) if return_gap else result


def _draw_in_outliers(
    z: DoubleArray, weight: float
) -> tuple[NDArray[np.intp], DoubleArray]:
    """Narrow the wide gaps between large magnitudes. Return which fell, and how far.

    No entry shrinks by more than the first weight, so none crosses a wider gap, and its
    width changes no shrinkage. But an outlier would swamp the tolerance and the sums.
    """
    far = np.flatnonzero(np.abs(z) > _FAR * weight)
    if not len(far):
        return far, np.empty(0)
    sizes = np.abs(z.flat[far])
    levels = np.unique(np.append(sizes, _FAR * weight))
    gaps = np.diff(levels, prepend=levels[0])
    lowered = levels[0] + np.minimum(gaps, 2 * weight).cumsum()
    # A run of levels between wide gaps moves as one, so that its ties stay exact.
    starts = np.append(0, np.flatnonzero(gaps > 2 * weight))
    start = starts[np.searchsorted(levels[starts], sizes, "right") - 1]
    signs = np.sign(z.flat[far])
    z.flat[far] = signs * (lowered[start] + (sizes - levels[start]))
    return far, signs * (levels[start] - lowered[start])


def scaled_weights(weights: DoubleArray, unit: float) -> DoubleArray:
    """Return the weights for data that has been divided by `unit`."""
    with np.errstate(over="ignore"):
        return np.minimum(weights / unit, _HUGE_WEIGHT)


def mirror_upper(matrix: DoubleArray) -> DoubleArray:
    """Return the symmetric matrix that has the upper triangle of `matrix`."""
    return np.where(np.tri(len(matrix), dtype=bool), matrix.T, matrix)
