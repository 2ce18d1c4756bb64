"""cluster_tree on a graph or with the L2 norm, and cuts with a least size."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

from fusedprox import Graph, cluster_tree, clusterpath, tv_path

both_norms = pytest.mark.parametrize("norm", [1, 2])


def blobs(n, p=2, seed=0):
    rng = np.random.default_rng(seed)
    labels = np.arange(n) % 3
    return 8 * np.eye(3, p)[labels] + rng.normal(size=(n, p)), labels


def between(heights):
    return np.sqrt(heights[:-1] * heights[1:])[heights[1:] > 1.01 * heights[:-1]]


@pytest.mark.parametrize("weighted", [False, True])
def test_a_chain_never_splits_so_its_tree_is_the_path(weighted):
    rng = np.random.default_rng(0)
    y, graph = rng.normal(size=80), Graph.chain(80)
    weights = rng.uniform(0.3, 3, 80) if weighted else None
    tree = cluster_tree(y, graph=graph, sample_weight=weights)
    knots = tv_path(y, graph, sample_weight=weights).knots
    assert_allclose(tree.linkage[:, 2], np.sort(knots[knots > 0]), rtol=1e-8)
    lams = between(tree.linkage[:, 2])
    path = clusterpath(y, lams, graph=graph, sample_weight=weights)
    for k, lam in enumerate(lams):
        assert_array_equal(tree.labels(lam=lam), path.labels(k))
        assert_allclose(tree.centroids(lam), path.centroids[k], atol=1e-12)


@given(st.integers(0, 2**32), st.integers(2, 12), st.integers(1, 3))
def test_listed_pairs_give_the_exact_tree(seed, n, p):
    rng = np.random.default_rng(seed)
    X, weights = rng.integers(0, 9, (n, p)), rng.integers(1, 4, n)
    pairs = Graph.complete(n).edges
    graph = Graph(pairs, weights=weights[pairs].prod(axis=1))
    tree = cluster_tree(X, graph=graph, sample_weight=weights)
    exact = cluster_tree(X, sample_weight=weights)
    assert_allclose(hierarchy.cophenet(tree.linkage), hierarchy.cophenet(exact.linkage))


def test_l2_on_all_pairs_agrees_with_the_path():
    X = blobs(15, 3)[0]
    tree = cluster_tree(X, norm=2)
    heights = tree.linkage[:, 2]
    lams = np.concatenate([0.997 * heights, 1.003 * heights])
    path = clusterpath(X, lams, norm=2, tol=1e-13)
    for k, lam in enumerate(lams):
        assert_array_equal(tree.labels(lam=lam), path.labels(k))
    assert_allclose(tree.centroids(lams[8]), path.centroids[8], atol=1e-3)


def test_a_long_chain_is_near_the_path():
    y, graph = np.random.default_rng(0).normal(size=5000), Graph.chain(5000)
    knots = tv_path(y, graph).knots
    heights = cluster_tree(y, graph=graph).linkage[:, 2]
    errors = np.abs(heights / np.sort(knots[knots > 0]) - 1)
    assert errors.max() < 0.1
    assert errors[-100:].max() < 1e-8


def test_splits_are_forbidden():
    # On the path, rows 1 and 2 part at once. Here they stay, and the others come.
    graph = Graph([(0, 1), (1, 2), (2, 3)], weights=[3, 1, 3])
    tree = cluster_tree([-9, 0, 0, 9], graph=graph)
    assert_allclose(tree.linkage[:, 2], [0, 3, 3])
    assert_allclose(tree.centroids(1).ravel(), [-6, 0, 0, 6])


@both_norms
@given(st.integers(0, 2**32), st.integers(2, 14))
def test_any_graph_gives_a_tree_with_every_count(norm, seed, n):
    rng = np.random.default_rng(seed)
    X = rng.integers(0, 4, (n, 2)) * 10.0 ** rng.choice([-100, 0, 100])
    edges = np.argwhere(np.triu(rng.random((n, n)) < rng.random(), 1))
    graph = Graph(edges, n, weights=rng.choice([0, 1e-90, 0.5, 1, 3], len(edges)))
    weights = rng.choice([0, 1e-30, 1, 1, 2], n)
    tree = cluster_tree(X, graph=graph, norm=norm, sample_weight=weights)
    assert hierarchy.is_valid_linkage(tree.linkage)
    assert np.all(tree.linkage[1:, 2] >= tree.linkage[:-1, 2])
    hierarchy.to_tree(tree.linkage)  # checks the counts
    for k in range(1, n + 1):
        assert tree.labels(n_clusters=k).max() + 1 == k
    count, components = connected_components(graph.to_sparse() > 0)
    for cut in {"lam": np.inf}, {"lam": tree.lam_max}, {"n_clusters": count}:
        assert_array_equal(tree.labels(**cut), components)


@both_norms
def test_neighbours_find_the_blobs_on_any_threads(norm):
    X, labels = blobs(2400, 3)
    options = {"graph": Graph.knn(X, 10, phi="local"), "norm": norm}
    tree = cluster_tree(X, n_threads=2, **options)
    assert adjusted_rand_score(labels, tree.labels(n_clusters=3, min_size=80)) > 0.99
    assert_array_equal(cluster_tree(X, n_threads=1, **options).linkage, tree.linkage)
    again = pickle.loads(pickle.dumps(tree))
    assert_array_equal(
        again.centroids(tree.lam_max / 9), tree.centroids(tree.lam_max / 9)
    )


@both_norms
def test_heights_follow_the_units(norm):
    X = blobs(12)[0]
    graph = Graph.knn(X, 3, phi="local")
    heavier = Graph(graph.edges, weights=2.0**100 * graph.weights)
    scaled = cluster_tree(X / 2.0**400, graph=heavier, norm=norm, sample_weight=8)
    linkage = cluster_tree(X, graph=graph, norm=norm).linkage
    assert_allclose(scaled.linkage, linkage * [1, 1, 2.0**-497, 1])
    with pytest.raises(ValueError, match="overflows"):
        cluster_tree(
            1e100 * X, graph=Graph(graph.edges, weights=1e-300 * graph.weights)
        )


@both_norms
def test_a_weightless_row_follows_its_heaviest_edge(norm):
    X, graph = [[0, 0], [np.nan, 50], [4, 0]], Graph([(0, 1), (1, 2)], weights=[1, 2])
    tree = cluster_tree(X, graph=graph, norm=norm, sample_weight=[1, 0, 1])
    assert_allclose(tree.linkage, [[1, 2, 0, 2], [0, 3, 2, 3]], rtol=1e-3)
    pairs = cluster_tree([[0, 0], [3, 1], [4, 0]], norm=2, sample_weight=[1, 0, 1])
    assert_allclose(pairs.linkage, tree.linkage, rtol=1e-3)


def test_progress(capsys):
    cluster_tree([0, 1, 5], graph=Graph.chain(3), progress=True)
    assert "100%" in capsys.readouterr().err


@given(st.integers(0, 2**32), st.integers(1, 6), st.integers(1, 5), st.booleans())
def test_min_size_takes_the_last_cut_with_enough_clusters(seed, k, min_size, on_graph):
    X = np.random.default_rng(seed).integers(0, 12, (14, 2))
    tree = cluster_tree(X, graph=Graph.chain(14) if on_graph else None)

    def masked(labels):
        large = np.flatnonzero(np.bincount(labels) >= min_size).tolist()
        return [large.index(label) if label in large else -1 for label in labels]

    cuts = [masked(tree.labels(n_clusters=count)) for count in range(1, 15)]
    expected = max((cut for cut in cuts if max(cut) < k), key=max)
    assert tree.labels(n_clusters=k, min_size=min_size).tolist() == expected
    assert tree.labels(lam=0.2, min_size=min_size).tolist() == masked(
        tree.labels(lam=0.2)
    )
    assert set(tree.labels(n_clusters=k, min_size=10**30)) == {-1}


def test_local_weights():
    X = blobs(40, 3)[0]
    graph = Graph.knn(X, 5, phi="local")
    distances, (i, j) = cdist(X, X), graph.edges.T
    scale = np.sort(distances)[:, 5]
    expected = np.exp(-4 * distances[i, j] ** 2 / (scale[i] * scale[j]))
    assert_allclose(graph.weights, np.maximum(expected, 1e-4))
    assert_array_equal(graph.edges, Graph.knn(X, 5).edges)
    for unit in 1e-200, 1e140:
        assert_allclose(Graph.knn(X * unit, 5, phi="local").weights, graph.weights)


def test_local_weights_of_copies():
    assert set(Graph.knn(np.ones((9, 2)), 3, phi="local").weights) == {1}
    weights = Graph.knn(np.repeat([0, 7], 6), 3, phi="local").weights
    assert_allclose(np.unique(weights), [np.exp(-4), 1])
