"""Clustering with all pairs and the L1 norm: C-PAINT and FUSION on a grid."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fusedprox import cluster_tree, clusterpath
from fusedprox._clustering._columns import SortedColumns
from fusedprox._kernels.clustering.fusion import largest_lam
from fusedprox._kernels.core.interrupt import Interrupt, Stopped

from support.complete import column_reference, first_seen_labels, point_sets

both_methods = pytest.mark.parametrize("method", ["cpaint", "fusion"])


@both_methods
@given(X=point_sets, lams=st.lists(st.floats(0, 2), min_size=1, max_size=6))
def test_matches_isotonic_regression(method, X, lams):
    path = clusterpath(X, lams, method=method)
    assert_array_equal(path.lams, lams)
    for k, lam in enumerate(lams):
        assert_allclose(path.centroids[k], column_reference(X, lam), atol=1e-10)
        assert_array_equal(path.labels(k), first_seen_labels(path.centroids[k]))
        assert path.n_clusters[k] == len(np.unique(path.centroids[k], axis=0))


@pytest.mark.parametrize("weighted", [False, True])
def test_long_columns(weighted):
    rng = np.random.default_rng(0)
    n = 70_000
    X = np.column_stack(
        [rng.normal(size=n), rng.uniform(size=n), rng.integers(0, 5000, n) / 1000]
    )
    weights = rng.uniform(0.5, 2, n) if weighted else None
    cpaint = clusterpath(X, method="cpaint", sample_weight=weights)
    fusion = clusterpath(X, method="fusion", sample_weight=weights)
    assert_array_equal(fusion.lams, cpaint.lams)
    for k, lam in enumerate(cpaint.lams):
        expected = column_reference(X, lam, weights)
        assert_allclose(cpaint.centroids[k], expected, atol=1e-9)
        assert_allclose(fusion.centroids[k], expected, atol=1e-9)


@both_methods
def test_matches_cvxpy_on_all_pairs(method):
    X = np.random.default_rng(1).normal(size=(15, 3))
    i, j = np.triu_indices(15, 1)
    A = cp.Variable(X.shape)
    objective = cp.sum_squares(A - X) / 2 + 0.07 * cp.sum(cp.abs(A[i] - A[j]))
    cp.Problem(cp.Minimize(objective)).solve(
        "CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12
    )
    path = clusterpath(X, 0.07, method=method)
    assert_allclose(path.centroids[0], A.value, atol=1e-6)


@both_methods
def test_default_grid_runs_from_the_data_to_one_cluster(method):
    X = np.random.default_rng(2).normal(size=(200, 2))
    path = clusterpath(X, method=method)
    assert_array_equal(path.centroids[0], X)
    assert path.n_clusters[-1] == 1 < path.n_clusters[-2]
    assert np.all(np.diff(path.n_clusters) <= 0)
    assert path.lams[-1] == pytest.approx(cluster_tree(X).lam_max, rel=1e-13)
    again = clusterpath(X, [path.lams[-1] * (1 - 1e-9), path.lams[-1]], method=method)
    assert_array_equal(again.n_clusters, [2, 1])


@pytest.mark.parametrize("X", [np.ones((5, 2)), np.ones((1, 2)), np.ones((0, 2))])
def test_default_grid_with_nothing_to_fuse(X):
    path = clusterpath(X)
    assert_array_equal(path.lams, [0])
    assert_array_equal(path.centroids, X[None])
    assert_array_equal(path.n_clusters, [min(len(X), 1)])


def test_results_follow_the_order_of_lams_rows_and_columns():
    rng = np.random.default_rng(3)
    X, lams = rng.normal(size=(40, 3)), np.array([0.01, 0.02, 0.02, 0.04])
    ks, rows, columns = [3, 1, 0, 2], rng.permutation(40), [2, 0, 1]
    assert_array_equal(
        clusterpath(X[rows][:, columns], lams[ks]).centroids,
        clusterpath(X, lams).centroids[np.ix_(ks, rows, columns)],
    )


def test_shapes():
    assert clusterpath([0, 1, 2], [0.1, 0.2]).centroids.shape == (2, 3, 1)
    assert clusterpath([0, 1, 2], []).centroids.shape == (0, 3, 1)
    with pytest.raises(ValueError, match="X must be 1-D, or 2-D"):
        clusterpath(np.zeros((2, 2, 2)))
    with pytest.raises(IndexError, match="2 lams"):
        clusterpath([0, 1, 2], [0.1, 0.2]).labels(2)


def test_an_output_beyond_memory_is_refused():
    with pytest.raises(ValueError, match=r"GiB.*cluster_tree"):
        clusterpath(np.zeros(10**6), np.zeros(10**6))


def test_pickles_under_its_public_name():
    path = clusterpath([0, 1, 2, 7], [0.1, 0.5])
    stored = pickle.dumps(path)
    assert b"fusedprox._" not in stored
    assert_array_equal(pickle.loads(stored).n_clusters, [4, 2])
    assert len(repr(path)) < 100


@pytest.mark.parametrize("whole_path", [clusterpath, cluster_tree])
def test_a_lam_max_that_overflows_is_refused(whole_path):
    with pytest.raises(ValueError, match="lam_max overflows"):
        whole_path([0, 5, 1e100], sample_weight=[1e-250] * 3)


def test_the_search_for_lam_max_can_be_stopped():
    interrupt = Interrupt()
    interrupt.stop()
    with pytest.raises(Stopped):
        largest_lam(*SortedColumns.of(np.eye(3), None, 1), interrupt)


def test_rows_that_all_weigh_nothing_never_fuse():
    X, weights = [[0.0], [1.0], [5.0]], np.zeros(3)
    assert_allclose(clusterpath(X, 9, sample_weight=weights).centroids[0], X, atol=1e-9)
    for whole_path in (clusterpath, cluster_tree):
        with pytest.raises(ValueError, match="sample_weight is zero for every row"):
            whole_path(X, sample_weight=weights)
