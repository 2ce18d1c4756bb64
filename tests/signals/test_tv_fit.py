"""`tv_fit` against CVXPY, certificates and known values."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logit

from fusedprox import Graph, prox_tv_grid, tv_fit

from support.campaigns.signals import check_robust, draw_robust

SPIKE = [0, 0, 100, 0, 0, 10, 10, 10]


@pytest.mark.parametrize(
    ("y", "lam", "options", "expected"),
    [
        (
            [2, 0, 30, 45],
            3,
            {"loss": "poisson", "exposure": [10, 5, 20, 30]},
            [1 / 3, 1 / 3, 1.44, 1.44],
        ),
        (
            [1, 0, 9, 8],
            2,
            {"loss": "binomial", "exposure": 10},
            [0.15, 0.15, 0.75, 0.75],
        ),
        ([1, 2, 10, 8], 0.5, {"loss": "gamma"}, [2, 2, 7.2, 7.2]),
        (SPIKE, 0.8, {"loss": "absolute"}, [0] * 5 + [10] * 3),
        (SPIKE, 1.5, {"loss": "huber"}, [0.625] * 5 + [9.5] * 3),
        ([0, 0, 0], 1, {"loss": "poisson"}, [0, 0, 0]),
        ([3, 0, 3], 1, {"loss": "poisson", "exposure": [1, 0, 1]}, [3, 3, 3]),
        ([1, np.nan, 1], 0, {"loss": "gamma"}, [1, 1, 1]),
        ([5, 1, 4, 2], np.inf, {"loss": "absolute"}, [2] * 4),
        (range(10), np.inf, {"loss": "quantile", "quantile": 0.75}, [7] * 10),
    ],
)
def test_right_values(y, lam, options, expected):
    assert_allclose(tv_fit(y, lam, **options), expected, rtol=1e-14)


def convex_loss(loss, theta, y, exposure):
    """Return CVXPY's losses, and the function that turns the fit into theta."""
    if loss == "poisson":
        return cp.multiply(exposure, cp.exp(theta)) - cp.multiply(y, theta), np.log
    if loss == "binomial":
        return cp.multiply(exposure, cp.logistic(theta)) - cp.multiply(y, theta), logit
    if loss == "gamma":
        return cp.multiply(y, cp.exp(-theta)) + theta, np.log
    r = y - theta
    robust = {"absolute": cp.abs(r), "quantile": cp.maximum(0.8 * r, -0.2 * r)}
    return robust.get(loss, cp.huber(r, 1.5) / 2), np.asarray


@pytest.mark.parametrize(
    "loss", ["poisson", "binomial", "gamma", "absolute", "quantile", "huber"]
)
@pytest.mark.parametrize("shape", [(150,), (12, 13), (4, 5, 6), "graph"])
def test_agrees_with_cvxpy(loss, shape):
    rng = np.random.default_rng(0)
    if shape == "graph":
        graph, shape = Graph.knn(rng.random((120, 2)), 3, phi=30), (120,)
        options = {"graph": graph}
    else:
        graph, options = Graph.grid(shape), {}
    n = graph.n_nodes
    exposure, weights = rng.integers(5, 30, n), rng.uniform(0.5, 2, n)
    y = rng.binomial(exposure, np.where(np.arange(n) < n / 2, 0.3, 0.6)).astype(float)
    if loss in ("poisson", "binomial"):
        options["exposure"] = exposure.reshape(shape)
    else:
        # CVXPY's exponential cones lose digits on values near zero.
        y += 1 + rng.exponential(size=n) ** 3
    options |= {"quantile": {"quantile": 0.8}, "huber": {"delta": 1.5}}.get(loss, {})
    weights[::17] = 0
    given = np.where(weights > 0, y, np.nan).reshape(shape)
    x = tv_fit(given, 0.4, loss=loss, sample_weight=weights.reshape(shape), **options)

    theta = cp.Variable(n)
    losses, link = convex_loss(loss, theta, y, exposure)
    steps = cp.abs(theta[graph.edges[:, 0]] - theta[graph.edges[:, 1]])
    objective = weights @ losses + 0.4 * graph.weights @ steps
    least = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    assert x.shape == shape
    theta.value = link(x.ravel())
    assert least - 1e-5 * abs(least) <= objective.value <= least + 1e-8 * abs(least)


@given(st.integers(10**6, 10**7))
def test_no_set_of_nodes_can_move_to_lower_a_robust_objective(seed):
    check_robust(**draw_robust(np.random.default_rng(seed)))


@pytest.mark.parametrize("lam", [0.25, 0.5, 1])
def test_ties_go_to_the_lowest_minimiser(lam):
    y = np.random.default_rng(0).integers(0, 3, (3, 3))
    tails, heads = Graph.grid(y.shape).edges.T
    trials = np.indices((3,) * 9).reshape(9, -1).T
    steps = abs(trials[:, tails] - trials[:, heads]).sum(axis=1)
    objectives = abs(trials - y.ravel()).sum(axis=1) + lam * steps
    lowest = trials[objectives == objectives.min()].min(axis=0)
    assert_array_equal(tv_fit(y, lam, loss="absolute").ravel(), lowest)


def test_the_squared_loss_is_the_operator_and_the_limit_of_huber():
    y = np.random.default_rng(0).normal(size=(20, 30))
    x = prox_tv_grid(y, 0.3)
    assert_array_equal(tv_fit(y, 0.3), x)
    # No residual is above 4 lam, so the cuts must find the same answer.
    assert_allclose(tv_fit(y, 0.3, loss="huber", delta=1.3), x, atol=1e-12)


@pytest.mark.parametrize("loss", ["squared", "poisson", "gamma", "absolute", "huber"])
def test_a_component_without_data_is_nan(loss):
    y = pd.Series({"c": np.nan, "a": 4.0, "b": np.nan, "d": np.nan})
    x = tv_fit(y, 1, graph=[("a", "b"), ("c", "d")], loss=loss)
    assert_allclose(x, [np.nan, 4, 4, np.nan])


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1, -2], {"loss": "poisson"}, "cannot be negative: got -2 at index 1"),
        ([1, 11], {"loss": "binomial", "exposure": 10}, "above the trials"),
        ([0, 2], {"loss": "binomial"}, "above the trials"),
        ([1, 2], {"loss": "poisson", "exposure": [1, 0]}, "0 where exposure is"),
        ([1, 2], {"exposure": 3}, "exposure goes with.*not with 'squared'"),
        ([1, 0], {"loss": "gamma"}, "needs y > 0"),
        ([1, 2], {"loss": "quantile", "quantile": 1}, "strictly between"),
        ([1, 2], {"quantile": 0.9}, "goes with loss='quantile'"),
        ([1, 2], {"loss": "huber", "delta": 0}, "delta must be positive"),
        (np.eye(2), {"sample_weight": [1, 2]}, r"must have shape \(2, 2\)"),
        ([np.nan, np.nan], {}, "no data"),
        ([[1, 2]], {"graph": [(0, 1)]}, "must be 1-D"),
    ],
)
def test_bad_input_names_the_cause(y, options, message):
    with pytest.raises(ValueError, match=message):
        tv_fit(y, 1, **options)
