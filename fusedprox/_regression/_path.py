"""The fits of a penalised linear model along a grid of alphas."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._validation import DoubleArray, check_memory

#: The coefficients, the intercept, the gap, the steps, and whether the gap met `tol`.
LinearFit = tuple[DoubleArray, float, float, int, bool]


@dataclass(frozen=True, eq=False)
class FusedLassoPath:
    """The fits of `fused_lasso_path`, one row for each alpha.

    Attributes
    ----------
    alphas : ndarray of shape (n_alphas,)
    coefs : ndarray of shape (n_alphas, n_features)
    intercepts : ndarray of shape (n_alphas,)
    gaps : ndarray of shape (n_alphas,)
        Bounds on how far each objective is above its minimum.
    n_iter : ndarray of shape (n_alphas,)
    converged : ndarray of bool, of shape (n_alphas,)

    Examples
    --------
    >>> from fusedprox.estimators import fused_lasso_path
    >>> fused_lasso_path([[1, 0], [0, 1], [1, 1]], [1, 3, 4], alphas=5)
    FusedLassoPath(n_alphas=5, n_features=2)
    """

    alphas: DoubleArray
    coefs: DoubleArray
    intercepts: DoubleArray
    gaps: DoubleArray
    n_iter: NDArray[np.intp]
    converged: NDArray[np.bool_]

    def __repr__(self) -> str:
        n_alphas, n_features = self.coefs.shape
        return f"FusedLassoPath({n_alphas=}, {n_features=})"


def follow_path(
    solve: Callable[[float], LinearFit], alphas: DoubleArray, p: int
) -> FusedLassoPath:
    """Call `solve` from the largest alpha down. Return its fits in the given order."""
    K = len(alphas)
    check_memory(8 * K * p, "the path", "ask for fewer alphas")
    coefs, intercepts, gaps = np.empty((K, p)), np.empty(K), np.empty(K)
    n_iter, converged = np.empty(K, np.intp), np.empty(K, bool)
    for k in np.argsort(-alphas, kind="stable"):
        fit = solve(float(alphas[k]))
        coefs[k], intercepts[k], gaps[k], n_iter[k], converged[k] = fit
    return FusedLassoPath(alphas, coefs, intercepts, gaps, n_iter, converged)
