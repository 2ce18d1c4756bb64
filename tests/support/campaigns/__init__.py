"""Random small problems for the exact solvers, rich in ties, zeros and mixed scales.

Each module here has a list, CAMPAIGNS, of pairs (draw, check). `draw(rng)` returns a
problem as a dict, and `check(**problem)` solves it and asserts that the answer is
right, by a certificate or another solver. A pair should take a few milliseconds at
most, so SciPy's and NumPy's checked helpers are best avoided.
"""

import numpy as np


def draw_values(rng, n):
    """Return n values of one kind, at a scale of order 1."""
    kind = rng.integers(6)
    if kind == 0:
        return rng.integers(0, 3, n).astype(float)
    if kind == 1:
        return rng.integers(-9, 10, n).astype(float)
    if kind == 2:
        return rng.integers(-20, 21, n) / 10
    if kind == 3:
        return rng.normal(size=n) * (rng.random(n) < 0.5)
    if kind == 4:
        return rng.normal(size=n) * 10.0 ** rng.integers(-6, 3, n)
    return rng.normal(size=n)


def draw_weights(rng, n, *, zeros=True):
    """Return n non-negative weights: equal, whole, smooth or of mixed scales."""
    kind = rng.integers(4)
    if kind == 0:
        weights = np.ones(n)
    elif kind == 1:
        weights = rng.integers(1, 4, n).astype(float)
    elif kind == 2:
        weights = rng.uniform(0.1, 3, n)
    else:
        weights = 10.0 ** rng.integers(-4, 5, n)
    if zeros and rng.random() < 0.3:
        weights[rng.random(n) < 0.3] = 0
    return weights


def draw_lam(rng):
    """Return a lam for `draw_values`, often one at which whole numbers tie."""
    if rng.random() < 0.5:
        return float(rng.choice([0, 0.05, 0.1, 0.25, 1 / 3, 0.5, 1, 2, 3]))
    return float(10 ** rng.uniform(-3, 1.5))
