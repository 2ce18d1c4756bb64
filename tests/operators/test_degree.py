import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from fusedprox import ConvergenceWarning, concave_weights, prox_degree

from support.precision import (
    assert_is_degree_prox,
    cvxpy_penalty,
    hub_correlations,
    off_diagonal,
    penalty,
)


def prox_objective(x, Z, weights):
    return np.sum((x - Z) ** 2) / 2 + penalty(x, weights)


@pytest.mark.parametrize(("h", "beta"), [("sqrt", 0.5), ("log", 0), ("linear", 0)])
def test_matches_cvxpy_on_an_asymmetric_matrix(h, beta):
    Z = np.random.default_rng(0).normal(size=(10, 10))
    weights = 0.8 * concave_weights(9, h, beta=beta)
    x = cp.Variable((10, 10), symmetric=True)
    cost = cp.sum_squares(x - Z) / 2 + cvxpy_penalty(x, weights)
    least = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    ours = prox_degree(Z, weights)
    assert_allclose(ours, x.value, atol=2e-4)
    assert prox_objective(ours, Z, weights) <= least + 1e-7


@given(
    arrays(float, (5, 5), elements=st.integers(-8, 8)),
    arrays(float, 4, elements=st.integers(0, 12)),
)
def test_certificate(Z, weights):
    Z, weights = Z + Z.T, np.sort(weights)[::-1]
    assert_is_degree_prox(Z, weights, prox_degree(Z, weights))


def test_equal_weights_soft_threshold():
    Z = hub_correlations(20, 30)
    Z = (Z + Z.T) / 2
    expected = Z - np.clip(Z, -0.2, 0.2)
    assert_array_equal(
        off_diagonal(prox_degree(Z, np.full(19, 0.2))), off_diagonal(expected)
    )


def test_ties_across_rows_are_exact():
    # A path 0-1-2-3 under the max norm: four rows each pay 1 for three tied edges.
    Z = np.diag([3.0, 3.1, 2.9], 1)
    x = prox_degree(Z + Z.T, [1, 0, 0])
    assert len(np.unique(x.diagonal(1))) == 1
    assert_allclose(x[0, 1], 3 - 4 / 6, rtol=1e-14)


def test_zeros_and_ties_are_those_of_a_longer_solve():
    Z = hub_correlations(80, 100)
    weights = 0.4 * concave_weights(79, beta=0.1)
    x, tighter = prox_degree(Z, weights), prox_degree(Z, weights, tol=1e-15)
    assert_array_equal(x != 0, tighter != 0)
    assert len(np.unique(abs(x))) == len(np.unique(abs(tighter))) < np.sum(x != 0) / 3


def test_stopping_early_warns_with_a_gap_that_bounds_the_error():
    Z = hub_correlations(40, 50)
    weights = 0.5 * concave_weights(39, beta=0.1)
    with pytest.warns(ConvergenceWarning, match="raise max_iter"):
        x, gap = prox_degree(Z, weights, max_iter=1, return_gap=True)
    least = prox_objective(prox_degree(Z, weights), Z, weights)
    assert 0 < prox_objective(x, Z, weights) - least <= gap


@pytest.mark.parametrize("size", [1e6, 1e15, 1e100])
def test_outliers_leave_the_fine_structure(size):
    # Once an entry leads its rows by more than a weight, its size changes nothing else.
    Z = hub_correlations(30, 40)
    weights = 0.4 * concave_weights(29, beta=0.1)
    outliers = np.zeros_like(Z)
    outliers[0, [1, 2, 3]] = outliers[[1, 2, 3], 0] = 1, -1, 2
    Z[outliers != 0] = 0
    expected = prox_degree(Z + 4 * outliers, weights, tol=1e-15) - 4 * outliers
    x = prox_degree(Z + size * outliers, weights)
    assert_allclose(x, expected + size * outliers, rtol=1e-15, atol=1e-5)
    assert_array_equal(x != 0, expected != 0)
    assert x[0, 1] == -x[0, 2]


def test_infinite_first_weight_empties_the_graph():
    assert_array_equal(prox_degree(np.ones((3, 3)), [np.inf, 0]), np.eye(3))


@pytest.mark.parametrize(
    ("Z", "weights", "message"),
    [
        (np.eye(3), [1, 2], "must not rise"),
        (np.eye(3), [3, 2, 1], r"weights must have shape \(2,\)"),
        (np.ones(3), [2, 1], "Z must be a square"),
        (np.broadcast_to(0.0, (10**6, 10**6)), [1], "1,000,000 variables in Z"),
    ],
    ids=["rising", "long", "vector", "huge"],
)
def test_refusals(Z, weights, message):
    with pytest.raises(ValueError, match=message):
        prox_degree(Z, weights)
