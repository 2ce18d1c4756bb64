"""The checks that the penalised linear models share, before and after a fit."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from fusedprox._data._validation import (
    DoubleArray,
    as_count,
    as_doubles,
    as_lam,
    as_lams,
    as_sample_weight,
    check_choice,
    check_finite,
    check_index_width,
)
from fusedprox._graph._argument import as_feature_graph
from fusedprox._regression._linear import Data
from fusedprox._regression._losses import Loss
from fusedprox._runtime._warnings import warn_unconverged

X_FORMAT: dict[str, Any] = {"accept_sparse": ["csc", "csr"], "dtype": np.float64}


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
