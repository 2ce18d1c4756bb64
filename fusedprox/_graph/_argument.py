"""A `graph` argument, read once and matched to the data that lies on it."""

from typing import Any

import numpy as np

from fusedprox._data._labels import Places, find_nodes, in_data_order, labels_of
from fusedprox._data._nodes import listing
from fusedprox._graph._forms import read_any
from fusedprox._graph._graph import Graph
from fusedprox._graph._input import canonical, check_node_count
from fusedprox._runtime._warnings import warn


def as_graph(graph: Any, n_nodes: int | None = None) -> Graph:
    """Return a `graph` argument, in any accepted form, as a Graph of `n_nodes`."""
    graph = _read(graph, n_nodes)
    if n_nodes is not None:
        check_node_count(graph.nodes, n_nodes, "graph")
    return graph


def as_graph_of(graph: Any, data: Any, name: str, axis: int, n: int) -> Graph:
    """Return a `graph` argument as a Graph whose node i is entry i of `data`.

    `data` is the caller's own container, and has `n` entries along `axis`. A solver
    that is given this graph answers in the order of the data.
    """
    graph = _read(graph, n)
    if (places := find_nodes_in(graph, data, name, axis)) is None:
        return as_graph(graph, n)
    return _renumbered(graph, places, data, axis)


def as_feature_graph(graph: Any, X: Any, p: int) -> Graph:
    """Return a `graph` argument as a Graph whose node j is column j of `X`.

    A column whose name is not in the graph has no neighbours.
    """
    graph = _read(graph, p)
    places = find_nodes(X, "X", 1, graph.nodes, graph._numbering, allow_others=True)
    if places is not None:
        return _renumbered(graph, places, X, 1)
    check_node_count(graph.nodes, p, "graph")
    if graph._numbering == "appearance":
        warn(
            "the columns of X do not have the names of the graph's nodes, so they are "
            f"taken in the order in which its edges name them: {listing(graph.nodes)}. "
            "State the order with Graph(edges, nodes=...), or keep the names: in a "
            'Pipeline, with set_output(transform="pandas")'
        )
    return graph


def find_nodes_in(graph: Graph, data: Any, name: str, axis: int = 0) -> Places | None:
    """Return where each node is along an axis of `data`, or None to go by position."""
    if type(data) is np.ndarray:
        return None
    return find_nodes(data, name, axis, graph.nodes, graph._numbering)


def beside(values: Any, name: str, data: Any, axis: int, graph: Graph | None) -> Any:
    """Return `values`, such as weights or exposures, in the order of `data`.

    `graph` is what `as_graph_of` returned for that data, or None.
    """
    if graph is None:
        return in_data_order(values, name, data, axis)
    return in_data_order(values, name, data, axis, graph.nodes, graph._numbering)


def _read(graph: Any, n_nodes: int | None) -> Graph:
    if isinstance(graph, Graph):
        return graph
    parts, numbering = read_any(graph, n_nodes, "graph")
    return Graph._from_canonical(*parts, numbering)


def _renumbered(graph: Graph, places: Places, data: Any, axis: int) -> Graph:
    nodes = tuple(labels_of(data, axis) or ())
    if np.array_equal(places, np.arange(len(nodes))):
        return graph
    tails, heads = places[graph.edges.T]
    return Graph._from_canonical(
        *canonical(tails, heads, graph.weights, nodes, "graph")
    )
