"""The nearest-neighbour graph of a set of points, and the links that connect it.

Points are searched by boxes or by matrix products, whichever is the quicker. Where
distances tie, SciPy's k-d tree decides, so that the graph never depends on that choice.
"""

import time
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._validation import DoubleArray
from fusedprox._graph._input import Parts, canonical
from fusedprox._graph._local_weights import local_weights
from fusedprox._graph._products import (
    MAX_PARTS,
    TIE_ABSOLUTE,
    TIE_RELATIVE,
    Indices,
    may_end_a_link,
    pairs_by_products,
    product_seconds,
)
from fusedprox._kernels.core.box_search import PairsByBoxes, box_order
from fusedprox._kernels.core.nearest_pairs import NearestPairs
from fusedprox._kernels.core.union_find import label_components

# A weight that underflowed would cut its edge. This one keeps lam_max finite.
SMALLEST_WEIGHT = 1e-100
# Neighbours that settle most small components' shortest links in one query.
_NEARBY = 16
# The search by boxes is timed on this many leaves. Most hold about this many points.
_TRIAL_LEAVES, _LEAF_POINTS = 8, 12
_CALL_SECONDS = 2e-4  # what a call costs besides
# Up to this many dimensions, boxes are the quicker on any data.
_FEW_DIMENSIONS = 3
_OUTSIDE = 0xFFFFFFFF  # the bits of a pair's code that hold its second point


def nearest_neighbor_graph(
    X: DoubleArray, k: int, phi: float | str, connect: bool
) -> Parts:
    """Join each row to its k nearest, weighted by exp(−phi·distance²) or locally."""
    n = len(X)
    k = min(k, n - 1)
    if k <= 0:
        return Parts(np.empty((0, 2), np.int32), np.empty(0), range(n))
    # Scaling by a power of two is exact, and keeps the squared distances in range.
    points = np.ldexp(X, -np.frexp(np.abs(X).max())[1], order="C")
    search = _Search(points, k)
    neighbors = search.neighbors(k)
    tails, heads = np.repeat(search.order, k), neighbors.ravel()
    if connect:
        tails, heads = _connect(search, tails, heads)
    edges, weights, nodes = canonical(tails, heads, None, range(n), "the graph")
    if isinstance(phi, str):
        weights = local_weights(points, edges, search.order, neighbors)
    elif phi > 0:
        squared = np.zeros(len(edges))
        with np.errstate(over="ignore", under="ignore"):
            for column in X.T:
                squared += (column[edges[:, 0]] - column[edges[:, 1]]) ** 2
            weights = np.maximum(np.exp(-phi * squared), SMALLEST_WEIGHT)
    return Parts(edges, weights, nodes)


class _Search:
    """Points in an order that keeps near ones together, and the way to search them."""

    def __init__(self, points: DoubleArray, k: int) -> None:
        self.points, self.order = points, box_order(points)
        self.has_few_dimensions = points.shape[1] <= _FEW_DIMENSIONS
        self.by_products = not self.has_few_dimensions and _products_are_quicker(
            points[self.order], k
        )

    @cached_property
    def tree(self) -> Any:
        from scipy.spatial import cKDTree

        return cKDTree(self.points)

    def neighbors(self, k: int) -> Indices:
        """Return the k nearest other points to each of `order`."""
        order, each = self.order, np.arange(len(self.order))
        codes, tied = _shortest_pairs(self.points[order], each, k, self.by_products)
        neighbors = order[codes & _OUTSIDE]
        if tied.any():
            neighbors[tied] = _neighbors_by_tree(self.tree, order[tied], k)
        return neighbors

    def links(self, labels: Indices, count: int, parts: Indices | None) -> Any:
        """Return the ends of the shortest link out of each component but the largest.

        `parts` may divide the components further. If they are compact, and apart, only
        the few points at which they face each other are searched.
        """
        points = self.points
        order = np.argsort(labels, kind="stable") if self.by_products else self.order
        if parts is not None and not self.has_few_dimensions:
            order = order[may_end_a_link(points, labels, parts)[order]]
            if not self.by_products:
                order = order[box_order(points[order])]
        codes, tied = _shortest_pairs(points[order], labels[order], 1, self.by_products)
        largest = np.bincount(labels).argmax()
        if np.delete(tied, largest).any():
            links = _links_by_tree(self.tree, labels, count, largest)
        else:
            links = order[np.hstack((codes >> 32, codes & _OUTSIDE))]
        return np.delete(links, largest, axis=0)


def _products_are_quicker(points: DoubleArray, k: int) -> bool:
    """Time a few leaves, since the cost of boxes follows the data's own dimension.

    Both searches give the same graph, so a disturbed timing costs only time.
    """
    n, p = points.shape
    trial = PairsByBoxes(points, np.arange(n), k + 1)
    allowance = _LEAF_POINTS * product_seconds(n, p) + _CALL_SECONDS
    deadline = time.thread_time() + _TRIAL_LEAVES * allowance
    for start in range(0, n, max(n // _TRIAL_LEAVES + 1, 2 * _LEAF_POINTS)):
        trial.search(start, start + 1)
        if time.thread_time() > deadline:
            return True
    return False


def _shortest_pairs(
    points: DoubleArray, groups: Indices, k: int, by_products: bool
) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Return the codes of each group's k shortest pairs, and whether the next ties."""
    found: NearestPairs
    if by_products:
        found = pairs_by_products(points, groups, k + 1)
    else:
        found = PairsByBoxes(points, groups, k + 1)
        found.search(0, len(points))
    # The two largest entries of a max-heap are among its first three.
    squared = np.asarray(found.squared)
    second = np.maximum(squared[:, 1], squared[:, min(k, 2)])
    with np.errstate(under="ignore"):
        bound = second * (1 + TIE_RELATIVE) + TIE_ABSOLUTE
    return np.asarray(found.pairs)[:, 1:], squared[:, 0] <= bound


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


def _connect(search: _Search, tails: Any, heads: Any) -> tuple[Any, Any]:
    """Add the links of a minimum spanning tree of the components (Borůvka)."""
    count, labels = label_components(len(search.points), tails, heads)
    parts = None
    while count > 1:
        if parts is None and count <= MAX_PARTS:
            parts = labels  # later components are unions of these, and less compact
        inside, outside = search.links(labels, count, parts).T
        tails, heads = np.append(tails, inside), np.append(heads, outside)
        count, merged = label_components(count, labels[inside], labels[outside])
        labels = merged[labels]
    return tails, heads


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
