"""HierarchicalConvexClustering."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy
from sklearn import datasets
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale
from sklearn.utils.estimator_checks import parametrize_with_checks

from fusedprox import Graph, cluster_tree
from fusedprox.estimators import HierarchicalConvexClustering

CORNERS = [[0, 0], [9, 0], [0, 9], [9, 9]]


@parametrize_with_checks([HierarchicalConvexClustering()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "data",
    [
        datasets.make_moons(300, noise=0.05, random_state=0),
        datasets.make_circles(300, noise=0.04, factor=0.5, random_state=0),
        datasets.make_blobs(300, centers=CORNERS, random_state=0),
    ],
    ids=["moons", "circles", "blobs"],
)
@pytest.mark.parametrize("norm", [1, 2])
def test_plain_shapes_need_no_setting(data, norm):
    X, y = data
    model = HierarchicalConvexClustering(norm=norm).fit(X[:280])
    assert model.n_clusters_ == y.max() + 1
    assert_array_equal(model.predict(X[:280]), model.labels_)
    assert adjusted_rand_score(y, model.predict(X)) == 1


def test_real_data():
    X, y = datasets.load_wine(return_X_y=True)
    assert (
        adjusted_rand_score(y, HierarchicalConvexClustering().fit_predict(scale(X)))
        > 0.8
    )


def test_outliers_are_no_clusters_but_a_small_group_is():
    X, y = datasets.make_blobs([600, 300, 25], centers=CORNERS[:3], random_state=0)
    X = np.vstack([X, [[60, 0], [0, -70], [-50, 40]]])
    labels = HierarchicalConvexClustering(3).fit_predict(X)
    assert_array_equal(labels, [*y, 1, 0, 2])


def test_a_given_size_is_the_trees_own_cut():
    X = datasets.make_blobs(120, centers=4, cluster_std=2, random_state=1)[0]
    X = X[np.argsort(X[:, 0])]
    model = HierarchicalConvexClustering(4, n_neighbors=6, min_cluster_size=9).fit(X)
    tree = cluster_tree(X, graph=Graph.knn(X, 6, phi="local"))
    assert_allclose(model.linkage_, tree.linkage)
    labels = tree.labels(n_clusters=4, min_size=9)
    assert_array_equal(labels, tree.labels(lam=model.lam_, min_size=9))
    assert adjusted_rand_score(labels[labels >= 0], model.labels_[labels >= 0]) == 1


@given(st.integers(0, 2**32), st.integers(1, 14))
def test_weights_are_copies_and_every_count_is_given(seed, n):
    rng = np.random.default_rng(seed)
    X, weights = rng.integers(0, 5, (n, 2)), rng.choice([0, 1, 2, 20], n)
    weights[0] = 1
    copies = rng.permutation(X.repeat(weights, axis=0))
    k = rng.integers(len(np.unique(copies, axis=0))) + 1
    model = HierarchicalConvexClustering(k).fit(X, sample_weight=weights)
    assert model.n_clusters_ == len(set(model.labels_)) == k
    other = HierarchicalConvexClustering(k).fit(copies)
    assert_array_equal(other.labels_, model.predict(copies))
    assert other.linkage_.shape == (len(copies) - 1, 4)
    if len(copies) > 1:
        hierarchy.to_tree(other.linkage_)  # checks it, and its counts
        same = hierarchy.fcluster(other.linkage_, 0, "distance")
        assert adjusted_rand_score(same, copies @ [5, 1]) == 1


def test_a_count_that_no_cut_gives_warns():
    X = np.repeat([[0.0], [5.0], [7.0]], 4, axis=0)
    with pytest.warns(UserWarning, match="found 3 of the 4.*only 3 distinct"):
        assert HierarchicalConvexClustering(4).fit(X).n_clusters_ == 3
    with pytest.warns(UserWarning, match="found 1 of the 2.*min_cluster_size=5"):
        HierarchicalConvexClustering(2, min_cluster_size=5).fit(X)
    assert HierarchicalConvexClustering().fit(X[:4]).n_clusters_ == 1


@pytest.mark.parametrize(
    "options",
    [
        {"n_clusters": 7},
        {"n_clusters": 0},
        {"n_neighbors": 0},
        {"min_cluster_size": 7},
        {"min_cluster_size": 0},
    ],
    ids=str,
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        HierarchicalConvexClustering(**options).fit(np.arange(6.0)[:, None])


@pytest.mark.parametrize("norm", [1, 2])
@pytest.mark.parametrize("k", [2, 3, 5])
def test_a_few_rows_with_many_copies_are_the_clusters(k, norm):
    rows, truth = 10 * np.eye(k), np.arange(k).repeat(50)
    model = HierarchicalConvexClustering(norm=norm)
    assert adjusted_rand_score(truth, model.fit_predict(rows[truth])) == 1
    assert model.fit(rows, sample_weight=50).n_clusters_ == k


def test_one_row_with_many_copies_does_not_hide_the_clusters():
    X, truth = datasets.make_blobs(160, centers=CORNERS, random_state=0)
    rows = np.append(np.arange(160), np.zeros(10_000, int))
    labels = HierarchicalConvexClustering().fit_predict(X[rows])
    assert adjusted_rand_score(truth, labels[:160]) == 1
