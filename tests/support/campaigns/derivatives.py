"""The Jacobians that both frameworks share, taken here in NumPy, kinks included."""

import numpy as np
from numpy.testing import assert_allclose

from fusedprox import Graph
from fusedprox._autodiff import _host
from fusedprox._autodiff._jacobians import JACOBIANS, Operands

from support.campaigns import draw_lam


def draw_positive(rng, n, *, zeros=True):
    """Return weights of one scale, so that finite differences keep their digits."""
    whole = rng.integers(not zeros, 4, n).astype(float)
    return whole if rng.random() < 0.5 else rng.uniform(0.3, 3, n)


def draw_derivative(rng):
    kind, n = str(rng.choice(list(JACOBIANS))), rng.integers(1, rng.choice([5, 40]))
    y = rng.integers(-4, 5, n) / 2 if rng.random() < 0.5 else rng.normal(size=n)
    lam = np.array([draw_lam(rng)])
    index = weights = sample_weight = l1 = None
    if kind == "graph":
        index = Graph(np.argwhere(np.triu(rng.random((n, n)) < 3 / n, 1)), n).edges
    if kind == "group":
        index = rng.integers(rng.choice([-2, 0]), 6, n)
    if kind == "sorted_l1":
        lam, weights = None, lam / 3 * np.sort(draw_positive(rng, n))[::-1]
    elif kind == "complete":
        lam = lam / n
    elif rng.random() < 0.5 and kind == "graph":
        weights = draw_positive(rng, len(index))
    elif rng.random() < 0.5 and kind != "graph":
        size = n - 1 if kind == "chain" else len(set(index))
        lam, weights = np.ones(1), lam * draw_positive(rng, size)
    if kind in ("chain", "graph", "complete") and rng.random() < 0.5:
        sample_weight = draw_positive(rng, n, zeros=False)
    if kind in ("chain", "graph") and rng.random() < 0.3:
        l1 = rng.choice([0, 0.25, 0.7], 1)
    at = Operands(y, lam, weights, sample_weight, l1)
    return {"kind": kind, "index": index, "at": at, "seed": rng.integers(2**32)}


def check_derivative(kind, index, at, seed):
    rng = np.random.default_rng(seed)
    # Parameters change in proportion, so that none turns negative.
    d = Operands(*(a if a is None else a * rng.normal(size=a.shape) for a in at))
    d = d._replace(y=rng.normal(size=at.y.shape))
    if kind == "sorted_l1":
        d = d._replace(weights=at.weights * np.cos(at.weights))
    if kind in ("chain", "group") and at.weights is not None:
        d = d._replace(lam=None)

    def solve(step):
        moved = (a if b is None else a + step * b for a, b in zip(at, d, strict=True))
        return _host.solve(kind, 1, index, *moved)

    x, h = solve(0), 1e-7
    jacobian = JACOBIANS[kind](np, _host.linear_map, 1, index, x, at)
    change = jacobian.forward(d)
    ahead, behind = (solve(h) - x) / h, (x - solve(-h)) / h
    if np.allclose(ahead, behind, rtol=0, atol=1e-5):  # or else this is a kink
        assert_allclose(change, ahead, rtol=0, atol=1e-4)

    grad = rng.normal(size=x.shape)
    grads = jacobian.reverse(grad, Operands(*(b is not None for b in d)))
    paired = sum((g * b).sum() for g, b in zip(grads, d, strict=True) if b is not None)
    assert_allclose(paired, grad @ change, rtol=0, atol=1e-11)

    # Scaling y and the penalties scales x. Any generalised Jacobian must show that.
    scaling = at._replace(
        sample_weight=None, **{"weights" if d.lam is not None else "lam": None}
    )
    assert_allclose(jacobian.forward(scaling), x, rtol=0, atol=1e-11)


CAMPAIGNS = [(draw_derivative, check_derivative)]
