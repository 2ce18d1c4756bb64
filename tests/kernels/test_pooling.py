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


LONG_COLUMNS = {
    "even": lambda rng, n: rng.permutation(rng.exponential(32, n).round().cumsum()),
    "sorted": lambda rng, n: rng.exponential(32, n).round().cumsum(),
    "heavy tails": lambda rng, n: (1e5 * rng.standard_cauchy(n)).round(),
    "mostly one value": lambda rng, n: (
        rng.integers(9 * n, size=n) * (rng.random(n) < 0.2)
    ),
    "one value in any sample": lambda rng, n: np.append(np.ones(n - 2), [-1e7, 1e7]),
}


@pytest.mark.parametrize(
    ("kind", "method", "weighted", "dtype"),
    [
        *((kind, "cpaint", False, float) for kind in LONG_COLUMNS),
        ("even", "cpaint", False, np.float32),
        ("even", "cpaint", True, float),
        ("even", "fusion", False, float),
    ],
)
def test_columns_that_are_listed_in_buckets(kind, method, weighted, dtype):
    n, rng = 2**17 + 77, np.random.default_rng(0)
    y = LONG_COLUMNS[kind](rng, n).astype(dtype)
    weights = rng.integers(1, 4, n) / 2 if weighted else None
    lams = [1.6, 0, 9.6, 16, 17, 200, 20]
    X = np.column_stack([y, -y])  # the second column reuses the first one's workspace
    path = clusterpath(X, lams, method=method, sample_weight=weights, n_threads=1)
    atol = np.spacing(abs(y).max()) + 1e-12 * abs(y).max()
    for lam, centroids in zip(lams, path.centroids, strict=True):
        expected = isotonic_reference(y.astype(float), lam, weights)
        assert abs(centroids - expected[:, None] * [1, -1]).max() <= atol


def test_outliers_leave_the_other_digits():
    y = np.random.default_rng(0).normal(size=2000)
    near, far = (
        prox_tv_complete(np.append(y, [-end, end]), 1e-3)[:-2] for end in (1e3, 1e15)
    )
    assert_array_equal(near, far)
