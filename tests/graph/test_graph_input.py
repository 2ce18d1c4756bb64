"""Graph: its constructors, the forms that a `graph` argument takes, and its errors."""

import copy
import itertools
import pickle
import warnings

import igraph
import libpysal
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import cdist

from fusedprox import Graph
from fusedprox._graph._argument import (
    as_graph,
)

EDGES = [[0, 1], [0, 2], [1, 2], [2, 3]]
SCRAMBLED = np.array([(3, 2), (1, 0), (2, 2), (0, 2), (0, 1), (2, 1)])
WEIGHTS = [1e-12, 2.0, 1e12, 0.5]
ADJACENCY = np.zeros((5, 5))
ADJACENCY[tuple(np.transpose(EDGES))] = WEIGHTS
ADJACENCY += ADJACENCY.T
NAMES = ("e", "b", "d", "a", "island")


def named_edges(graph):
    return {
        frozenset((graph.nodes[i], graph.nodes[j])): weight
        for (i, j), weight in zip(graph.edges, graph.weights, strict=True)
    }


def assert_canonical(graph):
    edges, weights = graph.edges, graph.weights
    assert (edges.dtype, weights.dtype) == (np.int32, np.float64)
    assert edges.shape == (len(weights), 2)
    for array in edges, weights:
        assert array.flags.c_contiguous
        assert not array.flags.writeable
    pairs = list(map(tuple, edges.tolist()))
    assert pairs == sorted(set(pairs))
    assert all(0 <= i < j < graph.n_nodes for i, j in pairs)


EDGE_LISTS = {
    "list": SCRAMBLED.tolist(),
    "set": set(map(tuple, SCRAMBLED.tolist())),
    "Fortran": np.asfortranarray(SCRAMBLED),
    "reversed": SCRAMBLED[::-1, ::-1],
    "pandas": pd.DataFrame(SCRAMBLED),
    "nullable": pd.DataFrame(SCRAMBLED, dtype="Int64"),
    "polars": pl.DataFrame(SCRAMBLED),
    "(2, m)": SCRAMBLED.T,
    "(2, m) lists": SCRAMBLED.T.tolist(),
    "two arrays": tuple(SCRAMBLED.T),
    "multigraph's edge view": nx.MultiGraph(EDGES).edges,
    "arrow": pa.table(list(SCRAMBLED.T), ["i", "j"]),
    "edge view": nx.Graph(EDGES).edges,
    **{t: SCRAMBLED.astype(t) for t in ["u1", "u8", "i4", ">i8", "f2", "f8", "O"]},
}


@pytest.mark.parametrize("form", EDGE_LISTS)
def test_edge_lists(form):
    graph = as_graph(EDGE_LISTS[form], 5)
    assert_canonical(graph)
    assert graph.edges.tolist() == EDGES
    assert graph.weights.tolist() == [1] * 4
    assert graph.nodes == range(5)


def backwards_networkx():
    graph = nx.Graph()
    graph.add_nodes_from([4, 3, 2, 1, 0])
    graph.update(nx.from_numpy_array(ADJACENCY))
    return graph


TRIPLES = [(i, j, w) for (i, j), w in zip(EDGES, WEIGHTS, strict=True)]
TABLE = pd.DataFrame(TRIPLES, columns=["source", "target", "weight"])
WEIGHTED = {
    "triples": TRIPLES,
    "(m, 3)": np.array(TRIPLES),
    "table": TABLE.set_axis(["focal", "neighbor", "w"], axis=1),
    "table by name": TABLE.assign(kind="road").iloc[:, ::-1],
    "table with a third column": TABLE.rename(columns={"weight": "value"}),
    "polars table": pl.from_pandas(TABLE),
    "arrow table": pa.table(TABLE),
    "edges with data": backwards_networkx().edges(data=True),
    "multigraph's adjacency": nx.MultiGraph(backwards_networkx()).adj,
    "igraph": igraph.Graph(5, EDGES, edge_attrs={"weight": WEIGHTS}),
    "dense": ADJACENCY,
    "nested lists": ADJACENCY.tolist(),
    "triangle": np.tril(ADJACENCY),
    "diagonal": ADJACENCY + np.eye(5),
    "csr": sparse.csr_array(ADJACENCY),
    "coo matrix": sparse.coo_matrix(ADJACENCY),
    "dok": sparse.dok_array(ADJACENCY),
    "networkx": backwards_networkx(),
    "multidigraph": nx.MultiDiGraph(backwards_networkx()),
    "dict of dicts": nx.to_dict_of_dicts(backwards_networkx()),
    "frame": nx.to_pandas_adjacency(backwards_networkx()),
}


@pytest.mark.parametrize("form", WEIGHTED)
def test_weighted_forms(form):
    graph = as_graph(WEIGHTED[form], 5)
    assert_canonical(graph)
    assert graph.nodes == range(5)
    assert graph.weights.tolist() == WEIGHTS
    assert_array_equal(graph.to_sparse().toarray(), ADJACENCY)


@pytest.mark.parametrize("names", [NAMES, (30, 10, 20, 5, 7), (3, 4, 0, 2, 1)])
def test_named_forms_agree(names):
    pairs = [(names[i], names[j]) for i, j in EDGES]
    neighbors = {
        name: [names[j] for j in np.flatnonzero(row)]
        for name, row in zip(names, ADJACENCY, strict=True)
    }
    with warnings.catch_warnings(action="ignore"):
        w = libpysal.weights.W(neighbors, id_order=list(names))
    forms = [
        Graph(pairs, nodes=names),
        Graph.from_neighbors(neighbors),
        Graph.from_adjacency(ADJACENCY > 0, nodes=names),
        pd.DataFrame(ADJACENCY > 0, names, names).iloc[:, ::-1],
        nx.Graph(neighbors),
        w,
        libpysal.graph.Graph.from_W(w),
    ]
    for k, graph in enumerate(map(as_graph, forms)):
        # The last two are libpysal's, which keep its order whatever the ids are.
        assert graph.nodes == (range(5) if 0 in names and k < 5 else names)
        assert named_edges(graph) == dict.fromkeys(map(frozenset, pairs), 1.0)
    w.transform = "r"
    with pytest.raises(ValueError, match="row-standardised"):
        as_graph(w)


def test_names_of_any_hashable_kind():
    assert Graph([("b", 1), (1, (2, 3))]).nodes == ("b", 1, (2, 3))
    assert Graph(np.array([["b", "a"]])).nodes == ("b", "a")
    lattice = nx.grid_2d_graph(2, 3)
    assert_array_equal(as_graph(lattice).edges, Graph.grid((2, 3)).edges)
    assert named_edges(Graph(lattice.edges)) == named_edges(as_graph(lattice))


def test_integers_are_names_if_any_is_one():
    assert Graph([(1, 2)], nodes=[1, 2, 3]).edges.tolist() == [[0, 1]]
    assert Graph([(1, 2)], nodes=[10, 20, 30]).edges.tolist() == [[1, 2]]
    assert Graph([(1, 2)], nodes=["a", "b", "c"]).edges.tolist() == [[1, 2]]
    with pytest.raises(ValueError, match="unknown labels, 0"):
        Graph([(0, 1)], nodes=[1, 2, 3])


@pytest.mark.parametrize(
    ("form", "names"),
    [
        (lambda pairs: pd.DataFrame(pairs, dtype="Int64"), (2**60, 2**60 + 1, 7)),
        (list, (2**63, 2**63 + 1, 7)),
        (list, (2**70, 2**70 + 1, 7)),
        (np.array, (0.5, 1.5, 7.0)),
    ],
)
def test_numbers_that_are_names_keep_their_digits(form, names):
    graph = Graph(form([names[:2], names[1:]]), nodes=names)
    assert graph.edges.tolist() == [[0, 1], [1, 2]]


def test_a_two_by_two_frame_that_names_its_nodes_is_a_matrix():
    graph = as_graph(pd.DataFrame([[0, 3], [3, 0]], ["b", "a"], ["b", "a"]))
    assert (graph.nodes, graph.weights.tolist()) == (("b", "a"), [3])
    assert as_graph(pd.DataFrame([[0, 3], [3, 0]])).edges.tolist() == [[0, 3]]


def test_names_may_come_from_an_iterator():
    assert Graph.from_adjacency(ADJACENCY, nodes=iter(NAMES)).nodes == NAMES


def test_two_by_two_is_an_edge_list():
    assert as_graph(np.array([[0, 1], [1, 2]])).edges.tolist() == [[0, 1], [1, 2]]
    assert Graph.from_adjacency([[0, 2], [2, 0]]).weights.tolist() == [2]


@pytest.mark.parametrize("form", [list, pd.DataFrame, iter])
@pytest.mark.parametrize("m", [1, 2, 3])
def test_a_few_named_and_weighted_edges_are_no_matrix(form, m):
    triples = [("a", "b", 2.0), ("b", "c", 3.0), ("c", "d", 4.0)][:m]
    assert named_edges(as_graph(form(triples))) == {
        frozenset(t[:2]): t[2] for t in triples
    }


def test_two_rows_of_three():
    assert as_graph(np.array([[0, 1, 2], [1, 2, 3]])).n_edges == 3
    assert as_graph([[0, 1, 2], [1, 2, 3]]).n_edges == 3
    assert as_graph([(0, 1, 2), (1, 2, 3)]).weights.tolist() == [2, 3]
    assert as_graph(np.array([[0, 1, 2.5], [1, 2, 3]])).weights.tolist() == [2.5, 3]


def test_igraph_keeps_the_order_of_its_names():
    graph = as_graph(igraph.Graph.TupleList([(2, 0), (0, 1)]))
    assert (graph.nodes, graph.edges.tolist()) == ((2, 0, 1), [[0, 1], [1, 2]])


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_a_matrix_that_is_symmetric_to_its_rounding(dtype):
    matrix = np.full((3, 3), 0.3, dtype)
    matrix[0, 1] = np.nextafter(matrix[0, 1], dtype(1))
    forms = [matrix, pd.DataFrame(matrix)]
    for form in forms + [sparse.csr_array(matrix) for _ in range(dtype != np.float16)]:
        assert as_graph(form).n_edges == 3
    assert Graph([(0, 1), (1, 0)], weights=matrix[0, :2]).n_edges == 1
    matrix[0, 1] *= 1.1
    with pytest.raises(ValueError, match="different weights"):
        as_graph(matrix)


def test_zero_weights_and_rounding():
    assert Graph([(0, 1)], weights=[0]).weights.tolist() == [0]
    stored_zero = sparse.csr_array(([0.0, 1.0], ([0, 1], [1, 0])), shape=(2, 2))
    assert as_graph(stored_zero).weights.tolist() == [1]
    assert stored_zero.nnz == 2
    assert Graph([(0, 1), (1, 0)], weights=[0.3, 0.1 + 0.2]).n_edges == 1


@pytest.mark.parametrize("n", [0, 1, 2])
def test_tiny_graphs(n):
    joined = [Graph.chain(n), Graph.complete(n), Graph.knn(np.arange(n), 3)]
    empty = [Graph([], n), as_graph([], n), as_graph(sparse.csr_array((n, n)))]
    for graph in joined + empty:
        assert_canonical(graph)
        assert graph.to_sparse().shape == (n, n)
        assert graph.n_edges == (n == 2 and graph in joined)


def test_immutable_and_independent_of_its_input():
    edges, weights = np.array(EDGES, np.int32), np.array(WEIGHTS)
    graph = Graph(edges, weights=weights, nodes=NAMES)
    edges[:], weights[:] = 0, 0
    for twin in graph, copy.deepcopy(graph), pickle.loads(pickle.dumps(graph)):
        assert_canonical(twin)
        assert (twin.edges.tolist(), twin.weights.tolist()) == (EDGES, WEIGHTS)
        assert twin.nodes == NAMES
    with pytest.raises(AttributeError):
        graph.edges = edges
    for array in graph.edges, graph.weights, Graph.chain(3).edges:
        with pytest.raises(ValueError, match="WRITEABLE"):
            array.flags.writeable = True


def test_a_hub_among_repeats():
    pairs = np.random.default_rng(0).integers([3, 300], size=(2000, 2))
    expected = np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]]), axis=0)
    assert_array_equal(Graph(pairs).edges, expected)


NODE = st.integers(0, 6)


@given(st.lists(st.tuples(NODE, NODE)), st.sampled_from([1, 1001, 357_913_941]))
def test_any_list_becomes_canonical(pairs, spacing):
    pairs = [(i * spacing, j * spacing) for i, j in pairs]
    graph = Graph(pairs, weights=[i + j for i, j in pairs])
    assert_canonical(graph)
    expected = {frozenset((i, j)): i + j for i, j in pairs if i != j}
    assert named_edges(graph) == expected


@pytest.mark.parametrize("shape", [(), (5,), (3, 4), (1, 4), (3, 0), (2, 3, 1, 3)])
@pytest.mark.parametrize("masked", [False, True])
def test_grid(shape, masked):
    mask = np.random.default_rng(0).random(shape) < (0.7 if masked else 2)
    cells = np.argwhere(mask)
    graph = Graph.grid(shape, mask if masked else None)
    assert_canonical(graph)
    assert graph.n_nodes == len(cells)
    assert graph.edges.tolist() == [
        [i, j]
        for i, j in itertools.combinations(range(len(cells)), 2)
        if np.abs(cells[i] - cells[j]).sum() == 1
    ]


def test_complete():
    assert_array_equal(Graph.complete(7).edges.T, np.triu_indices(7, 1))


@pytest.mark.parametrize(("k", "p", "blobs"), [(1, 2, 1), (2, 3, 9), (4, 2, 6)])
def test_knn_against_brute_force(k, p, blobs):
    rng = np.random.default_rng(k)
    X = (
        rng.normal(size=(300, p))
        + 15 * rng.normal(size=(blobs, p)).repeat(300, 0)[::blobs]
    )
    distances = cdist(X, X)
    near = distances.argsort(1).argsort(1) <= k
    near = (near | near.T) & (distances > 0)
    assert_array_equal(Graph.knn(X, k, connect=False).to_sparse().toarray(), near)
    assert connected_components(near)[0] > 1

    spanning = minimum_spanning_tree(np.where(near, 1e-6, distances)).toarray() > 0
    expected = (near | spanning | spanning.T) * np.exp(-0.01 * distances**2)
    graph = Graph.knn(X, k, phi=0.01)
    assert_canonical(graph)
    assert_allclose(graph.to_sparse().toarray(), expected, rtol=1e-12)
    for scale in 1e-200, 1e100:
        assert_array_equal(Graph.knn(X * scale, k).edges, graph.edges)


def test_knn_stays_connected_with_duplicates_and_far_points():
    X = np.repeat([0.0, 1.0, 1e15], 40)
    for points in X, np.zeros(50):
        graph = Graph.knn(points, 2, phi=1.0)
        assert connected_components(graph.to_sparse())[0] == 1
        assert np.bincount(graph.edges.ravel()).min() >= 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: as_graph([(1, 2), (2, 3)], 3), "graph has node index 3.*1-based"),
        (lambda: as_graph([(0, 3)], 3), "out of range for 3 nodes$"),
        (lambda: Graph([(0, -1)]), "edges has a negative node index"),
        (lambda: Graph([(0, 2**40)]), "too many nodes"),
        (lambda: Graph([(0, 2**70)]), "too many nodes"),
        (lambda: Graph([(0, 1.5)]), "edges must hold whole numbers"),
        (lambda: Graph([(0, np.nan)]), "edges must be finite"),
        (lambda: Graph([(0, None)]), "edges has NaN, or a missing"),
        (lambda: Graph([("a", pd.NA)]), "edges has NaN, or a missing"),
        (lambda: Graph(np.ma.masked_equal(EDGES, 3)), "masked"),
        (lambda: Graph([(0, 1j)]), "complex"),
        (lambda: Graph([(0, 1, 2, 3)]), r"shape \(m, 2\)"),
        (lambda: Graph([(0, 1), (2,)]), r"pairs of nodes, but has \(2,\)"),
        (lambda: Graph([("a", ["b"])]), "hashable"),
        (lambda: as_graph(None), "graph must be a list of pairs"),
        (lambda: as_graph("ab"), "graph must be a list of pairs"),
        (lambda: Graph(EDGES, 2.5), "n_nodes must be an integer"),
        (lambda: Graph(EDGES, weights=[1]), r"weights must have shape \(4,\)"),
        (lambda: Graph([(0, 1)], weights=[-1]), "weights must be non-negative"),
        (lambda: Graph([(0, 1)], weights=[np.nan]), "weights must be finite"),
        (lambda: Graph([("a", "b"), ("b", "a")], weights=[1, 2]), r"\('a', 'b'\)"),
        (lambda: Graph([], nodes=["a", "a"]), "nodes has 'a' more than once"),
        (lambda: Graph([("a", "c")], nodes=["a", "b"]), "'c'.*are 'a', 'b'"),
        (lambda: Graph([], 3, nodes=["a"]), "has 1 nodes"),
        (lambda: as_graph(Graph.chain(3), 4), "graph has 3 nodes.* 4"),
        (lambda: as_graph(sparse.eye_array(2, 3)), "graph must be a square"),
        (lambda: as_graph(-ADJACENCY), r"graph must be non-negative.*\(0, 1\)"),
        (lambda: Graph([{"from": 0, "to": 1}]), "pairs of nodes"),
        (lambda: as_graph(np.arange(9).reshape(3, 3)), r"pair \(0, 1\)"),
        (lambda: as_graph({"a": "b"}), r"graph\['a'\] must be a sequence"),
        (lambda: Graph.from_neighbors(EDGES), "must be a mapping"),
        (lambda: Graph([(0, 1, 2.0)], weights=[1]), "has a column of weights"),
        (lambda: as_graph(iter([]), 2), "iterator with no edges left"),
        (lambda: Graph(list(nx.MultiGraph(EDGES).edges)), "keys of a multigraph"),
        (lambda: as_graph(TRIPLES[:3]), r"three edges, pass Graph"),
        (lambda: Graph.chain(-1), "n must be at least 0"),
        (lambda: Graph.grid((2, 2), mask=[True]), "mask must have shape"),
        (lambda: Graph.grid(2, mask=[0, 2]), "mask must hold booleans"),
        (lambda: Graph.grid((10**6, 10**6)), "GiB|too many"),
        (lambda: Graph.complete(10**6), "499,999,500,000"),
        (lambda: Graph.knn([0, np.nan], 1), "X must be finite"),
        (lambda: Graph.knn([0, 1], 0), "k must be at least 1"),
        (lambda: Graph.knn([0, 1], 1, phi=-1), "phi must be non-negative"),
    ],
)
def test_bad_graphs_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("dtype", ["i2", "i4", "i8", ">i8", np.longlong])
@pytest.mark.parametrize("last", [(3, 2), (2, 2), (3, 1), (0, 2)])
def test_a_list_that_is_in_order_up_to_its_last_pair(dtype, last):
    pairs = [(1, 0), (0, 3), (1, 3), last]
    weights = np.array([2.0 + i + 4 * j for i, j in map(sorted, pairs)])
    graph = Graph(np.array(pairs, dtype), weights=weights)
    weights[:] = 0
    expected = sorted({(min(pair), max(pair)) for pair in pairs if pair[0] != pair[1]})
    assert_array_equal(graph.edges, expected)
    assert_array_equal(graph.weights, [2 + i + 4 * j for i, j in expected])
