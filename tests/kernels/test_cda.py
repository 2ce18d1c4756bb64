"""The coordinate descent kernel, against the paper's algorithm written naively."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fusedprox import Graph
from fusedprox._kernels.graph_tv.cda import CoordinateDescent


def descend(y, graph, lam, s=None):
    y = np.array(y, float).ravel()
    x = np.empty_like(y)
    s = np.ones_like(y) if s is None else np.array(s, float)
    assert CoordinateDescent(graph.edges, graph.weights, s).solve(y, lam, x)
    return x


def naive_descent(y, graph, lam, s):
    """Try every knot and every vertex, and keep the lowest objective."""
    adjacency, x = graph.to_sparse().toarray(), y.copy()

    def move(members):
        w = adjacency[members].sum(0) * ~members
        c, b = s[members].sum(), s[members] @ y[members]
        slopes = [w @ np.where(x <= t, 1, -1) for t in [-np.inf, *x]]
        tries = np.append(x[w > 0], (b - lam * np.array(slopes)) / c)
        values = c * tries**2 / 2 - b * tries + lam * np.abs(tries[:, None] - x) @ w
        x[members] = tries[values.argmin()]

    while True:
        before = x.copy()
        for members in np.eye(len(y), dtype=bool):
            move(members)
        for value in np.unique(x):
            if np.sum(x == value) > 1:
                move(x == value)
        if np.abs(x - before).max() < 1e-13:
            return x


@pytest.mark.parametrize("seed", range(20))
def test_follows_the_published_algorithm(seed):
    rng = np.random.default_rng(seed)
    edges = Graph(rng.integers(12, size=(25, 2))).edges
    graph = Graph(edges, 12, weights=rng.uniform(0.2, 2, len(edges)))
    y, s, lam = rng.normal(size=12), rng.uniform(0.5, 2, 12), rng.uniform(0.02, 0.5)
    assert_allclose(
        descend(y, graph, lam, s), naive_descent(y, graph, lam, s), atol=1e-9
    )


def test_stops_short_where_it_is_known_to():
    grid = Graph.grid((2, 3))
    assert_allclose(descend([[5, 3, 5], [2, 2, 2]], grid, 1.0), 19 / 6)
    assert_allclose(descend([[1, 4, 6], [1, 3, 6]], grid, 2.0), [3.25, 3.25, 4] * 2)


def test_extreme_penalties_and_sizes():
    y, chain = [0, 0, 10, 10], Graph.chain(4)
    assert_array_equal(descend(y, chain, 0.0), y)
    assert_array_equal(descend(y, chain, 1.0), [0.5, 0.5, 9.5, 9.5])
    assert_array_equal(descend(y, chain, np.inf), [5] * 4)
    assert_array_equal(descend(y, Graph([], 4), np.inf), y)
    assert descend([], Graph([]), 1.0).shape == (0,)


def test_a_node_without_data_follows_its_neighbours():
    graph = Graph([(0, 1), (1, 2)], 4, weights=[2, 1])
    x = descend([0, np.nan, 10, np.nan], graph, 1.0, [1, 0, 1, 0])
    assert_allclose(x, [1, 1, 9, 5])
