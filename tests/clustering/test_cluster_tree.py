import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy

from fusedprox import cluster_tree, clusterpath

from support.complete import (
    assert_tree_is_right,
    column_reference,
    cut_linkage,
    first_seen_labels,
    point_sets,
)


@given(point_sets)
def test_agrees_with_scipy_between_its_heights(X):
    tree = assert_tree_is_right(X, None)
    Z = tree.linkage
    assert hierarchy.is_valid_linkage(Z, throw=True)
    for lam in np.unique(Z[:, 2])[::4]:
        assert_array_equal(
            cut_linkage(Z, lam),
            first_seen_labels(hierarchy.fcluster(Z, lam, "distance")),
        )


@pytest.mark.parametrize("p", [1, 2, 5])
@pytest.mark.parametrize("kind", ["normal", "ties", "cauchy"])
def test_long_columns(p, kind):
    rng = np.random.default_rng(0)
    X = {
        "normal": rng.normal(size=(3000, p)),
        "ties": rng.integers(0, 300, (3000, p)) / 10,
        "cauchy": rng.standard_cauchy((3000, p)),
    }[kind]
    assert_tree_is_right(X, rng.integers(1, 4, 3000) if p == 2 else None)


def test_merges_that_tie():
    tree = cluster_tree([0, 1, 2, 3])
    assert hierarchy.is_valid_linkage(tree.linkage)
    assert_array_equal(tree.linkage[:, 2], 0.5)
    assert_array_equal(tree.labels(n_clusters=4), [0, 1, 2, 3])
    assert_array_equal(tree.labels(n_clusters=3), 0)
    assert sorted(hierarchy.dendrogram(tree.linkage, no_plot=True)["leaves"]) == [
        0,
        1,
        2,
        3,
    ]


def test_decimal_ties_are_ties():
    assert len(set(cluster_tree([5.0, 5.1, 5.2, 5.3]).linkage[:, 2])) == 1


def test_a_lam_within_rounding_of_a_height_has_merged():
    tree = cluster_tree([0.1, 0.4])
    assert tree.linkage[0, 2] > 0.15
    assert_array_equal(tree.labels(lam=0.15), [0, 0])
    assert_array_equal(tree.labels(lam=0.15 - 1e-9), [0, 1])


def test_evenly_spaced_rows_fuse_at_once():
    tree = cluster_tree(np.arange(100_000))
    assert_array_equal(tree.linkage[:, 2], 0.5)
    assert_array_equal(tree.centroids(0.5), 49_999.5)


@given(point_sets, st.integers(1, 40))
def test_n_clusters_is_the_largest_count_that_occurs(X, wanted):
    tree = cluster_tree(X)
    counts = {tree.labels(lam=lam).max() + 1 for lam in [0, *tree.linkage[:, 2]]}
    found = tree.labels(n_clusters=wanted).max() + 1
    assert found == max(count for count in counts if count <= wanted)


def test_the_grid_method_agrees_at_the_heights_themselves():
    X = np.random.default_rng(1).normal(size=(300, 2))
    tree = cluster_tree(X)
    path = clusterpath(X, tree.linkage[:, 2])
    for k, lam in enumerate(path.lams):
        assert_array_equal(tree.labels(lam=lam), path.labels(k))
        assert_array_equal(first_seen_labels(tree.centroids(lam)), path.labels(k))


@pytest.mark.parametrize("n", [0, 1])
def test_too_few_rows_to_merge(n):
    tree = cluster_tree(np.ones((n, 2)))
    assert tree.linkage.shape == (0, 4)
    assert tree.lam_max == 0
    assert_array_equal(tree.labels(n_clusters=1), np.zeros(n))


def test_keeps_no_reference_to_its_input():
    X, weights = np.array([[0.0], [1], [5]]), np.array([1.0, 2, 3])
    tree, expected = (
        cluster_tree(X, sample_weight=weights),
        column_reference(X, 0.4, weights),
    )
    X[:], weights[:] = 0, 9
    assert_allclose(tree.centroids(0.4), expected)


def test_bad_labels_arguments():
    tree = cluster_tree([0, 1, 5])
    for arguments in ({}, {"n_clusters": 2, "lam": 1}):
        with pytest.raises(TypeError, match="exactly one"):
            tree.labels(**arguments)
    with pytest.raises(ValueError, match="n_clusters must be at least 1"):
        tree.labels(n_clusters=0)


@pytest.mark.parametrize("child", [-1, 0, 4, 1e9, 1e300, np.nan])
def test_an_edited_linkage_is_refused(child):
    tree = cluster_tree([0, 1, 5])
    tree.linkage[1, 0] = child
    with pytest.raises(ValueError, match="linkage has been changed"):
        tree.labels(n_clusters=1)
    tree.linkage.resize((8, 1), refcheck=False)
    with pytest.raises(ValueError, match="linkage has been changed"):
        tree.labels(lam=1)


def test_pickles_under_its_public_name():
    tree = cluster_tree([[0, 1], [1, 1], [5, 3]])
    stored = pickle.dumps(tree)
    assert b"fusedprox._" not in stored
    assert_array_equal(pickle.loads(stored).centroids(0.6), tree.centroids(0.6))
    assert len(repr(tree)) < 100
