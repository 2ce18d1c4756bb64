"""The searches by boxes and by products give the graph that SciPy's k-d tree gives."""

import tracemalloc
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from fusedprox import Graph
from fusedprox._graph import _knn, _products
from fusedprox._kernels.core.box_search import PairsByBoxes, box_order
from fusedprox._kernels.core.union_find import label_components


def blobs(rng, n, p, n_blobs, spread):
    centres = spread * rng.normal(size=(n_blobs, p))
    return centres[rng.integers(n_blobs, size=n)] + rng.normal(size=(n, p))


UNTIED = {
    "normal": lambda rng, n, p: rng.normal(size=(n, p)),
    "blobs": lambda rng, n, p: blobs(rng, n, p, 3, 5),
    "many blobs": lambda rng, n, p: blobs(rng, n, p, 40, 20),
    "blobs too far apart for products": lambda rng, n, p: blobs(rng, n, p, 2, 1e8),
    "shifted": lambda rng, n, p: rng.normal(size=(n, p)) + 1e9,
    "a line": lambda rng, n, p: rng.normal(size=(n, 1)) * rng.normal(size=p),
}
TIED = {
    "whole numbers": lambda rng, n, p: rng.integers(0, 3, (n, p)),
    "decimals": lambda rng, n, p: blobs(rng, n, p, 5, 20).round() / 10,
    "duplicates": lambda rng, n, p: blobs(rng, n, p, 5, 9)[
        rng.integers(n // 3, size=n)
    ],
    "constant": lambda rng, n, p: np.ones((n, p)),
    "squares that underflow": lambda rng, n, p: np.vstack(
        [1e-12 * rng.normal(size=(n - 1, p)), np.full(p, 1e149)]
    ),
}


def edges(X, k, by_products, **options):
    with mock.patch.object(_knn, "_products_are_quicker", return_value=by_products):
        return Graph.knn(X, k, **options).edges


def edges_by_scipy(X, k):
    def all_tied(points, groups, k, by_products):
        return np.zeros((groups.max() + 1, k), np.int64), np.full(
            groups.max() + 1, True
        )

    with mock.patch.object(_knn, "_shortest_pairs", all_tied):
        return edges(X, k, False)


def assert_searches_agree(X, k):
    expected = edges_by_scipy(X, k)
    assert_array_equal(edges(X, k, False), expected)
    assert_array_equal(edges(X, k, True), expected)


@pytest.mark.parametrize("kind", UNTIED | TIED)
@pytest.mark.parametrize(
    ("n", "p", "k"), [(256, 1, 2), (700, 2, 1), (90, 3, 40), (257, 4, 1), (600, 13, 6)]
)
def test_the_searches_agree(kind, n, p, k):
    X = (UNTIED | TIED)[kind](np.random.default_rng(0), n, p)
    with np.errstate(all="raise"):
        assert_searches_agree(X, k)


@given(
    arrays(
        float,
        st.tuples(st.integers(1, 20), st.sampled_from([2, 5])),
        elements=st.floats(-9, 9),
    ),
    st.integers(1, 20),
)
def test_the_searches_agree_on_few_points(X, k):
    assert_searches_agree(X, k)


@pytest.mark.parametrize("kind", UNTIED)
@pytest.mark.parametrize(("p", "by_products"), [(2, False), (30, False), (30, True)])
def test_each_search_alone_matches_brute_force(kind, p, by_products):
    X = UNTIED[kind](np.random.default_rng(1), 900, p)
    expected = np.zeros((900, 900), bool)
    np.put_along_axis(expected, cdist(X, X).argsort()[:, 1:6], True, axis=1)
    with mock.patch.object(_knn, "_query", side_effect=AssertionError):
        found = edges(X, 5, by_products, connect=False)
    assert_array_equal(found, np.argwhere(np.triu(expected | expected.T)))


@given(st.integers(0, 2**32), st.integers(1, 150), st.integers(1, 9), st.integers(1, 4))
def test_boxes_find_the_shortest_pairs_in_any_order(seed, n, n_groups, k):
    rng = np.random.default_rng(seed)
    X = rng.integers(0, 9, (n, 2)).astype(float)
    groups = np.sort(rng.integers(n_groups, size=n, dtype=np.intp))
    found = PairsByBoxes(X, groups, k)
    found.search(0, n)
    squared = np.where(groups[:, None] == groups, np.inf, cdist(X, X, "sqeuclidean"))
    for group, heap in enumerate(np.asarray(found.squared)):
        expected = np.sort(np.append(squared[groups == group], [np.inf] * k))[:k]
        assert_array_equal(np.sort(heap), expected)
        codes = np.asarray(found.pairs)[group]
        assert_array_equal(squared[codes >> 32, codes & 0xFFFFFFFF], heap)


def test_the_order_halves_the_points_along_their_widest_axis_despite_ties():
    X = np.random.default_rng(0).normal(size=(1001, 3)) * [1, 9, 1]
    order = box_order(X.round())
    assert_array_equal(np.sort(order), np.arange(1001))
    assert X[order[:500], 1].round().max() <= X[order[500:], 1].round().min()


@pytest.mark.parametrize("kind", ["blobs", "many blobs"])
@pytest.mark.parametrize(("p", "by_products"), [(3, False), (30, False), (30, True)])
def test_links_need_no_tree_where_none_ties(kind, p, by_products):
    X = UNTIED[kind](np.random.default_rng(2), 900, p)
    expected = edges_by_scipy(X, 2)
    assert len(expected) > len(edges(X, 2, False, connect=False))
    with mock.patch.object(_knn, "_query", side_effect=AssertionError):
        assert_array_equal(edges(X, 2, by_products), expected)


@pytest.mark.parametrize("kind", UNTIED | TIED)
@pytest.mark.parametrize("n_parts", [2, 9])
def test_screening_keeps_the_ends_of_every_shortest_link(kind, n_parts):
    X = (UNTIED | TIED)[kind](np.random.default_rng(3), 600, 6).astype(float)
    _, parts = np.unique(cdist(X, X[:n_parts]).argmin(axis=1), return_inverse=True)
    parts[-2:] = parts.max() + np.arange(1, 3)
    labels = parts // 2
    distances = np.where(labels[:, None] == labels, np.inf, cdist(X, X))
    possible = _products.may_end_a_link(X, labels, parts)
    for label in range(labels.max() + 1):
        shortest = distances[labels == label].min()
        tied = (labels[:, None] == label) & (distances <= shortest * (1 + 5e-10))
        assert possible[np.argwhere(tied)].all()


def test_screening_leaves_few_points_of_far_blobs():
    rng = np.random.default_rng(0)
    labels = rng.integers(4, size=2000)
    X = rng.normal(0, 5, (4, 50))[labels] + rng.normal(size=(2000, 50))
    assert _products.may_end_a_link(X, labels, labels).mean() < 0.2


def test_links_among_more_components_than_screening_takes():
    X = UNTIED["many blobs"](np.random.default_rng(4), 300, 8)
    with mock.patch.object(_knn, "MAX_PARTS", 20):
        assert_searches_agree(X, 1)


@pytest.mark.parametrize(("seconds", "chosen"), [(1.0, True), (0.0, False)])
def test_products_are_chosen_if_boxes_are_slow(seconds, chosen):
    X = np.random.default_rng(0).normal(size=(100, 5))
    with mock.patch("time.thread_time", side_effect=seconds * np.arange(99)):
        assert _knn._products_are_quicker(X, 3) == chosen


@pytest.mark.parametrize("by_products", [False, True])
def test_memory_follows_the_points_and_not_the_pairs(by_products):
    X = np.random.default_rng(0).normal(size=(4000, 50))
    edges(X[:9], 3, True)  # imports SciPy's parts
    tracemalloc.start()
    try:
        edges(X, 3, by_products)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 5 * X.nbytes


@given(arrays(np.intp, (2, 12), elements=st.integers(0, 14), fill=st.nothing()))
def test_components_are_numbered_as_scipy_does(pairs):
    matrix = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(15, 15))
    count, labels = label_components(15, *pairs)
    expected_count, expected = connected_components(matrix, directed=False)
    assert count == expected_count
    assert_array_equal(labels, expected)
