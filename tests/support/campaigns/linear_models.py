"""Every loss with each penalty, as a fixed point of a proximal-gradient step."""

import numpy as np
from scipy import sparse
from scipy.special import expit

from fusedprox import prox_sorted_l1, prox_tv1d

from support.campaigns import draw_weights
from support.linear_models import LOSSES, draw_response, make_model


def draw_linear_model(rng):
    n, p = rng.integers(4, 25), rng.integers(1, rng.choice([5, 25, 200]))
    X = np.round(rng.normal(size=(n, p)), rng.integers(3))
    X[:, rng.integers(p)] = X[:, 0] * rng.integers(-1, 2)
    loss = LOSSES[rng.integers(len(LOSSES))]
    y = draw_response(rng, loss, X[:, 0] + rng.normal())
    if loss in ("poisson", "logistic"):
        y[:2] = 0, 1
    ranks = np.sort(np.round(rng.random(p), rng.integers(3)))[::-1]
    ranks[0] = 1
    return {
        "X": X,
        "y": y,
        "loss": loss,
        "alpha": 10 ** rng.uniform(-2.5, 0),
        "rank_weights": ranks if rng.random() < 0.6 else None,
        "weights": draw_weights(rng, n, zeros=False) ** 0.5,
        "fit_intercept": rng.random() < 0.7,
        "is_sparse": rng.random() < 0.3,
    }


def check_linear_model(
    X, y, loss, alpha, rank_weights, weights, fit_intercept, is_sparse
):
    options = {"fit_intercept": fit_intercept, "tol": 1e-10}
    if rank_weights is None:
        model = make_model("fused", loss, alpha, l1=alpha / 4, **options)
    else:
        model = make_model("slope", loss, alpha, weights=rank_weights, **options)
    model.fit(sparse.csr_array(X) if is_sparse else X, y, weights)
    coef = model.coef_.ravel()
    eta = X @ coef + model.intercept_
    residual = (weights / weights.sum()) * {
        "squared": lambda: y - eta,
        "poisson": lambda: y - np.exp(eta),
        "gamma": lambda: y * np.exp(-eta) - 1,
        "huber": lambda: np.clip(y - eta, -model.delta, model.delta),
        "logistic": lambda: y - expit(eta),
    }[loss]()
    step = (abs(coef).max() or 1) / alpha
    ahead = coef + step * residual @ X
    if rank_weights is None:
        moved = prox_tv1d(ahead, step * alpha, l1=step * alpha / 4)
    else:
        moved = prox_sorted_l1(ahead, step * alpha * rank_weights)
    assert abs(moved - coef).max() <= 1e-4 * step * alpha
    assert abs(residual.sum() if fit_intercept else model.intercept_) <= 1e-4 * alpha


CAMPAIGNS = [(draw_linear_model, check_linear_model)]
