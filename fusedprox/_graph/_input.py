"""The canonical edge list, into which every form of a graph is read."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._nodes import (
    Nodes,
)
from fusedprox._data._validation import (
    MAX_INDEX,
    DoubleArray,
    check_index_width,
    check_memory,
)
from fusedprox._kernels.core.finite import copy_if_ordered
from fusedprox._kernels.core.sort import sort
from fusedprox._runtime._interruptible import interruptible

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


@interruptible
def canonical(
    tails: NDArray[Any],
    heads: NDArray[Any],
    weights: DoubleArray | None,
    nodes: Nodes,
    name: str,
    tolerance: float = 0.0,
) -> Parts:
    """Drop the self-loops and the repeats among pairs of valid positions.

    The weights of a repeated pair must agree to the relative `tolerance`.
    """
    check_index_width(len(nodes), f"nodes in {name}")
    edges = _if_ordered(tails, heads)
    if edges is None:
        edges, kept = _in_order(tails, heads, weights, nodes, name, tolerance)
    else:
        kept = None if weights is None else weights.copy()
    check_index_width(len(edges), f"edges in {name}")
    return Parts(edges, np.ones(len(edges)) if kept is None else kept, nodes)


def _if_ordered(tails: Any, heads: Any) -> NDArray[np.int32] | None:
    """Return the edges in one pass, if they are in canonical order already."""
    is_readable = tails.flags.aligned and tails.dtype in (np.int32, np.int64)
    if not is_readable or heads.dtype != tails.dtype:
        return None
    edges = np.empty((len(tails), 2), np.int32)
    return edges if copy_if_ordered(tails, heads, edges) else None


def _in_order(
    tails: Any,
    heads: Any,
    weights: DoubleArray | None,
    nodes: Nodes,
    name: str,
    tolerance: float,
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
        keys, weights = _sort_and_merge(keys, weights, nodes, name, tolerance)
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
    keys: NDArray[np.int64],
    weights: DoubleArray | None,
    nodes: Nodes,
    name: str,
    tolerance: float,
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
    if (conflicts := high - low > tolerance * high).any():
        at = conflicts.argmax()
        i, j = divmod(int(keys[at]), 1 << bits)
        raise ValueError(
            f"{name} gives the pair ({nodes[i]!r}, {nodes[j]!r}) different weights, "
            f"{low[at]} and {high[at]}: edges are undirected, so the weights must be "
            "symmetric (row-standardised ones are not)"
        )
    return keys, high


def check_node_count(nodes: Nodes, n_nodes: int, name: str) -> None:
    """Refuse a graph that does not have `n_nodes` nodes."""
    if len(nodes) != n_nodes:
        raise ValueError(
            f"{name} has {len(nodes):,} nodes, but the length wanted is {n_nodes:,}"
        )
