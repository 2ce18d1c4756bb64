"""The graph engine on boxes with wide regions, which it sweeps by lines."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fusedprox import Graph, GraphSolution, GraphSolver, prox_tv1d
from fusedprox._kernels.graph_tv.engine import GraphEngine

from support.graph import assert_certified, with_weights


def waves(shape, seed=0):
    places = np.argwhere(np.ones(shape)) / max(shape)
    signal = np.sin(7 * places[:, 0] + 1) * np.cos(5 * places[:, -1]) + places[:, 1]
    return signal + 0.3 * np.random.default_rng(seed).normal(size=len(places))


def solve(engine, y, lam):
    x = np.empty(len(y))
    engine.solve(y, lam, x)
    return GraphSolution(x, engine.dual(), engine.gap(), engine.labels()[0])


# Lines of odd length, a last bundle that is not full, and an axis of length two.
@pytest.mark.parametrize(
    "shape", [(32, 256), (255, 17), (37, 193), (9, 200, 11), (2, 21, 197)], ids=str
)
@pytest.mark.parametrize("weighting", ["none", "uneven", "missing"])
def test_lines_lead_to_the_minimum(shape, weighting):
    graph, y = Graph.grid(shape), waves(shape)
    draws = np.random.default_rng(1).random(len(y))
    weights = {"none": None, "uneven": 0.1 + draws, "missing": 1.0 * (draws < 0.7)}
    engine = GraphEngine(len(y), graph.edges, None, weights[weighting])
    # The small lam goes back to sweeps of edges, from the flow of the lines.
    for lam, by_lines in (12, True), (9, True), (0.1, False), (np.inf, True):
        solution = solve(engine, y, lam)
        assert engine.swept_lines() == by_lines
        assert_certified(graph, y, lam, solution, weights[weighting])


def test_equal_rows_get_the_solution_of_the_chain():
    row = waves((1, 300))
    engine = GraphEngine(40 * 300, Graph.grid((40, 300)).edges, None, None)
    x = solve(engine, np.tile(row, 40), 9).x
    assert engine.swept_lines()
    assert_allclose(x, np.tile(prox_tv1d(row, 9), 40), rtol=0, atol=1e-14)


def test_rough_weights_go_back_to_sweeps_of_edges():
    graph, y = Graph.grid((200, 200)), waves((200, 200))
    rough = np.random.default_rng(2).uniform(0.2, 1.8, graph.n_edges)
    engine = GraphEngine(len(y), graph.edges, rough, None)
    solution = solve(engine, y, 10)
    assert not engine.swept_lines()
    assert_certified(with_weights(graph, rough), y, 10, solution)


def test_a_helix_is_no_box():
    nodes = np.arange(20 * 200)
    edges = [np.column_stack([nodes[:-step], nodes[step:]]) for step in (1, 200)]
    graph, y = Graph(np.vstack(edges)), waves((20, 200))
    engine = GraphEngine(len(y), graph.edges, None, None)
    solution = solve(engine, y, 10)
    assert not engine.swept_lines()
    assert_certified(graph, y, 10, solution)


def test_threads_change_no_bit():
    graph, y = Graph.grid((200, 260)), waves((200, 260))
    one, three = (GraphSolver(graph, n_threads=n).solve(y, 8) for n in (1, 3))
    assert_certified(graph, y, 8, one)
    assert_array_equal(three.dual, one.dual)
