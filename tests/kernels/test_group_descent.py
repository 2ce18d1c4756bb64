"""Block coordinate descent, checked by the conditions for a minimum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fusedprox._kernels.regression.group_descent import descend


@pytest.mark.parametrize("size", [1, 2, 3, 8])
def test_one_sweep_solves_one_block(size):
    curvature, linear = np.geomspace(1e-3, 1, size), np.arange(2.0, size + 2)
    theta, starts = np.zeros(size), np.array([0, size], np.intp)
    one = np.ones(1)
    descend(np.diag(curvature), linear, starts, one, one, theta[None], 0, 0, 1)
    assert_allclose(curvature * theta + theta / np.linalg.norm(theta), linear, 1e-13)


@pytest.mark.parametrize("seed", range(5))
def test_a_path_on_correlated_columns_takes_few_sweeps(seed):
    # Without extrapolation, some lams of each of these paths take over 300 sweeps.
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(200, 12)) + 3 * rng.normal(size=(200, 1))
    gram, linear = X.T @ X, X.T @ (X[:, :6].sum(axis=1) + 5 * rng.normal(size=200))
    weights, lams = rng.uniform(1, 2, 12), abs(linear).max() * 0.5 ** np.arange(30)
    path, starts = np.zeros((30, 12)), np.arange(13, dtype=np.intp)
    assert descend(gram, linear, starts, weights, lams, path, 0, 1e-7, 300) == 30
    descents, bounds = linear - path @ gram, lams[:, None] * weights
    assert (abs(descents) <= bounds + 1e-5).all()
    assert_allclose(descents[path != 0], (bounds * np.sign(path))[path != 0], atol=1e-5)
