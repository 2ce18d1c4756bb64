"""Pooling in batches, on columns long enough to use them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fusedprox import clusterpath, prox_tv_complete

from support.complete import isotonic_reference

# The gaps between sorted values, whose mean is about 1.
GAPS = {
    "random": lambda rng, n: rng.exponential(size=n),
    "ties": lambda rng, n: 2.0 * rng.integers(0, 2, n),
    "a block eats to the right": lambda rng, n: np.where(np.arange(n) < 9, 0, 1.001),
    "a block eats to the left": lambda rng, n: np.where(np.arange(n) > n - 9, 0, 1.001),
    "rare violators": lambda rng, n: np.where(rng.random(n) < 0.03, 0, 1.03),
    "waves": lambda rng, n: 1 + np.sin(np.arange(n) / 40),
}


@pytest.mark.parametrize("kind", GAPS)
@pytest.mark.parametrize("n", [127, 128, 131, 512, 513, 641, 3001])
@pytest.mark.parametrize("weighted", [False, True])
def test_matches_isotonic_regression(kind, n, weighted):
    rng = np.random.default_rng(n)
    y = rng.permutation(GAPS[kind](rng, n).cumsum())
    weights = 10 ** rng.uniform(-3, 0.9, n) if weighted else None
    lams = [0, 0.02, 0.2, 0.45, 0.5, 0.55, 2]
    path = clusterpath(y, lams, sample_weight=weights).centroids[:, :, 0]
    for lam, warm in zip(lams, path, strict=True):
        expected = isotonic_reference(y, lam, weights)
        cold = prox_tv_complete(y, lam, sample_weight=weights)
        assert_allclose([cold, warm], [expected, expected], rtol=0, atol=1e-12 * n)


@pytest.mark.parametrize(
    ("shuffled", "dtype"), [(True, float), (True, np.float32), (False, float)]
)
def test_a_column_whose_table_is_read_in_slices(shuffled, dtype):
    # The second column has too few cells for slices, and so has the first at the end.
    n, rng = 340_000, np.random.default_rng(0)
    y = rng.exponential(32, size=n).round().cumsum()  # whole numbers pool exactly
    X = np.column_stack([y, y // 300]).astype(dtype)
    X = rng.permutation(X) if shuffled else X
    lams = [1.6, 9.6, 16]
    path = clusterpath(X, lams, n_threads=1).centroids
    assert 1 < len(np.unique(path[-1, :, 0])) < n / 8
    for lam, centroids in zip(lams, path, strict=True):
        for column, x in zip(X.T, centroids.T, strict=True):
            assert_allclose(
                x, prox_tv_complete(column, lam), rtol=0, atol=np.spacing(X.max())
            )


def test_outliers_leave_the_other_digits():
    y = np.random.default_rng(0).normal(size=2000)
    near, far = (
        prox_tv_complete(np.append(y, [-end, end]), 1e-3)[:-2] for end in (1e3, 1e15)
    )
    assert_array_equal(near, far)
