"""Problems and independent references for the degree prior."""

import itertools
import runpy
from pathlib import Path

import numpy as np
from numpy.testing import assert_array_equal

# By its path: with the checkout's root importable, its sources would hide the install.
_hubs = runpy.run_path(str(Path(__file__).parents[2] / "asv_benches" / "hubs.py"))
hub_samples, hub_correlations = _hubs["hub_samples"], _hubs["hub_correlations"]


def off_diagonal(matrix):
    p = len(matrix)
    return matrix[~np.eye(p, dtype=bool)].reshape(p, p - 1)


def penalty(x, weights):
    return np.sum(-np.sort(-abs(off_diagonal(x))) @ weights)


def objective(S, precision, weights):
    log_det = 2 * np.log(np.linalg.cholesky(precision).diagonal()).sum()
    return np.sum(S * precision) - log_det + penalty(precision, weights)


def cvxpy_penalty(x, weights):
    import cvxpy as cp

    p = x.shape[0]
    rows = (cp.abs(x[i, [j for j in range(p) if j != i]]) for i in range(p))
    return sum(cp.dotsort(row, weights) for row in rows)


def every_edge_set(matrix, weights):
    """Return, for each non-empty set of edges, its sum of |matrix| and its penalty."""
    p = len(matrix)
    i, j = np.triu_indices(p, 1)
    chosen = np.array(list(itertools.product([0, 1], repeat=len(i))))[1:]
    degrees = chosen @ (np.eye(p, dtype=int)[i] + np.eye(p, dtype=int)[j])
    costs = np.append(0, np.cumsum(weights))[degrees].sum(axis=1)
    return 2 * chosen @ abs(matrix[i, j]), costs


def assert_is_degree_prox(Z, weights, x):
    """Z − x must be a subgradient of the penalty at x. Exhaustive, so keep p small."""
    assert_array_equal(x, x.T)
    assert_array_equal(x.diagonal(), Z.diagonal())
    scale = abs(Z).max()
    pulls, costs = every_edge_set(Z - x, weights)
    assert np.all(pulls <= costs + 1e-5 * scale)
    assert abs(np.sum((Z - x) * x) - penalty(x, weights)) <= 1e-5 * scale**2


def joint_objective(S, fit, sizes, graph):
    weights, precisions = np.zeros(S.shape[1] - 1), fit.precisions
    losses = [objective(*pair, weights) for pair in zip(S, precisions, strict=True)]
    entries = np.array([off_diagonal(precision).ravel() for precision in precisions])
    differences = abs(entries[graph.edges[:, 0]] - entries[graph.edges[:, 1]]).sum(
        axis=1
    )
    penalties = (
        fit.lam * abs(entries).sum() + fit.lam_fuse * graph.weights @ differences
    )
    return sizes @ losses / sizes.mean() + penalties
