"""The nearest-neighbour graph of a set of points, and the links that connect it."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._validation import DoubleArray
from fusedprox._graph._input import Parts, canonical
from fusedprox._graph._local_weights import local_weights
from fusedprox._graph._products import (
    MAX_PARTS,
    links_by_products,
    neighbors_by_products,
    product_seconds,
)
from fusedprox._kernels.core.union_find import label_components

# A weight that underflowed would cut its edge. This one keeps lam_max finite.
SMALLEST_WEIGHT = 1e-100
# Neighbours that settle most small components' shortest links in one query.
_NEARBY = 16
# The tree is timed on this many runs of adjacent points, which share its cache lines as
# they do in a full search. A call costs this much besides.
_TRIAL_RUNS, _TRIAL_POINTS = 8, 8
_CALL_SECONDS = 2e-4
# Up to this many dimensions the tree is the quicker on any data.
_FEW_DIMENSIONS = 3


def nearest_neighbor_graph(
    X: DoubleArray, k: int, phi: float | str, connect: bool
) -> Parts:
    """Join each row to its k nearest, weighted by exp(−phi·distance²) or locally."""
    from scipy.spatial import cKDTree

    n = len(X)
    k = min(k, n - 1)
    if k <= 0:
        return Parts(np.empty((0, 2), np.int32), np.empty(0), range(n))
    # Scaling by a power of two is exact, and keeps the squared distances in range.
    points = np.ldexp(X, -np.frexp(np.abs(X).max())[1])
    tree = cKDTree(points)
    by_products = tree.m > _FEW_DIMENSIONS and _products_are_quicker(tree, k)
    if by_products:
        neighbors, tied = neighbors_by_products(tree.data, tree.indices, k)
        if tied.any():
            neighbors[tied] = _neighbors_by_tree(tree, tree.indices[tied], k)
    else:
        neighbors = _neighbors_by_tree(tree, tree.indices, k)
    tails, heads = np.repeat(tree.indices, k), neighbors.ravel()
    if connect:
        tails, heads = _connect(tree, tails, heads, by_products)
    edges, weights, nodes = canonical(tails, heads, None, range(n), "the graph")
    if isinstance(phi, str):
        weights = local_weights(points, edges, tree.indices, neighbors.reshape(n, k))
    elif phi > 0:
        squared = np.zeros(len(edges))
        with np.errstate(over="ignore", under="ignore"):
            for column in X.T:
                squared += (column[edges[:, 0]] - column[edges[:, 1]]) ** 2
            weights = np.maximum(np.exp(-phi * squared), SMALLEST_WEIGHT)
    return Parts(edges, weights, nodes)


def _products_are_quicker(tree: Any, k: int) -> bool:
    """Time a few queries, since the tree's cost follows the data's own dimension.

    Both searches give the same graph, so a disturbed timing costs only time.
    """
    allowance = _TRIAL_POINTS * product_seconds(tree.n, tree.m) + _CALL_SECONDS
    deadline = time.thread_time() + _TRIAL_RUNS * allowance
    for start in range(0, tree.n, max(tree.n // _TRIAL_RUNS, _TRIAL_POINTS)):
        _query(tree, tree.indices[start : start + _TRIAL_POINTS], k + 1)
        if time.thread_time() > deadline:
            return True
    return False


def _neighbors_by_tree(tree: Any, items: NDArray[Any], k: int) -> Any:
    """Return the k nearest other points to each item."""
    _, neighbors = _query(tree, items, k + 1)
    # Among duplicates a point need not be its own first neighbour, or be listed at all.
    is_other = neighbors != items[:, None]
    is_other[is_other.all(axis=1), -1] = False
    return neighbors[is_other].reshape(-1, k)


def _batches(tree: Any, items: NDArray[Any], k: int) -> Iterator[NDArray[Any]]:
    """Split queries so that none holds off Ctrl-C, even if it scans the whole tree."""
    visited = min(tree.n, k * 4 ** min(tree.m, 16))
    size = min(max(2**27 // (visited * tree.m), 1), 2048)
    for start in range(0, len(items), size):
        yield items[start : start + size]


def _query(tree: Any, items: NDArray[Any], k: int) -> tuple[Any, Any]:
    """Return the distances to, and the indices of, the k ≥ 2 nearest to each item."""
    found = [tree.query(tree.data[batch], k) for batch in _batches(tree, items, k)]
    distances, indices = zip(*found, strict=True)
    return np.concatenate(distances), np.concatenate(indices)


def _connect(tree: Any, tails: Any, heads: Any, by_products: bool) -> tuple[Any, Any]:
    """Add the links of a minimum spanning tree of the components (Borůvka)."""
    count, labels = label_components(tree.n, tails, heads)
    parts = None
    while count > 1:
        if parts is None and count <= MAX_PARTS:
            parts = labels  # later components are unions of these, and less compact
        inside, outside = _shortest_links(tree, labels, count, parts, by_products).T
        tails, heads = np.append(tails, inside), np.append(heads, outside)
        count, merged = label_components(count, labels[inside], labels[outside])
        labels = merged[labels]
    return tails, heads


def _shortest_links(
    tree: Any, labels: Any, count: int, parts: Any, by_products: bool
) -> Any:
    """Return the ends of the shortest link out of each component but the largest."""
    largest = np.bincount(labels).argmax()
    if by_products:
        links, tied = links_by_products(tree.data, labels, parts)
        if not np.delete(tied, largest).any():
            return np.delete(links, largest, axis=0)
    return np.delete(_links_by_tree(tree, labels, count, largest), largest, axis=0)


def _links_by_tree(tree: Any, labels: Any, count: int, largest: np.intp) -> Any:
    """Return the ends of each component's shortest link; the largest gets none."""
    from scipy.spatial import cKDTree

    shortest = np.full(count, np.inf)
    links = np.zeros((count, 2), np.intp)

    def offer(inside: Any, outside: Any, distances: Any) -> None:
        owners = labels[inside]
        np.minimum.at(shortest, owners, distances)
        best = distances == shortest[owners]
        links[owners[best]] = np.column_stack((inside[best], outside[best]))

    seekers = tree.indices[labels[tree.indices] != largest]
    distances, nearby = _query(tree, seekers, min(_NEARBY, tree.n))
    rows, ranks = np.nonzero(labels[nearby] != labels[seekers, None])
    offer(seekers[rows], nearby[rows, ranks], distances[rows, ranks])
    seekers = seekers[distances[:, -1] < shortest[labels[seekers]]]
    seekers = seekers[np.argsort(labels[seekers], kind="stable")]

    # Number the components that are still in doubt from 1, and give the rest 0. Two
    # numbers differ in some bit, so looking across each bit sees every foreign point.
    in_doubt = np.unique(labels[seekers])
    codes = np.zeros(count, np.intp)
    codes[in_doubt] = np.arange(1, len(in_doubt) + 1)
    for bit in range(len(in_doubt).bit_length()):
        has_bit = (codes[labels] >> bit) & 1
        for side in np.unique(has_bit[seekers]):
            others = np.flatnonzero(has_bit != side)
            across = cKDTree(tree.data[others], balanced_tree=False)
            for batch in _batches(tree, seekers[has_bit[seekers] == side], _NEARBY):
                bound = shortest[labels[batch]].max()
                answer: Any = across.query(tree.data[batch], distance_upper_bound=bound)
                distances, nearest = answer
                found = np.isfinite(distances)
                offer(batch[found], others[nearest[found]], distances[found])
    return links
