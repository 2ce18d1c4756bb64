"""The minimiser over one block, where the block's curvatures differ."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fusedprox._kernels.regression.group_descent import descend


@pytest.mark.parametrize("size", [1, 2, 3, 8])
def test_one_sweep_solves_one_block(size):
    curvature, linear = np.geomspace(1e-3, 1, size), np.arange(2.0, size + 2)
    theta, starts = np.zeros(size), np.array([0, size], np.intp)
    descend(np.diag(curvature), linear, starts, np.ones(1), theta, 0, 1)
    assert_allclose(curvature * theta + theta / np.linalg.norm(theta), linear, 1e-13)
