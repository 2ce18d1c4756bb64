"""The exact path of the generalized lasso."""

from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusedprox._data._containers import is_sparse
from fusedprox._data._labels import check_row_order, in_column_order, labels_of
from fusedprox._data._moments import triangular_factor
from fusedprox._data._validation import (
    DoubleArray,
    as_count,
    as_doubles,
    as_lam,
    check_memory,
)
from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._paths._evaluation import evaluate_at, read_only
from fusedprox._runtime._warnings import (
    warn_unconverged,
)

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_EPSILON = float(np.finfo(np.float64).eps)
# The estimated relative error above which the caller is warned.
_TOLERATED_ERROR = 1e-6
_KNOTS_A_BLOCK = 128
# An outlier is this many times the size of a usual entry.
_OUTLIER = 2.0**12


class GeneralizedLassoPath:
    """The solutions of a generalized lasso, as `generalized_lasso_path` returns them.

    Attributes
    ----------
    knots : ndarray of shape (n_knots,)
        The lams at which the solution changes direction, rising. It is linear in lam
        between them, and constant above the last.
    lam_min : float
        The smallest lam that the path reaches: 0, unless a limit stopped it.

    Examples
    --------
    >>> from fusedprox import generalized_lasso_path
    >>> generalized_lasso_path([3, -1], [[1, 0], [0, 1]])
    GeneralizedLassoPath(n_features=2, n_knots=2, lam_min=0)
    """

    def __init__(self, lams: DoubleArray, points: DoubleArray, n_knots: int) -> None:
        # The solution is points[k] at lams[k]. The last `n_knots` lams are knots.
        self._lams, self._points, self._n_knots = lams, points, n_knots

    @property
    def knots(self) -> DoubleArray:
        return read_only(self._lams[len(self._lams) - self._n_knots :])

    @property
    def lam_min(self) -> float:
        return float(self._lams[0])

    def at(self, lam: ArrayLike) -> DoubleArray:
        """Return the coefficients at `lam`.

        Parameters
        ----------
        lam : float or array_like of shape (K,)
            At least `lam_min`, in any order. Infinity is allowed.

        Returns
        -------
        ndarray of shape (p,) or (K, p)

        Examples
        --------
        >>> from fusedprox import generalized_lasso_path
        >>> generalized_lasso_path([3, -1], [[1, 0], [0, 1]]).at([0.5, 2])
        array([[ 2.5, -0.5],
               [ 1. ,  0. ]])
        """
        return evaluate_at(lam, self._points.shape[1], self._interpolate)

    def _interpolate(self, lams: DoubleArray) -> DoubleArray:
        if np.any(lams < self.lam_min):
            raise ValueError(
                f"lam {lams.min():g} is below the end of this path, {self.lam_min:g}: "
                "compute it with a larger max_steps or a smaller lam_min"
            )
        below = np.searchsorted(self._lams, lams, side="right") - 1
        above = np.minimum(below + 1, len(self._lams) - 1)
        widths = self._lams[above] - self._lams[below]
        shares = np.zeros(len(lams))
        np.divide(lams - self._lams[below], widths, out=shares, where=widths > 0)
        # In this form, entries that are equal at both ends are equal between them.
        result, step = self._points[below], self._points[above]
        step -= result
        step *= shares[:, None]
        result += step
        return result

    def __repr__(self) -> str:
        return (
            f"GeneralizedLassoPath(n_features={self._points.shape[1]}, "
            f"n_knots={self._n_knots}, lam_min={self.lam_min:g})"
        )


def generalized_lasso_path(
    y: ArrayLike,
    D: Any,
    *,
    X: ArrayLike | None = None,
    max_steps: int | None = None,
    lam_min: float = 0.0,
) -> GeneralizedLassoPath:
    """Solve the generalized lasso for every lam, by following its dual path.

    Minimises ``½‖y − X b‖² + lam ‖D b‖₁`` over b, from infinite lam downward [1]_.

    Parameters
    ----------
    y : array_like of shape (n,)
        The response.
    D : array_like or sparse matrix of shape (m, p)
        The penalty matrix, of any rank. See `trend_filtering_matrix`. A frame's columns
        are matched by name to those of `X`, or without `X` to the labels of `y`.
    X : array_like of shape (n, p), optional
        The design, whose columns must be independent. The default is the identity.
    max_steps : int, optional
        Stop at this many knots, which are the largest.
    lam_min : float, default 0
        Stop at this lam.

    Returns
    -------
    GeneralizedLassoPath
        With ``knots`` and ``at(lam)``. Where a row of `D` is a multiple of a
        difference of two coefficients, or of one, fused coefficients are exactly equal
        and zeros are exactly zero.

    Warns
    -----
    ConvergenceWarning
        If the path has fewer than about six digits, because `D` is ill-conditioned or
        outliers that stay fused swamp the rest of `y`.

    See Also
    --------
    tv_path : Far faster, where the rows of `D` are the edges of a graph.

    Notes
    -----
    Memory is O(p²), and each step takes O(p²) time beyond a product with `D`. Errors
    are relative to the norm of `y` and grow with the condition number of `D`.

    References
    ----------
    .. [1] R. J. Tibshirani and J. Taylor, "The solution path of the generalized
       lasso", Annals of Statistics 39(3), 2011.

    Examples
    --------
    >>> from fusedprox import generalized_lasso_path, trend_filtering_matrix
    >>> path = generalized_lasso_path([0, 1, 4, 1, 0], trend_filtering_matrix(5))
    >>> path.knots.round(3)
    array([0.182, 2.6  ])
    >>> path.at(1.0).round(3)
    array([0.286, 1.429, 2.571, 1.429, 0.286])
    """
    response = as_doubles(y, "y", 1)
    design = None if X is None else as_doubles(X, "X", 2)
    if design is not None and len(design) != len(response):
        raise ValueError(f"X has {len(design)} rows, but y has {len(response)} entries")
    if max_steps is not None:
        max_steps = as_count(max_steps, "max_steps", minimum=1)
    lam_min = as_lam(lam_min, "lam_min", allow_inf=False)
    check_row_order(y=y, X=X)
    coefficients = labels_of(y) if X is None else labels_of(X, 1)
    penalty = _as_penalty(in_column_order(D, "D", coefficients, axis=1))
    m, p = penalty.shape
    if design is None and p != len(response):
        raise ValueError(f"D has {p} columns, but y has {len(response)} entries")
    if design is not None and p != design.shape[1]:
        raise ValueError(f"D has {p} columns, but X has {design.shape[1]}")
    # Q, R, about min(m, p) knots twice over, and with X a dense copy of D.
    check_memory(
        8.0 * p * (p + 3 * min(m, p) + (0 if design is None else 4 * m)),
        f"the path of {p:,} coefficients",
        "use tv_path or GraphSolver.path if D holds the edges of a graph",
    )

    if design is None:
        trace = _follow(response, penalty, max_steps, lam_min)
        error = max(trace.defect, trace.swamping)
    else:
        trace = _follow_with_design(response, design, penalty, max_steps, lam_min)
        error = trace.defect
    if error > _TOLERATED_ERROR:
        warn_unconverged(
            f"the path's relative error may be {error:.0e}: the problem is "
            "ill-conditioned, or an outlier swamps the rest of y"
        )
    from fusedprox._kernels.paths.dual_path import equalize

    equalize(trace.points, trace.zeros, _ties(penalty))
    if design is None and trace.lams[0] == 0:
        trace.points[0] = response
    return GeneralizedLassoPath(trace.lams, trace.points, trace.n_knots)


def _as_penalty(D: Any) -> "csr_array":
    """Return a canonical CSR copy of `D` that stores no zero."""
    from scipy.sparse import csr_array

    if not is_sparse(D):
        return csr_array(as_doubles(D, "D", 2))
    if D.ndim != 2:
        raise ValueError(f"D must be 2-D, got shape {D.shape}")
    entries = D.tocoo()
    values = as_doubles(entries.data, "D", 1)
    penalty = csr_array((values, (entries.row, entries.col)), shape=D.shape)
    penalty.sum_duplicates()
    penalty.eliminate_zeros()
    return penalty


def _ties(penalty: "csr_array") -> NDArray[np.int32]:
    """Return (row, j, k) for each row that penalises b[j] - b[k], where b[p] is 0."""
    sizes = np.diff(penalty.indptr)
    rows = np.flatnonzero((sizes == 1) | (sizes == 2))
    first, last = penalty.indptr[rows], penalty.indptr[rows + 1] - 1
    single = first == last
    other = np.where(single, penalty.shape[1], penalty.indices[last])
    ties = np.column_stack([rows, penalty.indices[first], other]).astype(np.int32)
    return ties[single | (penalty.data[first] == -penalty.data[last])]


def _swamping(y: DoubleArray) -> float:
    """Return the rounding that a few far entries cause, as a share of the next."""
    # A gap marks them. A smooth bump has none, however small its tails.
    deviations = np.sort(np.abs(y - np.median(y)))
    furthest = deviations[deviations > 0][-(len(y) // 4 + 2) :]
    with np.errstate(over="ignore"):
        return float(64 * _EPSILON * np.max(furthest[1:] / furthest[:-1], initial=0))


def _outliers(y: DoubleArray) -> NDArray[np.bool_]:
    sizes = np.abs(y)
    return sizes > _OUTLIER * np.median(sizes[sizes > 0])


class _Trace(NamedTuple):
    lams: DoubleArray  # rising; the last `n_knots` are knots
    points: DoubleArray  # the solution at each
    zeros: NDArray[np.uint8]  # where D b is zero, at each
    n_knots: int
    defect: float  # relative errors, from conditioning
    swamping: float  # and from outliers


def _follow_with_design(
    y: DoubleArray,
    X: DoubleArray,
    penalty: "csr_array",
    max_steps: int | None,
    lam_min: float,
) -> _Trace:
    """With X = QR, solve for R b, whose design is the identity."""
    from scipy.sparse import csr_array

    n, p = X.shape
    if p == 0:
        return _follow(y[:0], penalty, max_steps, lam_min)
    # The last column of the factor of [X y] is Q'y.
    factor = triangular_factor(X, y)
    R, response = np.asfortranarray(factor[:p, :p]), factor[:p, p].copy()
    if n < p or _is_singular(R, n):
        raise ValueError(
            "X must have independent columns: drop some, or add a ridge penalty by "
            "appending a multiple of the identity to X and zeros to y"
        )
    transformed = csr_array(_solve_rows(R, penalty.toarray(), "T"))
    trace = _follow(response, transformed, max_steps, lam_min)
    return trace._replace(points=_solve_rows(R, trace.points, "N"))


def _solve_rows(
    R: DoubleArray, rows: DoubleArray, trans: Literal["N", "T"]
) -> DoubleArray:
    """Overwrite each row v with the solution of R x = v, or of R'x = v for "T"."""
    from scipy.linalg import solve_triangular

    # SciPy's solver holds the GIL, so a thread would not help: each call is kept short.
    size = max(2**30 // R.size, 8)
    for start in range(0, len(rows), size):
        block = rows[start : start + size]
        block[:] = solve_triangular(R, block.T, trans=trans, check_finite=False).T
    if not np.isfinite(rows).all():
        raise ValueError("X is too small beside y or D, and overflows: rescale them")
    return rows


def _is_singular(R: DoubleArray, n_rows: int) -> bool:
    """Tell whether a triangle is singular to rounding, whatever its columns' units."""
    from scipy.linalg.lapack import dgecon

    if not R.diagonal().all():
        return True
    scaled = R / np.abs(R).max(axis=0)
    # A triangle is its own LU factorisation.
    reciprocal_condition = dgecon(scaled, np.linalg.norm(scaled, 1))[0]
    return bool(reciprocal_condition <= 8 * n_rows**0.5 * _EPSILON)


def _follow(
    y: DoubleArray, penalty: "csr_array", max_steps: int | None, lam_min: float
) -> _Trace:
    from fusedprox._kernels.paths.dual_path import DualPath

    m, p = penalty.shape
    sizes = np.diff(penalty.indptr)
    rows = np.flatnonzero(sizes)
    starts = penalty.indptr[rows]
    weights = np.maximum.reduceat(np.abs(penalty.data), starts)
    data = penalty.data / np.repeat(weights, sizes[rows])
    terms = data * y[penalty.indices]
    rounding = 4 * _EPSILON * np.add.reduceat(np.abs(terms), starts)
    if np.all(np.abs(np.add.reduceat(terms, starts)) <= rounding):
        none = np.zeros((1, m), np.uint8)
        return _Trace(np.array([lam_min]), y[None].copy(), none, 0, 0.0, 0.0)

    largest = float(np.abs(y).max())
    if not 1e-300 * float(weights.max()) < largest < 1e300 * float(weights.min()):
        raise ValueError("the path's knots overflow or underflow: rescale y or D")
    is_outlier = _outliers(y)
    touches_one = np.logical_or.reduceat(is_outlier[penalty.indices], starts)
    path = DualPath(
        y,
        np.append(starts, len(data)).astype(np.int64),
        penalty.indices.astype(np.int32),
        data,
        weights,
        np.flatnonzero(is_outlier).astype(np.int32),
        np.flatnonzero(touches_one).astype(np.int32),
        lam_min,
    )
    interrupt = Interrupt()
    blocks = []
    remaining = np.inf if max_steps is None else max_steps
    while remaining and not path.finished:
        size = int(min(remaining, _KNOTS_A_BLOCK))
        lams, points = np.empty(size), np.empty((size, p))
        zeros = np.empty((size, len(rows)), np.uint8)
        count = path.advance(lams, points, zeros, interrupt)
        blocks.append((lams[:count][::-1], points[:count][::-1], zeros[:count][::-1]))
        remaining -= count
    lams, points, zeros = map(np.concatenate, zip(*reversed(blocks), strict=True))
    all_zeros = np.ones((len(lams), m), np.uint8)
    all_zeros[:, rows] = zeros
    swamping = _swamping(y)
    if path.apart:
        swamping = min(swamping, path.inherited / float(weights.min()))
    n_knots = len(lams) - path.finished
    return _Trace(lams, points, all_zeros, n_knots, path.defect, swamping)
