"""SLOPE, beside sortedl1."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusedprox import bh_weights
from fusedprox.estimators import Slope, SlopeClassifier, SlopeCV

from .common import Row, geometric_mean, optional_peer, race, required_peer

Array = NDArray[np.float64]

SHAPES = [(200, 20_000), (5_000, 500)]
LOSSES = ["squared", "logistic"]
DIVISORS = [10, 50]  # of the least alpha at which every coefficient is zero


def make_problem(
    shape: tuple[int, int], loss: str, divisor: int
) -> tuple[Array, Array, str, float]:
    """Return AR(0.6) columns, a response to 20 of them, the loss and alpha."""
    n, p = shape
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(p, n))
    for j in range(1, p):
        columns[j] = 0.6 * columns[j - 1] + 0.8 * columns[j]
    X = columns.T.copy()
    signal = X[:, rng.choice(p, 20, replace=False)] @ rng.choice([-1.0, 1.0], 20)
    if loss == "squared":
        y = signal + rng.normal(size=n)
    else:
        y = (signal + rng.logistic(size=n) > 0).astype(float)
    sums = np.sort(abs((y - y.mean()) @ X))[::-1].cumsum() / n
    return X, y, loss, (sums / bh_weights(p).cumsum()).max() / divisor


def fit_ours(X: Array, y: Array, loss: str, alpha: float) -> Any:
    return (Slope if loss == "squared" else SlopeClassifier)(alpha).fit(X, y)


def fit_peer(sortedl1: Any, X: Array, y: Array, loss: str, alpha: float) -> Any:
    name = "quadratic" if loss == "squared" else loss
    return sortedl1.Slope(bh_weights(X.shape[1]), alpha, loss=name).fit(X, y)


def excess(X: Array, y: Array, loss: str, alpha: float, ours: Any, peer: Any) -> float:
    """Return the share by which our objective is above the peer's, or else zero."""

    def objective(model: Any) -> float:
        coef = np.ravel(model.coef_)
        eta = X @ coef + np.ravel(model.intercept_)
        rows = (
            (y - eta) ** 2 / 2 if loss == "squared" else np.logaddexp(0, eta) - y * eta
        )
        return rows.mean() + alpha * np.sort(abs(coef))[::-1] @ bh_weights(len(coef))

    return max(objective(ours) / objective(peer) - 1, 0)


class Fit:
    params = [SHAPES, LOSSES, DIVISORS, ["fusedprox", "sortedl1"]]
    param_names = ["shape", "loss", "divisor", "library"]

    def setup(self, shape: Any, loss: str, divisor: int, library: str) -> None:
        is_ours = library == "fusedprox"
        fit = fit_ours if is_ours else partial(fit_peer, required_peer(library))
        self.call = partial(fit, *make_problem(shape, loss, divisor))

    def time_fit(self, *_: Any) -> None:
        self.call()


class CrossValidation:
    params = [SHAPES]
    param_names = ["shape"]

    def setup(self, shape: Any) -> None:
        self.X, self.y, *_ = make_problem(shape, "squared", 1)

    def time_fit(self, shape: Any) -> None:
        SlopeCV().fit(self.X, self.y)


def comparisons() -> Iterator[Row]:
    sortedl1, rows = optional_peer("sortedl1"), []
    for shape, loss, divisor in product(SHAPES, LOSSES, DIVISORS):
        problem = make_problem(shape, loss, divisor)
        rows += race(
            f"Slope, {loss}, X {shape[0]:,} × {shape[1]:,}, alpha_max / {divisor}",
            partial(fit_ours, *problem),
            {"sortedl1": sortedl1 and partial(fit_peer, sortedl1, *problem)},
            target=1,
            difference=partial(excess, *problem),
        )
    yield from rows
    yield geometric_mean("Slope, geometric mean", rows, target=2)
