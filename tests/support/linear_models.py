"""The penalised linear models, written out again for CVXPY."""

import cvxpy as cp
import numpy as np
from scipy.special import expit, xlogy

from fusedprox import Graph, bh_weights
from fusedprox.estimators import (
    FusedLasso,
    FusedLassoClassifier,
    Slope,
    SlopeClassifier,
)

LOSSES = ["squared", "poisson", "gamma", "huber", "logistic"]


def make_model(penalty, loss, *arguments, **options):
    regressor, classifier = {
        "fused": (FusedLasso, FusedLassoClassifier),
        "slope": (Slope, SlopeClassifier),
    }[penalty]
    if loss == "logistic":
        return classifier(*arguments, **options)
    return regressor(*arguments, loss=loss, delta=0.4, **options)


def draw_response(rng, loss, eta):
    if loss == "poisson":
        return rng.poisson(np.exp(eta)).astype(float)
    if loss == "gamma":
        return rng.gamma(3, np.exp(eta) / 3)
    if loss == "logistic":
        return (rng.random(len(eta)) < expit(eta)).astype(float)
    return eta + rng.standard_t(2, len(eta)) / 2


def make_data(loss, n=60, p=12, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(0.3, 1, (n, p)) * (rng.random((n, p)) < 0.7)
    return X, draw_response(rng, loss, 0.5 + X[:, :8] @ np.repeat([0.4, -0.3], 4))


def _losses(model, y, eta):
    loss = getattr(model, "loss", "logistic")
    if loss == "poisson":
        return cp.exp(eta) - cp.multiply(y, eta) + xlogy(y, y) - y
    if loss == "gamma":
        return cp.exp(np.log(y) - eta) + eta - np.log(y) - 1
    if loss == "logistic":
        return cp.logistic(eta) - cp.multiply(y, eta)
    return (cp.huber(y - eta, model.delta) if loss == "huber" else (y - eta) ** 2) / 2


def _penalty(model, coef):
    p = coef.shape[0]
    if hasattr(model, "q"):
        is_named = isinstance(model.weights, str)
        weights = bh_weights(p, model.q) if is_named else model.weights
        return model.alpha * cp.dotsort(cp.abs(coef), weights)
    graph = Graph.chain(p) if model.graph is None else model.graph
    steps = coef[graph.edges[:, 0]] - coef[graph.edges[:, 1]]
    return model.alpha * graph.weights @ cp.abs(steps) + model.l1 * cp.norm1(coef)


def _objective(model, X, y, weights, coef, intercept):
    losses = _losses(model, y, X @ coef + intercept)
    return weights @ losses / weights.sum() + _penalty(model, coef)


def objective(model, X, y, weights):
    """Return the objective at the model's fit."""
    coef, intercept = cp.Constant(model.coef_.ravel()), np.squeeze(model.intercept_)
    return _objective(model, X, y, weights, coef, intercept).value


def least_objective(model, X, y, weights):
    intercept = cp.Variable() if model.fit_intercept else 0
    cost = _objective(model, X, y, weights, cp.Variable(X.shape[1]), intercept)
    problem = cp.Problem(cp.Minimize(cost))
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
