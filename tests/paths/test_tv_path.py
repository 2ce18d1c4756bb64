import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from fusedprox import (
    Graph,
    GraphSolver,
    prox_tv1d,
    prox_tv_complete,
    prox_tv_graph,
    tv_path,
)

from support.campaigns.paths import check_paths_agree, check_tv_path
from support.paths import probe_lams


def fused_edges(x, graph):
    return x[..., graph.edges[:, 0]] == x[..., graph.edges[:, 1]]


@pytest.mark.parametrize(
    ("y", "graph", "lam", "expected"),
    [
        ([0, 0, 10, 10], None, 1, [0.5, 0.5, 9.5, 9.5]),
        ([0, 0, 4, 4], None, 2, [1, 1, 3, 3]),
        ([0, 1, 2, 7], Graph.complete(4), 0.1, [0.3, 1.1, 1.9, 6.7]),
        ([5, 3, 5, 2, 2, 2], Graph.grid((2, 3)), 1, [10 / 3] * 3 + [3] * 3),
        ([1, 4, 6, 1, 3, 6], Graph.grid((2, 3)), 2, [3, 3.5, 4] * 2),
    ],
)
def test_known_values(y, graph, lam, expected):
    x = tv_path(y, graph).at(lam)
    assert_allclose(x, expected, rtol=1e-14)
    assert len(np.unique(x)) == len(set(expected))


@pytest.mark.parametrize(
    ("y", "graph", "knot"),
    [
        ([0, 0, 4, 4], None, 4),
        ([0, 1, 2, 3], Graph.complete(4), 0.5),
        (np.arange(30) / 10, Graph.complete(30), 0.05),
    ],
)
def test_events_at_one_lam_are_one_knot(y, graph, knot):
    path = tv_path(y, graph)
    assert_allclose(path.knots, [knot])
    assert len(np.unique(path.at(knot))) == 1


def test_a_pair_fuses_splits_and_fuses_again():
    graph = Graph([(0, 1), (1, 2), (2, 3)], weights=[3, 1, 3])
    path = tv_path([-40, 1, 0, 41], graph)
    lams = [0.1, path.knots[0], path.knots[1], 1, 100]
    assert_allclose(path.knots[:2], [1 / 8, 1 / 4])
    assert fused_edges(path.at(lams), graph)[:, 1].tolist() == [0, 1, 1, 0, 1]


def test_equal_data_may_part_at_once():
    graph = Graph([(0, 1), (1, 2), (2, 3)], weights=[3, 1, 3])
    path = tv_path([-9, 0, 0, 9], graph)
    assert_array_equal(path.at([0, 1]), [[-9, 0, 0, 9], [-6, -2, 2, 6]])


@given(st.data(), st.integers(2, 8))
def test_whole_numbers_by_certificate(data, n):
    def whole(size, largest):
        elements = st.integers(0, largest)
        return data.draw(arrays(float, size, elements=elements, fill=st.nothing()))

    edges = np.transpose(np.triu_indices(n, 1))
    check_tv_path(whole(n, 3), edges, whole(len(edges), 2), whole(n, 2))


@pytest.mark.parametrize(
    "y",
    [
        np.indices((8, 8)).sum(axis=0) % 2,
        np.indices((8, 8)).sum(axis=0),
        np.indices((8, 8)).prod(axis=0) % 3,
        abs(np.indices((9, 9)) - 4).max(axis=0),
        np.random.default_rng(0).integers(0, 3, (12, 12)),
        np.reshape(list(map(int, "112221111210210022122200112020210221")), (6, 6)),
    ],
    ids=[
        "chessboard",
        "ramp",
        "products",
        "rings",
        "random",
        "fused-across-a-full-edge",
    ],
)
def test_patterns_have_the_knots_of_the_dual_path(y):
    check_paths_agree(y.ravel().astype(float), Graph.grid(y.shape).edges)


SIGNALS = {
    "noise": lambda noise: noise,
    "whole": np.round,
    "tenths": lambda noise: noise.round(1),
    "walk": np.cumsum,
    "smooth": lambda noise: np.sin(np.linspace(0, 20, len(noise))),
    "sawtooth": lambda noise: np.arange(len(noise)) % 5,
}


@pytest.mark.parametrize("kind", SIGNALS)
def test_long_chain_agrees_with_the_operator(kind):
    rng = np.random.default_rng(1)
    y, weights = SIGNALS[kind](rng.normal(size=20_000)), rng.integers(1, 4, 20_000)
    path = tv_path(y, sample_weight=weights)
    for lam in np.quantile(path.knots, [0, 0.3, 0.6, 0.9, 0.999, 1]):
        assert_allclose(
            path.at(lam), prox_tv1d(y, lam, sample_weight=weights), atol=1e-11
        )


def test_a_chain_in_any_guise_has_the_same_path():
    rng = np.random.default_rng(2)
    y, place = rng.integers(0, 5, 2000), rng.permutation(2000)
    chain = tv_path(y)
    doubled = tv_path(y, Graph(Graph.chain(2000).edges, weights=np.full(1999, 2)))
    shuffled = tv_path(y[np.argsort(place)], place[Graph.chain(2000).edges])
    lams = probe_lams(chain.knots)
    assert_allclose(shuffled.knots, chain.knots, rtol=1e-12)
    assert_allclose(shuffled.at(lams)[:, place], chain.at(lams), atol=1e-12)
    assert_array_equal(doubled.at(lams / 2), chain.at(lams))
    assert_array_equal(
        np.diff(shuffled.at(lams)[:, place]) == 0, np.diff(chain.at(lams)) == 0
    )


def star(n):
    return Graph([(0, leaf) for leaf in range(1, n)])


GRAPHS = {
    "grid": lambda rng: Graph.grid((20, 20)),
    "volume": lambda rng: Graph.grid((7, 7, 7)),
    "neighbours": lambda rng: Graph.knn(rng.normal(size=(300, 2)), 6, phi=2.0),
    "star": lambda rng: star(200),
    "scattered": lambda rng: Graph(rng.integers(0, 300, (250, 2)), 300),
}


@pytest.mark.parametrize("digits", [0, 15])
@pytest.mark.parametrize("kind", GRAPHS)
def test_graphs_agree_with_the_solver(kind, digits):
    rng = np.random.default_rng(3)
    graph = GRAPHS[kind](rng)
    y = rng.normal(size=graph.n_nodes).round(digits)
    weights = rng.integers(1, 3, graph.n_nodes)
    path = tv_path(y, graph, sample_weight=weights)
    solver = GraphSolver(graph, sample_weight=weights)
    lams = probe_lams(path.knots)[::7]
    assert_allclose(path.at(lams), solver.path(y, lams), atol=1e-11)
    assert_allclose(path.knots[-1], solver.lam_max(y), rtol=1e-10)


def test_complete_graph_agrees_with_the_operator():
    y = np.random.default_rng(4).normal(size=120).round(2)
    path = tv_path(y, Graph.complete(120))
    for lam in path.knots[::5]:
        assert_allclose(path.at(lam), prox_tv_complete(y, lam), atol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_edge_weights_of_every_size(seed):
    rng = np.random.default_rng(seed)
    edges = Graph.grid((8, 8)).edges
    graph = Graph(edges, weights=10.0 ** rng.integers(-12, 13, len(edges)))
    y = rng.integers(0, 9, 64)
    path = tv_path(y, graph)
    for lam in probe_lams(path.knots)[::3]:
        assert_allclose(path.at(lam), prox_tv_graph(y, graph, lam), atol=1e-10)


def test_a_light_node_sinks_out_of_a_heavy_region():
    # Nodes 0 and 1 start equal, and the stronger edge to node 2 tears node 1 off.
    graph = Graph([(0, 1), (1, 2)], weights=[1, 2])
    path = tv_path([1, 1, -5], graph, sample_weight=[1e12, 1e-6, 1e12])
    assert_allclose(path.at(2e-6), [1, -1, -5], rtol=1e-14)


def test_a_light_node_falls_away_while_the_rest_rises_by_less_than_rounding():
    tails, heads = [1, 2, 3, 4, 4, 4, 4, 5, 5, 5, 5], [0, 0, 2, 0, 1, 2, 3, 0, 2, 3, 4]
    graph = Graph([tails, heads], weights=[2, 8, 3, 2, 3, 16, 1, 8, 4, 16, 4])
    y, weights = [2, 2, 1, 1, 4, 3], [1e-12, 1e-6, 1e-18, 1, 1, 1e-18]
    path = tv_path(y, graph, sample_weight=weights)
    # Node 5's edges up and down weigh the same, so it stays at its own data.
    assert path.at(1.013e-6)[5] == pytest.approx(3)


def test_a_light_node_between_equal_pulls_keeps_its_digits():
    path = tv_path([2, 0.1, -2], Graph.complete(3), sample_weight=[1e6, 1e-6, 1e6])
    assert path.at(47125.3)[1] == 0.1


def test_nodes_without_data_on_a_chain():
    y = [np.nan, 0, np.nan, 6, np.inf]
    x = tv_path(y, sample_weight=[0, 1, 0, 1, 0]).at([0, 1, 9])
    assert_array_equal(x, [[0, 0, 0, 6, 6], [1, 1, 1, 5, 5], [3] * 5])


def test_a_hub_without_data_is_the_median_of_its_leaves():
    x = tv_path([np.nan, 0, 4, 11], star(4), sample_weight=[0, 1, 1, 1]).at([0, 1, 99])
    assert_array_equal(x, [[4, 0, 4, 11], [4, 1, 4, 10], [5] * 4])


def test_a_component_without_data_is_zero():
    graph = Graph([(0, 1), (2, 3)])
    x = tv_path([5, 9, np.nan, 7], graph, sample_weight=[1, 1, 0, 0]).at(1)
    assert_array_equal(x, [6, 8, 0, 0])


def test_no_edges():
    path = tv_path([3, 1, 2], Graph(np.empty((0, 2), int), 3))
    assert len(path.knots) == 0
    assert_array_equal(path.at(np.inf), [3, 1, 2])


@pytest.mark.parametrize("graph", [Graph([], 2), Graph([(0, 1)], weights=[0])])
def test_an_island_without_data_is_zero_where_there_are_no_edges(graph):
    assert_array_equal(tv_path([5, 7], graph, sample_weight=[1, 0]).at(1), [5, 0])


@pytest.mark.parametrize("graph", [None, Graph.complete(3)])
def test_slopes_beyond_the_largest_float_are_refused(graph):
    with pytest.raises(ValueError, match=r"sample_weight.*overflow"):
        tv_path([0, 1, 3], graph, sample_weight=[1e-320, 1, 1])
    x = tv_path([0, 1, 3], graph, sample_weight=[1e-290, 1, 1]).at([0, 9])
    assert_allclose(x, [[0, 1, 3], [2, 2, 2]])


def test_lams_in_any_order():
    path = tv_path([1, 4, 6, 1, 3, 6], Graph.grid((2, 3)))
    lams = [2, 0, np.inf, 0.3, 2]
    assert_array_equal(path.at(lams), [path.at(lam) for lam in lams])
    assert path.at([]).shape == (0, 6)


def test_result_pickles():
    path = tv_path(np.random.default_rng(5).normal(size=36), Graph.grid((6, 6)))
    copy = pickle.loads(pickle.dumps(path))
    assert_array_equal(copy.at(copy.knots), path.at(path.knots))
    assert not copy.knots.flags.writeable
    assert b"_paths" not in pickle.dumps(path)


@pytest.mark.parametrize("graph", [None, Graph.complete(3)])
def test_knots_beyond_the_largest_float_are_refused(graph):
    edges = (graph or Graph.chain(3)).edges
    weak = Graph(edges, weights=np.full(len(edges), 1e-200))
    with pytest.raises(ValueError, match="overflow"):
        tv_path([0, 1e140, 3e140], weak)


def test_refusals():
    with pytest.raises(ValueError, match="y must be 1-D"):
        tv_path(np.eye(2))
    with pytest.raises(ValueError, match="4"):
        tv_path([1, 2, 3], Graph.chain(4))
    with pytest.raises(ValueError, match="lam must be 1-D"):
        tv_path([1, 2]).at([[1]])
    with pytest.raises(ValueError, match="fewer lams"):
        tv_path(np.zeros(10**5)).at(np.zeros(10**7))
