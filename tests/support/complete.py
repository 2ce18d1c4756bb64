"""Independent answers for total variation on the complete graph."""

import numpy as np
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import isotonic_regression

from fusedprox import cluster_tree

point_sets = arrays(
    float,
    st.tuples(st.integers(2, 50), st.integers(1, 3)),
    elements=st.integers(-3, 3) | st.integers(-10_000, 10_000).map(lambda k: k / 1000),
)


def isotonic_reference(y, lam, weights=None):
    """Solve by SciPy's isotonic regression of the shifted, sorted data."""
    weights = np.ones(len(y)) if weights is None else np.asarray(weights, float)
    order = np.argsort(y, kind="stable")
    s = weights[order]
    below = np.cumsum(s) - s
    above = np.cumsum(s[::-1])[::-1] - s
    x = np.empty(len(y))
    x[order] = isotonic_regression(y[order] - lam * (below - above), weights=s).x
    return x


def column_reference(X, lam, weights=None):
    return np.column_stack([isotonic_reference(column, lam, weights) for column in X.T])


def first_seen_labels(rows):
    seen = {}
    rows = np.reshape(rows, (len(rows), -1)).tolist()
    return np.array([seen.setdefault(tuple(row), len(seen)) for row in rows])


def cut_linkage(Z, lam):
    """Label the rows by the merges of height at most `lam`."""
    n = len(Z) + 1
    tops = list(range(2 * n - 1))
    for k, (left, right, height, _) in reversed(list(enumerate(Z.tolist(), n))):
        if height <= lam:
            tops[int(left)] = tops[int(right)] = tops[k]
    return first_seen_labels(tops[:n])


def assert_valid_linkage(Z):
    """Check that each cluster merges once, after it forms, in order of height."""
    n, merged = len(Z) + 1, Z[:, :2].astype(int)
    assert np.array_equal(np.sort(Z[:, :2], axis=None), np.arange(2 * n - 2))
    assert np.all(merged.max(axis=1) < n + np.arange(n - 1))
    assert np.all(Z[:, 2] >= np.append(0, Z[:-1, 2]))
    assert np.array_equal(np.append(np.ones(n), Z[:, 3])[merged].sum(axis=1), Z[:, 3])


def assert_tree_is_right(X, weights, n_checks=12):
    """Compare the tree with isotonic regression, between its distinct heights."""
    tree = cluster_tree(X, sample_weight=weights)
    Z = tree.linkage
    assert_valid_linkage(Z)

    heights = np.unique([0, *Z[:, 2], 2 * tree.lam_max + 1])
    apart = np.flatnonzero(np.diff(heights) > 1e-6 * heights[1:])
    for k in np.unique(apart[np.linspace(0, len(apart) - 1, n_checks).astype(int)]):
        lam = 0.7 * heights[k] + 0.3 * heights[k + 1]
        expected, centroids = column_reference(X, lam, weights), tree.centroids(lam)
        scale = abs(X).max() + lam * (len(X) if weights is None else weights.sum())
        assert abs(centroids - expected).max() <= 1e-12 * scale
        labels = tree.labels(lam=lam)
        assert np.array_equal(labels, first_seen_labels(centroids))
        assert np.array_equal(labels, cut_linkage(Z, lam))
    return tree
