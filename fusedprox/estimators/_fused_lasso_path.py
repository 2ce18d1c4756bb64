"""The path of fused lasso regression, and the checks that its estimators share."""

import numbers
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn.utils.validation import check_array

from fusedprox._data._labels import (
    check_row_order,
)
from fusedprox._data._validation import (
    DoubleArray,
    as_count,
    as_data,
    as_doubles,
    as_lam,
    as_lams,
    as_limits,
    as_sample_weight,
    check_choice,
    check_finite,
    check_index_width,
)
from fusedprox._graph._argument import (
    as_feature_graph,
)
from fusedprox._regression._fused_lasso import (
    FusedLassoPath,
    alpha_max,
    trace_path,
)
from fusedprox._regression._linear import Data
from fusedprox._regression._losses import Loss, as_loss
from fusedprox._runtime._warnings import (
    warn_unconverged,
)
from fusedprox.estimators._checks import fitting

X_FORMAT: dict[str, Any] = {"accept_sparse": ["csc", "csr"], "dtype": np.float64}


def fused_lasso_path(
    X: ArrayLike,
    y: ArrayLike,
    alphas: int | ArrayLike = 50,
    *,
    l1: float = 0.0,
    eps: float = 1e-3,
    graph: Any = None,
    loss: str = "squared",
    delta: float = 1.0,
    sample_weight: ArrayLike | None = None,
    fit_intercept: bool = True,
    tol: float = 1e-8,
    max_iter: int = 10_000,
) -> FusedLassoPath:
    """Fit `FusedLasso` at many alphas, each from the solution at the last.

    Minimises, for each alpha, ::

        ‖y − Xβ − b‖² / (2n) + alpha Σ_(i,j) w_ij |β_i − β_j| + l1 ‖β‖₁

    Parameters
    ----------
    X : array_like or sparse matrix of shape (n_samples, n_features)
    y : array_like of shape (n_samples,)
    alphas : int or array_like, default 50
        The alphas, in any order. An integer gives that many, falling geometrically
        from the least alpha at which each component of the graph has one value.
    l1 : float, default 0
        The strength of the L1 penalty.
    eps : float, default 1e-3
        The ratio of the smallest alpha to the largest, where `alphas` is a number.
    graph, loss, delta, sample_weight, fit_intercept, tol, max_iter
        See `FusedLasso`.

    Returns
    -------
    FusedLassoPath
        The fits, in the order of `alphas`.

    Examples
    --------
    >>> import numpy as np
    >>> from fusedprox.estimators import fused_lasso_path
    >>> fused_lasso_path(np.eye(4), [0, 0, 4, 4], [1, 0.5], fit_intercept=False).coefs
    array([[2., 2., 2., 2.],
           [1., 1., 3., 3.]])
    """
    check_row_order(X=X, y=y, sample_weight=sample_weight)
    l1, limits = as_lam(l1, "l1"), as_limits(tol, max_iter)
    matrix = (
        check_array(X, input_name="X", **X_FORMAT) if issparse(X) else as_data(X, "X")
    )
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"X must be 2-D and not empty, got shape {matrix.shape}")
    data = gather(
        X, matrix, y, sample_weight, graph, fit_intercept, as_loss(loss, delta)
    )
    path = trace_path(
        data,
        alpha_grid(alphas, eps, partial(alpha_max, data, l1, limits[1])),
        l1,
        *limits,
    )
    with fitting():
        warn_if_unfinished(path.converged, *limits)
    return path


def gather(
    given: Any,
    X: Any,
    y: Any,
    sample_weight: Any,
    graph: Any,
    fit_intercept: Any,
    loss: Loss,
) -> Data:
    """Finish the checks, once the `given` X has become a matrix of floats."""
    n, p = X.shape
    y = as_doubles(y, "y", 1)
    if len(y) != n:
        raise ValueError(f"y has {len(y)} entries, but X has {n} rows")
    check_choice(fit_intercept, "fit_intercept", (True, False))
    check_index_width(max(n, p), "rows or columns in X")
    if isinstance(X, np.ndarray):
        X = as_doubles(X, "X", 2)
    else:
        check_finite(X.data, "X")
    weights = as_sample_weight(sample_weight, n)
    if weights is None:
        weights = np.ones(n)
    elif not weights.any():
        raise ValueError("sample_weight must not be all zero")
    if graph is not None:
        graph = as_feature_graph(graph, given, p)
    loss.check(y[weights > 0])
    return Data(X, y, weights, graph, bool(fit_intercept), loss)


def as_grid(value: Any, name: str) -> DoubleArray:
    grid = as_lams(value, name)
    if not len(grid):
        raise ValueError(f"{name} must not be empty")
    return grid


def alpha_grid(alphas: Any, eps: Any, find_largest: Callable[[], float]) -> DoubleArray:
    """Return the given `alphas`, or that many which fall by the ratio `eps` in all."""
    if not 0 < (eps := as_lam(eps, "eps")) <= 1:
        raise ValueError(f"eps must be above 0 and at most 1, got {eps}")
    if not isinstance(alphas, numbers.Integral):
        return as_grid(alphas, "alphas")
    ratios = np.geomspace(1, eps, as_count(alphas, "alphas", minimum=1))
    # Just above the knot, where rounding cannot leave a step.
    return find_largest() * (1 + 1e-9) * ratios


def warn_if_unfinished(converged: Any, tol: float, max_iter: int) -> None:
    if not converged.all():
        warn_unconverged(
            f"{np.count_nonzero(~converged)} of {converged.size} fits had "
            f"a duality gap above tol={tol:g} after max_iter={max_iter} steps: raise "
            "either, or standardise X"
        )
