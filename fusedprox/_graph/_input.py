"""Reads each form of a graph into one canonical edge list."""

import math
from collections.abc import Iterable, Mapping, Set
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._validation import (
    MAX_INDEX,
    DoubleArray,
    as_data,
    as_weights,
    check_index_width,
    check_memory,
)
from fusedprox._graph._nodes import (
    Nodes,
    as_label_list,
    as_nodes,
    distinct_labels,
    is_whole,
    locate,
)
from fusedprox._kernels.core.finite import copy_if_ordered
from fusedprox._kernels.core.sort import sort
from fusedprox._runtime._threads import run_dense

# Two weights of one pair that differ by less than this, relatively, differ by rounding:
# a similarity matrix that came from a matrix product is seldom symmetric to the bit.
_SAME_WEIGHT = 1e-12
_KEYS_A_BLOCK = 1 << 13
# Two int32 ends and a weight, and as much again while they are being made.
_BYTES_AN_EDGE = 32


class Parts(NamedTuple):
    """A graph in canonical form: each edge once, as i < j, in rising order."""

    edges: NDArray[np.int32]
    weights: DoubleArray
    nodes: Nodes


def check_graph_size(n_nodes: int, n_edges: int, what: str, alternative: str) -> None:
    """Refuse a graph that memory cannot hold, or that 32-bit indices cannot number."""
    check_memory(_BYTES_AN_EDGE * n_edges, f"{what} ({n_edges:,} edges)", alternative)
    check_index_width(n_nodes, f"nodes in {what}")
    check_index_width(n_edges, f"edges in {what}")


def canonical(
    tails: NDArray[Any],
    heads: NDArray[Any],
    weights: DoubleArray | None,
    nodes: Nodes,
    name: str,
) -> Parts:
    """Drop the self-loops and the repeats among pairs of valid positions."""
    check_index_width(len(nodes), f"nodes in {name}")

    def convert(_: object) -> Parts:
        edges = _if_ordered(tails, heads)
        if edges is None:
            edges, kept = _in_order(tails, heads, weights, nodes, name)
        else:
            kept = None if weights is None else weights.copy()
        check_index_width(len(edges), f"edges in {name}")
        return Parts(edges, np.ones(len(edges)) if kept is None else kept, nodes)

    # NumPy cannot be interrupted, and takes about as long as LAPACK at this order.
    return run_dense(convert, math.isqrt(len(tails)) // 4)


def _if_ordered(tails: Any, heads: Any) -> NDArray[np.int32] | None:
    """Return the edges in one pass, if they are in canonical order already."""
    is_readable = tails.flags.aligned and tails.dtype in (np.int32, np.int64)
    if not is_readable or heads.dtype != tails.dtype:
        return None
    edges = np.empty((len(tails), 2), np.int32)
    return edges if copy_if_ordered(tails, heads, edges) else None


def _in_order(
    tails: Any, heads: Any, weights: DoubleArray | None, nodes: Nodes, name: str
) -> tuple[NDArray[np.int32], DoubleArray | None]:
    bits = len(nodes).bit_length()
    # The lower end above the higher. All in place, here and in `_unpack`: an allocator
    # may keep freed arrays resident, and they would add to the solver's peak.
    keys = np.minimum(tails, heads, dtype=np.int64)
    keys *= (1 << bits) - 1
    keys += tails
    keys += heads
    if not (proper := tails != heads).all():
        keys = keys[proper]
        weights = None if weights is None else weights[proper]
    if not (keys[1:] > keys[:-1]).all():
        keys, weights = _sort_and_merge(keys, weights, nodes, name)
    elif weights is not None:
        weights = weights.copy()
    return _unpack(keys, bits), weights


def _unpack(keys: NDArray[np.int64], bits: int) -> NDArray[np.int32]:
    """Overwrite each key with its pair of nodes."""
    edges = keys.view(np.int32).reshape(-1, 2)
    for start in range(0, len(keys), _KEYS_A_BLOCK):
        block = slice(start, start + _KEYS_A_BLOCK)
        edges[block, 0], edges[block, 1] = (
            keys[block] >> bits,
            keys[block] & ((1 << bits) - 1),
        )
    keys.flags.writeable = False
    return edges


def _sort_and_merge(
    keys: NDArray[np.int64], weights: DoubleArray | None, nodes: Nodes, name: str
) -> tuple[NDArray[np.int64], DoubleArray | None]:
    bits = len(nodes).bit_length()
    if weights is None:
        keys.sort()
    else:
        # The library's sort is the quicker, where doubles hold the keys exactly.
        fits = 2 * bits <= 53 and len(keys) <= MAX_INDEX
        order = sort(keys.astype(np.float64))[1] if fits else np.argsort(keys)
        keys, weights = keys[order], weights[order]
    is_first = np.concatenate(([True], keys[1:] != keys[:-1]))
    if is_first.all():
        return keys, weights
    keys = keys[is_first]
    if weights is None:
        return keys, None
    starts = np.flatnonzero(is_first)
    low = np.minimum.reduceat(weights, starts)
    high = np.maximum.reduceat(weights, starts)
    if (conflicts := high - low > _SAME_WEIGHT * high).any():
        at = conflicts.argmax()
        i, j = divmod(int(keys[at]), 1 << bits)
        raise ValueError(
            f"{name} gives the pair ({nodes[i]!r}, {nodes[j]!r}) different weights, "
            f"{low[at]} and {high[at]}: edges are undirected, so the weights must be "
            "symmetric (row-standardised ones are not)"
        )
    return keys, high


def read_edge_list(
    edges: Any, n_nodes: int | None, weights: Any, nodes: Any, name: str
) -> Parts:
    """Read pairs of positions or of names."""
    if nodes is not None:
        nodes = as_nodes(nodes, "nodes")
    ends = _endpoints(edges, name)
    if weights is not None:
        weights = as_weights(weights, "weights", len(ends) // 2)
    if isinstance(ends, list):
        if nodes is None:
            nodes = as_nodes(distinct_labels(ends, name), name)
        ends = locate(nodes, ends, name)
    elif isinstance(nodes, tuple) and not set(nodes).isdisjoint(ends.tolist()):
        ends = locate(nodes, ends, name)
    else:
        count = _check_positions(ends, n_nodes if nodes is None else len(nodes), name)
        if ends.dtype.kind != "i":
            ends = ends.astype(np.int32)
        nodes = range(count) if nodes is None else nodes
    if n_nodes is not None:
        check_node_count(nodes, n_nodes, name)
    return canonical(ends[0::2], ends[1::2], weights, nodes, name)


def check_node_count(nodes: Nodes, n_nodes: int, name: str) -> None:
    """Refuse a graph that does not have `n_nodes` nodes."""
    if len(nodes) != n_nodes:
        raise ValueError(
            f"{name} has {len(nodes):,} nodes, but the length wanted is {n_nodes:,}"
        )


def _endpoints(edges: Any, name: str) -> Any:
    """Return tail, head, tail, head...: an array if all are numbers, else a list."""
    if np.ma.is_masked(edges):
        raise ValueError(f"{name} has a missing or masked entry")
    if not hasattr(edges, "shape"):
        if isinstance(edges, str | bytes | dict) or not isinstance(edges, Iterable):
            raise TypeError(
                f"{name} must be a list of pairs of nodes, got {type(edges).__name__}"
            )
        edges = list(edges)
    try:
        array = np.asarray(edges)
    except ValueError:
        # Ragged: some names are tuples, or some pairs are not pairs.
        return _named_endpoints(edges, name)
    check_graph_size(0, array.size // 2, name, "solve it in overlapping parts")
    if isinstance(edges, list) and (array.ndim > 2 or array.dtype.kind in "OSU"):
        return _named_endpoints(edges, name)
    if array.shape == (0,):
        return np.empty(0, np.int32)
    if array.ndim != 2 or array.shape[1] != 2:
        raise ValueError(
            f"{name} must have shape (m, 2), got {array.shape}; weights go in "
            "Graph(edges, weights=...)"
        )
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must hold integers or names, got complex numbers")
    if array.dtype.kind not in "biuf":
        return _named_endpoints(array.tolist(), name)
    if array.dtype.kind == "f":
        array = as_data(array, name)
        # NumPy rounds a list of integers that no one integer type holds.
        if isinstance(edges, list) and np.abs(array).max() >= np.float64(2**53):
            return _named_endpoints(edges, name)
    return array.ravel()


def _named_endpoints(pairs: list[Any], name: str) -> Any:
    ends: list[Any] = []
    for pair in pairs:
        is_pair = hasattr(pair, "__len__") and len(pair) == 2
        if not is_pair or isinstance(pair, str | bytes | Mapping):
            raise ValueError(f"{name} must hold pairs of nodes, but has {pair!r}")
        ends.extend(pair)
    # Nullable integer columns arrive as objects. Long names need all their digits.
    if all(map(is_whole, ends)):
        return np.array(ends, object)
    return ends


def _check_positions(ends: NDArray[Any], n_nodes: int | None, name: str) -> int:
    """Refuse a position out of range, and return the number of nodes."""
    if len(ends) == 0:
        return n_nodes or 0
    if ends.dtype.kind == "f" and (fractional := ends != np.floor(ends)).any():
        raise ValueError(
            f"{name} must hold whole numbers, but has {ends[fractional][0]}"
        )
    low, high = int(ends.min()), int(ends.max())
    if low < 0:
        raise ValueError(f"{name} has a negative node index, {low}: out of range")
    if n_nodes is None:
        n_nodes = high + 1
    if high >= n_nodes:
        hint = ""
        if low >= 1 and high == n_nodes:
            hint = ": the list looks 1-based, so subtract 1"
        raise ValueError(
            f"{name} has node index {high}, out of range for {n_nodes:,} nodes{hint}"
        )
    check_index_width(n_nodes, f"nodes in {name}")
    return n_nodes


def read_adjacency(matrix: Any, labels: Any, name: str) -> Parts:
    """Read a square matrix, dense or sparse, whose rows `labels` may name."""
    is_sparse = hasattr(matrix, "tocsr")
    if labels is None and hasattr(matrix, "columns") and hasattr(matrix, "index"):
        matrix, labels = _align_frame(matrix)
    if not is_sparse:
        matrix = as_data(matrix, name)
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, got shape {matrix.shape}")
    if is_sparse:
        entries = matrix.tocsr(copy=True)
        entries.sum_duplicates()
        entries.eliminate_zeros()
        entries = entries.tocoo()
        tails, heads, values = entries.row, entries.col, entries.data
    else:
        tails, heads = np.nonzero(matrix)
        values = matrix[tails, heads]
    nodes: Nodes = range(matrix.shape[0])
    if labels is not None:
        labels = as_label_list(labels, "nodes")
        nodes = as_nodes(labels, "nodes")
        check_node_count(range(matrix.shape[0]), len(nodes), name)
        positions = locate(nodes, labels, "nodes")
        tails, heads = positions[tails], positions[heads]
    if (negative := values < 0).any():
        at = negative.argmax()
        raise ValueError(
            f"the weights of {name} must be non-negative, but the pair "
            f"({nodes[tails[at]]!r}, {nodes[heads[at]]!r}) has {values[at]}"
        )
    weights = as_weights(values, f"the weights of {name}", None)
    return canonical(tails, heads, weights, nodes, name)


def _align_frame(frame: Any) -> tuple[Any, Any]:
    """Take a pandas frame's labels as names where both axes have the same ones."""
    labels = frame.index.tolist()
    if len(set(labels)) == len(labels) and set(labels) == set(frame.columns):
        return frame.loc[:, frame.index], labels
    return frame, None


def read_neighbors(mapping: Any, name: str) -> Parts:
    """Read ``{node: neighbours}``; the neighbours may map to weights or attributes."""
    if not isinstance(mapping, Mapping):
        raise TypeError(f"{name} must be a mapping, got {type(mapping).__name__}")
    tails: list[Any] = []
    heads: list[Any] = []
    values: list[Any] = []
    for node, neighbors in mapping.items():
        others = as_label_list(neighbors, f"{name}[{node!r}]")
        tails += [node] * len(others)
        heads += others
        if isinstance(neighbors, Mapping):
            values += [
                value.get("weight", 1.0) if isinstance(value, Mapping) else value
                for value in neighbors.values()
            ]
        else:
            values += [1.0] * len(others)
    labels = distinct_labels([*mapping, *heads], name)
    return _read_named(tails, heads, values, labels, name)


def read_networkx(graph: Any, name: str) -> Parts:
    """Read any kind of NetworkX graph, with its "weight" attributes."""
    triples = list(graph.edges(data="weight", default=1.0))
    tails, heads, values = ([triple[k] for triple in triples] for k in range(3))
    return _read_named(tails, heads, values, list(graph), name)


def _read_named(
    tails: list[Any], heads: list[Any], values: list[Any], labels: list[Any], name: str
) -> Parts:
    nodes = as_nodes(labels, name)
    weights = as_weights(values, f"the weights of {name}", None)
    return canonical(
        locate(nodes, tails, name), locate(nodes, heads, name), weights, nodes, name
    )


def read_any(graph: Any, n_nodes: int | None, name: str) -> Parts:
    """Tell which form `graph` has, and read it. Only an edge list uses `n_nodes`."""
    if hasattr(graph, "tocsr"):
        return read_adjacency(graph, None, name)
    # NetworkX's view of edges is a mapping too, but also a set of pairs.
    if isinstance(graph, Mapping) and not isinstance(graph, Set):
        return read_neighbors(graph, name)
    # By their interfaces, so that neither library is ever imported.
    if hasattr(graph, "is_multigraph"):
        return read_networkx(graph, name)
    for ids in ("id_order", "unique_ids"):
        if hasattr(type(graph), ids) and hasattr(type(graph), "sparse"):
            return read_adjacency(graph.sparse, getattr(graph, ids), name)
    if _is_square(graph) or _names_both_axes(graph):
        return read_adjacency(graph, None, name)
    return read_edge_list(graph, n_nodes, None, None, name)


def _names_both_axes(table: Any) -> bool:
    """Tell a 2×2 pandas matrix with named nodes from a list of two edges."""
    if not (hasattr(table, "columns") and hasattr(table, "index")):
        return False
    return len(table.index) == 2 and set(table.index) == set(table.columns) != {0, 1}


def _is_square(table: Any) -> bool:
    shape: Any = getattr(table, "shape", ())
    if isinstance(table, list | tuple) and table and hasattr(table[0], "__len__"):
        shape = (len(table), len(table[0]))
    return len(shape) == 2 and shape[0] == shape[1] != 2
