"""The graph engine on irregular graphs, whose edges it sweeps as jagged diagonals."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fusedprox import Graph, GraphSolver

from support.graph import assert_certified, delaunay_graph

N_NODES = 3500  # enough for several bands


def wheel(rng):
    """One tail has nearly half of the edges, so most diagonals hold one edge."""
    rim = np.arange(1, N_NODES)
    return Graph(np.column_stack([np.r_[0 * rim, rim], np.r_[rim, np.roll(rim, 1)]]))


def shared_heads(rng):
    """The last layer has three nodes, so the edges of each vector share heads."""
    middle = np.arange(1, N_NODES - 3)
    ends = [0, N_NODES - 3, N_NODES - 2, N_NODES - 1]
    return Graph([(v, end) for v in middle for end in ends])


def isolated_nodes(rng):
    """The last bands have no edges."""
    return Graph(delaunay_graph(rng.random((300, 2))).edges, N_NODES)


def complete(rng):
    """No two tails have as many edges."""
    return Graph(np.argwhere(np.triu(np.ones((90, 90)), 1))[1:])


def planar(rng):
    return delaunay_graph(rng.random((N_NODES, 2)))


@pytest.mark.parametrize(
    "make_graph", [wheel, shared_heads, isolated_nodes, complete, planar]
)
@pytest.mark.parametrize("is_weighted", [False, True])
def test_any_shape_of_diagonals_leads_to_the_minimum(make_graph, is_weighted):
    rng = np.random.default_rng(0)
    graph = make_graph(rng)
    y = rng.normal(size=graph.n_nodes)
    weights = rng.uniform(0.1, 2, len(y)) if is_weighted else None
    solver = GraphSolver(graph, sample_weight=weights)
    for lam in solver.lam_max(y) * np.array([0.05, 0.6, 0.9]):
        assert_certified(graph, y, lam, solver.solve(y, lam), weights)


def test_threads_change_no_bit_of_the_flow_on_a_long_map():
    rng = np.random.default_rng(1)
    points = rng.random((30_000, 2)) * [30, 1]
    graph, y = Graph.knn(points, 5), points[:, 0] // 10 + rng.normal(size=len(points))
    one, three = (GraphSolver(graph, n_threads=k).solve(y, 3) for k in (1, 3))
    assert_certified(graph, y, 3, one)
    assert_array_equal(one.dual, three.dual)
