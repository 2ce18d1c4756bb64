"""Tells which form a graph has, and reads matrices, mappings and others' graphs."""

from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from fusedprox._data._containers import is_instance, is_sparse
from fusedprox._data._labels import Numbering, align_square
from fusedprox._data._nodes import (
    Nodes,
    as_label_list,
    as_names,
    as_nodes,
    distinct_labels,
    locate,
)
from fusedprox._data._validation import as_data, as_weights, symmetry_tolerance
from fusedprox._graph._edge_list import (
    as_rereadable,
    edge_weight,
    names_its_ends,
    read_edge_list,
)
from fusedprox._graph._input import Parts, canonical, check_node_count


def read_any(graph: Any, n_nodes: int | None, name: str) -> tuple[Parts, Numbering]:
    """Tell which form `graph` has, and read it. Only an edge list uses `n_nodes`."""
    if is_sparse(graph):
        return read_adjacency(graph, None, name)
    # NetworkX's view of edges is a mapping too, but also a set of pairs.
    if isinstance(graph, Mapping) and not isinstance(graph, Set):
        return read_neighbors(graph, name), "labels"
    if is_instance(graph, "networkx", "Graph"):
        return _read_networkx(graph, name), "labels"
    if is_instance(graph, "igraph", "Graph"):
        return _read_igraph(graph, name), "stated"
    if is_instance(graph, "libpysal.graph", "Graph"):
        return _read_libpysal(graph.sparse, graph.unique_ids, name), "labels"
    if is_instance(graph, "libpysal.weights", "W", "WSP"):
        ids = graph.id_order or range(graph.n)
        return _read_libpysal(graph.sparse, ids, name), "labels"
    # An iterator was never a matrix, whatever its shape turns out to be.
    may_be_matrix = isinstance(graph, list | tuple) or hasattr(type(graph), "shape")
    graph = as_rereadable(graph, name)
    if may_be_matrix and _is_matrix(graph):
        try:
            return read_adjacency(graph, None, name)
        except ValueError as error:
            if len(graph) != 3:
                raise
            hint = "A 3×3 table is read as a matrix: for three edges, pass Graph(edges)"
            raise ValueError(f"{error}. {hint}") from None
    return read_edge_list(graph, n_nodes, None, None, name)


def _is_matrix(table: Any) -> bool:
    """Tell a square matrix from a list of two edges, or of three with weights."""
    if isinstance(table, list):
        has_rows = bool(table) and hasattr(table[0], "__len__")
        shape = (len(table), len(table[0])) if has_rows else ()
    else:
        shape = table.shape
    if len(shape) != 2 or shape[0] != shape[1]:
        return False
    if shape[0] == 2:
        labels = align_square(table)[1]
        return labels is not None and set(labels) != {0, 1}
    if shape[0] == 3:
        entries = np.array(table, object).flat
        if any(isinstance(entry, str | tuple | Mapping) for entry in entries):
            return False
    return not names_its_ends(table) or align_square(table)[1] is not None


def read_adjacency(matrix: Any, labels: Any, name: str) -> tuple[Parts, Numbering]:
    """Read a square matrix, dense or sparse, whose rows `labels` may name."""
    if labels is None:
        matrix, labels = align_square(matrix)
    if labels is None:
        return _read_matrix(matrix, None, name), "stated"
    labels = as_label_list(labels, "nodes")
    nodes = as_nodes(labels, "nodes")
    return _read_matrix(matrix, nodes, name, locate(nodes, labels, "nodes")), "labels"


def _read_matrix(
    matrix: Any, nodes: Nodes | None, name: str, positions: Any = None
) -> Parts:
    """Read a matrix whose row i is node i, or else node ``positions[i]``."""
    tolerance = symmetry_tolerance(matrix)
    if not is_sparse(matrix):
        matrix = as_data(matrix, name)
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, got shape {matrix.shape}")
    if is_sparse(matrix):
        entries = matrix.tocsr(copy=True)
        entries.sum_duplicates()
        entries.eliminate_zeros()
        entries = entries.tocoo()
        tails, heads, values = entries.row, entries.col, entries.data
    else:
        tails, heads = np.nonzero(matrix)
        values = matrix[tails, heads]
    nodes = range(matrix.shape[0]) if nodes is None else nodes
    check_node_count(range(matrix.shape[0]), len(nodes), name)
    if positions is not None:
        tails, heads = positions[tails], positions[heads]
    if (negative := values < 0).any():
        at = negative.argmax()
        raise ValueError(
            f"the weights of {name} must be non-negative, but the pair "
            f"({nodes[tails[at]]!r}, {nodes[heads[at]]!r}) has {values[at]}"
        )
    weights = as_weights(values, f"the weights of {name}", None)
    return canonical(tails, heads, weights, nodes, name, tolerance)


def _read_libpysal(matrix: Any, ids: Any, name: str) -> Parts:
    names = as_names(ids, name)
    # libpysal numbers the rows where it has no index to use, so these may be positions.
    is_numbered = names == tuple(range(len(names)))
    return _read_matrix(matrix, None if is_numbered else names, name)


def read_neighbors(mapping: Any, name: str) -> Parts:
    """Read ``{node: neighbours}``; the neighbours may map to weights or attributes."""
    if not isinstance(mapping, Mapping):
        raise TypeError(f"{name} must be a mapping, got {type(mapping).__name__}")
    tails: list[Any] = []
    heads: list[Any] = []
    values: list[Any] = []
    for node, neighbors in mapping.items():
        others = as_label_list(neighbors, f"{name}[{node!r}]")
        weights = [1.0] * len(others)
        if isinstance(neighbors, Mapping):
            links = [
                (other, edge_weight(edge))
                for other, value in neighbors.items()
                for edge in _parallel_edges(value)
            ]
            others, weights = [x for x, _ in links], [x for _, x in links]
        tails += [node] * len(others)
        heads += others
        values += weights
    labels = distinct_labels([*mapping, *heads], name)
    return _read_named(tails, heads, values, labels, name)


def _parallel_edges(value: Any) -> list[Any]:
    """Return the edges to one neighbour: a multigraph maps a key to each of them."""
    if isinstance(value, Mapping) and value:
        edges = list(value.values())
        if all(isinstance(edge, Mapping) for edge in edges):
            return edges
    return [value]


def _read_igraph(graph: Any, name: str) -> Parts:
    """Read an igraph graph, with its "name" and "weight" attributes."""
    nodes: Nodes = range(graph.vcount())
    if "name" in graph.vertex_attributes():
        nodes = as_names(graph.vs["name"], name)
    ends = np.array(graph.get_edgelist(), np.int64).reshape(-1, 2)
    values = [1.0] * len(ends)
    if "weight" in graph.edge_attributes():
        values = [1.0 if value is None else value for value in graph.es["weight"]]
    return _weighted(ends[:, 0], ends[:, 1], values, nodes, name)


def _read_networkx(graph: Any, name: str) -> Parts:
    """Read any kind of NetworkX graph, with its "weight" attributes."""
    triples = list(graph.edges(data="weight", default=1.0))
    tails, heads, values = ([triple[k] for triple in triples] for k in range(3))
    return _read_named(tails, heads, values, list(graph), name)


def _read_named(
    tails: list[Any], heads: list[Any], values: list[Any], labels: list[Any], name: str
) -> Parts:
    nodes = as_nodes(labels, name)
    ends = locate(nodes, tails, name), locate(nodes, heads, name)
    return _weighted(*ends, values, nodes, name)


def _weighted(
    tails: Any, heads: Any, values: list[Any], nodes: Nodes, name: str
) -> Parts:
    weights = as_weights(values, f"the weights of {name}", None)
    tolerance = symmetry_tolerance(values[0] if values else None)
    return canonical(tails, heads, weights, nodes, name, tolerance)
