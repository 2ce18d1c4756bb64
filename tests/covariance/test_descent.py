"""The sparse factor, and the graphical lasso by columns."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fusedprox import scale_free_path, scale_free_precision
from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._kernels.covariance.cholesky import inverse, log_det
from fusedprox._kernels.covariance.descent import LassoDescent

from support.precision import hub_correlations, objective


@settings(max_examples=40)
@given(
    p=st.integers(1, 140),
    degree=st.sampled_from([0, 1, 3, 8, 50]),
    least=st.sampled_from([0.1, -0.1]),
)
def test_factor_and_inverse_match_numpy(p, degree, least):
    rng = np.random.default_rng(p)
    upper = np.triu(rng.normal(size=(p, p)) * (rng.random((p, p)) < degree / p), 1)
    matrix = upper + upper.T
    matrix += (least - np.linalg.eigvalsh(matrix)[0]) * np.eye(p)
    if least < 0:
        assert log_det(matrix) == -np.inf
        return
    assert_allclose(log_det(matrix), np.linalg.slogdet(matrix)[1], atol=1e-10)
    result = inverse(np.triu(matrix))
    assert_array_equal(result, result.T)
    assert_allclose(result, np.linalg.inv(matrix), atol=1e-11)


@pytest.mark.parametrize(
    ("p", "n", "lam"), [(200, 300, 0.2), (60, 10, 0.15), (30, 100, 0.02)]
)
def test_each_sweeps_gap_bounds_the_true_one(p, n, lam):
    deviations = np.geomspace(0.8, 1.25, p)
    S = hub_correlations(p, n) * np.outer(deviations, deviations)
    weights = np.full(p - 1, lam)
    reference = scale_free_precision(S, lam, h="linear", solver="nested", tol=1e-12)
    least = objective(S, reference.precision, weights)
    for n_sweeps in (2, 3, 30):
        W, theta = S + lam / 2 * (np.diag(S.diagonal()) - S), np.eye(p)
        descent = LassoDescent(S, W, theta, 1e-12, lam)
        descent.run(n_sweeps, Interrupt())
        assert objective(S, theta, weights) - least <= descent.gap < np.inf
    assert descent.solved
    assert_allclose(theta, reference.precision, atol=1e-4)


def test_few_samples_need_few_sweeps():
    S = hub_correlations(100, 10)
    assert scale_free_precision(S, 0.15, h="linear").n_iter <= 20


@pytest.mark.parametrize("lam", [0.005, 0.27])
def test_dense_graphs_and_stray_variables(lam):
    # One is left to the gradient solver, and the other is solved without its blocks.
    S = np.eye(103)
    S[:100, :100] = 0.2 + 0.8 * hub_correlations(100, 1000)
    fit = scale_free_precision(S, lam / 1.2, h="linear")
    reference = scale_free_precision(S, lam / 1.2, h="linear", solver="nested")
    assert fit.converged
    assert_allclose(fit.precision, reference.precision, atol=1e-3)
    assert not fit.covariance[100:, :100].any()


def test_warm_sweeps_equal_cold_ones():
    S = hub_correlations(50, 20)
    path = scale_free_path(S, [np.inf, 0.6, 0.5, 0.2, 0.19], h="linear", tol=1e-13)
    for index, lam in enumerate(path.lams):
        cold = scale_free_precision(S, lam, h="linear", tol=1e-13)
        assert_allclose(path.result(index).precision, cold.precision, atol=1e-5)
        assert_array_equal(path.result(index).edges, cold.edges)
