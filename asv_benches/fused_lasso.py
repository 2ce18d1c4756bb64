"""Fused lasso regression, beside CVXPY."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusedprox import Graph
from fusedprox.estimators import FusedLasso, FusedLassoClassifier, fused_lasso_path

from .common import Row, optional_peer, race, required_peer

Array = NDArray[np.float64]

# Rows, the shape of the grid of features, and the correlation of adjacent columns.
CASES = {
    "chain": (100, (1000,), 0.0),
    "correlated chain": (100, (1000,), 0.9),
    "tall chain": (1000, (100,), 0.5),
    "grid": (100, (30, 30), 0.0),
}
ALPHA, L1 = 0.1, 0.01


def make_problem(case: str) -> tuple[Array, Array, Graph | None]:
    n, shape, correlation = CASES[case]
    rng = np.random.default_rng(0)
    coef = np.zeros(shape)
    coef[tuple(slice(size // 10, size // 4) for size in shape)] = 1
    coef[tuple(slice(size // 2, size * 7 // 10) for size in shape)] = -2
    X = rng.normal(size=(n, coef.size))
    for j in range(1, coef.size):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    graph = Graph.grid(shape) if len(shape) > 1 else None
    return X, X @ coef.ravel() + rng.normal(size=n), graph


def make_labelled_problem(case: str) -> tuple[Array, Any, Graph | None]:
    X, y, graph = make_problem(case)
    return X, y > 0, graph


def fit_ours(X: Array, y: Array, graph: Graph | None) -> Array:
    if y.dtype == bool:
        return (
            FusedLassoClassifier(ALPHA / 10, l1=L1 / 10, graph=graph).fit(X, y).coef_[0]
        )
    return FusedLasso(ALPHA, l1=L1, graph=graph).fit(X, y).coef_


def fit_cvxpy(cp: Any, X: Array, y: Array, graph: Graph | None) -> Array:
    coef = cp.Variable(X.shape[1])
    edges = (Graph.chain(X.shape[1]) if graph is None else graph).edges
    eta = X @ coef + cp.Variable()
    if y.dtype == bool:
        # Ten times the loss, since `fit_ours` takes a tenth of the penalty.
        loss = 10 * cp.sum(cp.logistic(cp.multiply(1 - 2 * y, eta)))
    else:
        loss = cp.sum_squares(y - eta) / 2
    objective = (
        loss / len(y)
        + ALPHA * cp.norm1(coef[edges[:, 0]] - coef[edges[:, 1]])
        + L1 * cp.norm1(coef)
    )
    # QDLDL, because Clarabel's own choice of factorisation can take minutes.
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, direct_solve_method="qdldl")
    return coef.value


class Fit:
    params = [list(CASES), ["fusedprox", "cvxpy"]]
    param_names = ["case", "library"]

    def setup(self, case: str, library: str) -> None:
        fit = (
            partial(fit_cvxpy, required_peer(library))
            if library == "cvxpy"
            else fit_ours
        )
        self.call = partial(fit, *make_problem(case))

    def time_fit(self, case: str, library: str) -> None:
        self.call()


class Classify:
    params = [list(CASES)]
    param_names = ["case"]

    def setup(self, case: str) -> None:
        self.problem = make_labelled_problem(case)

    def time_fit(self, case: str) -> None:
        fit_ours(*self.problem)


class Path:
    params = [list(CASES)]
    param_names = ["case"]

    def setup(self, case: str) -> None:
        self.X, self.y, self.graph = make_problem(case)

    def time_fifty_alphas(self, case: str) -> None:
        fused_lasso_path(self.X, self.y, l1=L1, graph=self.graph)


def comparisons() -> Iterator[Row]:
    cp = optional_peer("cvxpy")
    models = [
        ("FusedLasso", make_problem, 50),
        ("FusedLassoClassifier", make_labelled_problem, 30),
    ]
    for (name, make, target), case in product(models, CASES):
        X, y, graph = make(case)
        yield from race(
            f"{name}, {case}, X {X.shape[0]:,} × {X.shape[1]:,}",
            partial(fit_ours, X, y, graph),
            {"CVXPY": cp and partial(fit_cvxpy, cp, X, y, graph)},
            target=target,
            tolerance=1e-3,  # Clarabel stops on its objective, at 1e-8
        )
