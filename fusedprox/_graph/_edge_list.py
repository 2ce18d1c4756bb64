"""Reads lists, arrays and tables of edges."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._containers import (
    as_list,
    column_labels,
    columns_of,
    is_dask,
    is_instance,
)
from fusedprox._data._labels import Numbering
from fusedprox._data._nodes import as_nodes, distinct_labels, is_whole, locate
from fusedprox._data._validation import (
    as_data,
    as_weights,
    check_index_width,
    symmetry_tolerance,
)
from fusedprox._graph._input import Parts, canonical, check_graph_size


def read_edge_list(
    edges: Any, n_nodes: int | None, weights: Any, nodes: Any, name: str
) -> tuple[Parts, Numbering]:
    """Read pairs of positions or of names, each perhaps with its weight."""
    numbering: Numbering = "stated"
    if nodes is not None:
        nodes, numbering = as_nodes(nodes, "nodes"), "labels"
    pairs, listed_weights = _split_off_weights(as_rereadable(edges, name), name)
    if listed_weights is not None:
        if weights is not None:
            raise ValueError(f"{name} has a column of weights, so weights must be None")
        weights = listed_weights
    ends = _endpoints(pairs, name)
    tolerance = symmetry_tolerance(weights)
    if weights is not None:
        called = "weights" if listed_weights is None else f"the weights of {name}"
        weights = as_weights(weights, called, len(ends) // 2)
        if listed_weights is not None and len(weights) and not weights.any():
            raise ValueError(
                f"the third column of {name} is read as weights, but is all 0: if it "
                "holds the keys of a multigraph, pass the graph itself"
            )
    if isinstance(ends, list):
        if nodes is None:
            nodes, numbering = as_nodes(distinct_labels(ends, name), name), "appearance"
        ends = locate(nodes, ends, name)
    elif isinstance(nodes, tuple) and not set(nodes).isdisjoint(ends.tolist()):
        ends = locate(nodes, ends, name)
    else:
        count = _check_positions(ends, n_nodes if nodes is None else len(nodes), name)
        if ends.dtype.kind != "i":
            ends = ends.astype(np.int32)
        if nodes is None:
            nodes, numbering = range(count), "implied" if n_nodes is None else "stated"
    return canonical(ends[0::2], ends[1::2], weights, nodes, name, tolerance), numbering


def as_rereadable(edges: Any, name: str) -> Any:
    """Return `edges` as a frame, an array or a list."""
    if is_dask(edges):
        return edges.compute()
    if isinstance(edges, list) or hasattr(type(edges), "shape"):
        return edges
    if isinstance(edges, str | bytes | dict) or not isinstance(edges, Iterable):
        raise TypeError(
            f"{name} must be a list of pairs of nodes, got {type(edges).__name__}"
        )
    if is_instance(edges, "networkx.classes.reportviews", "OutMultiEdgeView"):
        # The third entry of these is a key, and no weight.
        return [edge[:2] for edge in edges]
    listed = list(edges)
    if isinstance(edges, Iterator) and not listed:
        raise ValueError(
            f"{name} is an iterator with no edges left: if it has been read before, "
            "as by an earlier fit, pass a list"
        )
    return listed


def names_its_ends(table: Any) -> bool:
    """Tell whether `table` is a frame with columns called "source" and "target"."""
    return {"source", "target"} <= set(column_labels(table) or ())


def edge_weight(value: Any) -> Any:
    """Return an edge's weight, given it or the edge's attributes."""
    return value.get("weight", 1.0) if isinstance(value, Mapping) else value


def _split_off_weights(edges: Any, name: str) -> tuple[Any, Any]:
    """Return the edges with a pair in each row, and their weights or None."""
    if np.ma.isMaskedArray(edges) and np.ma.is_masked(edges):
        raise ValueError(f"{name} has a missing or masked entry")
    if isinstance(edges, list):
        return _split_list(edges)
    if (labels := column_labels(edges)) is not None and len(labels) > 2:
        columns = columns_of(edges)
        if names_its_ends(edges):
            others = [x for x in labels if x not in ("source", "target")]
            wanted = [
                "source",
                "target",
                *(x for x in others if x == "weight" or len(others) == 1),
            ]
            columns = [columns[labels.index(label)] for label in wanted]
        if len(columns) <= 3:
            return _side_by_side(*columns[:2]), columns[2] if columns[2:] else None
    array = np.asarray(edges)
    if array.ndim != 2 or array.shape[1] == 2:
        return array, None
    # Two weighted edges have the shape of three in PyTorch Geometric's layout.
    if len(array) == 2 and (array.shape[1] != 3 or array.dtype.kind not in "fO"):
        return array.T, None
    return (array[:, :2], array[:, 2]) if array.shape[1] == 3 else (array, None)


def _split_list(edges: list[Any]) -> tuple[Any, Any]:
    length = _length(edges[0]) if edges else 2
    if length in (None, 2) or any(_length(row) != length for row in edges):
        return edges, None
    if length == 3 and (
        len(edges) != 2 or _is_weighted_edge(edges[0]) or _is_weighted_edge(edges[1])
    ):
        rows = list(map(tuple, edges))
        return [row[:2] for row in rows], [edge_weight(row[2]) for row in rows]
    return (_side_by_side(*edges) if len(edges) == 2 else edges), None


def _is_weighted_edge(row: Any) -> bool:
    """Tell a row of source, target and weight from a row of three nodes."""
    source, _, last = row
    return isinstance(row, tuple) or type(last) is not type(source)


def _length(row: Any) -> int | None:
    """Return the length of a row, or None if it is no row."""
    if isinstance(row, str | bytes | Mapping):
        return None
    try:
        return len(row)
    except TypeError:
        return None


def _side_by_side(sources: Any, targets: Any) -> Any:
    if not isinstance(sources, list | tuple):
        pairs = np.asarray(sources), np.asarray(targets)
        if pairs[0].dtype.kind == pairs[1].dtype.kind == "i":
            return np.column_stack(pairs)
    return list(zip(as_list(sources), as_list(targets), strict=True))


def _endpoints(edges: Any, name: str) -> Any:
    """Return tail, head, tail, head...: an array if all are numbers, else a list."""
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
            f"{name} must have shape (m, 2) or (2, m), or (m, 3) with weights last; "
            f"got {array.shape}"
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
        if _length(pair) != 2:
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
        elif low >= n_nodes:
            hint = ": if these are codes, list them in Graph(edges, nodes=...)"
        raise ValueError(
            f"{name} has node index {high}, out of range for {n_nodes:,} nodes{hint}"
        )
    check_index_width(n_nodes, f"nodes in {name}")
    return n_nodes
