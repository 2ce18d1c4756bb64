"""Isotropic total variation in NumPy, on arrays whose last axis has the channels."""

import numpy as np
from numpy.testing import assert_allclose


def differences(x):
    """Return the forward differences along each axis but the last, the channels'."""
    axes = range(x.ndim - 1)
    return np.stack([np.diff(x, axis=a, append=x.take([-1], a)) for a in axes])


def objective(x, y, lam):
    norms = np.sqrt((differences(x) ** 2).sum((0, -1)))
    return ((x - y) ** 2).sum() / 2 + lam * norms.sum()


def assert_certified(x, y, lam, dual, gap):
    """The dual is feasible, and proves the gap, which meets the default tolerance."""
    assert np.sqrt((dual**2).sum((0, -1))).max() <= lam * (1 + 1e-14)
    divergence = sum(np.diff(p, axis=a, prepend=0) for a, p in enumerate(dual))
    lower_bound = ((y**2).sum() - ((y + divergence) ** 2).sum()) / 2
    value = objective(x, y, lam)
    assert_allclose(gap, value - lower_bound, atol=1e-10)
    assert gap <= 1e-5 * value + 1e-20
