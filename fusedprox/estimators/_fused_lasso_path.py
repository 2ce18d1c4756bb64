"""The path of fused lasso regression."""

from functools import partial
from typing import Any

from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn.utils.validation import check_array

from fusedprox._data._labels import check_row_order
from fusedprox._data._validation import as_data, as_lam, as_limits
from fusedprox._regression._fused_lasso import alpha_max, trace_path
from fusedprox._regression._losses import as_loss
from fusedprox._regression._path import FusedLassoPath
from fusedprox.estimators._checks import fitting
from fusedprox.estimators._linear_checks import (
    X_FORMAT,
    alpha_grid,
    gather,
    warn_if_unfinished,
)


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
