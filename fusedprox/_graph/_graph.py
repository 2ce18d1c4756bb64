"""The undirected, weighted graph that says which values may fuse."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusedprox._data._labels import Numbering
from fusedprox._data._nodes import Nodes
from fusedprox._data._validation import (
    DoubleArray,
    as_count,
    as_lam,
    as_mask,
    as_rows,
    check_finite,
    check_size,
)
from fusedprox._graph._edge_list import read_edge_list
from fusedprox._graph._forms import read_adjacency, read_neighbors
from fusedprox._graph._input import Parts, check_graph_size, check_node_count
from fusedprox._graph._knn import SMALLEST_WEIGHT, nearest_neighbor_graph
from fusedprox._runtime._public import aligned
from fusedprox._runtime._warnings import warn

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Graph:
    """An immutable undirected graph with weighted edges and, optionally, named nodes.

    A pair given twice, in either direction, with the same weight is one edge; with
    different weights it is an error. Self-loops are dropped.

    Parameters
    ----------
    edges : array_like of shape (m, 2), (2, m) or (m, 3), or an iterator of edges
        Pairs of nodes: positions counted from 0, or any hashable names. Without
        `nodes`, names are numbered in the order of their first appearance. A third
        column holds the weights.
    n_nodes : int, optional
        The number of nodes. By default, one more than the largest position.
    weights : array_like of shape (m,), optional
        A finite, non-negative weight for each pair, 1 by default.
    nodes : sequence of hashable, optional
        The nodes' names, in the order of the data. Integers in `edges` are then names
        if any of them is one, and positions otherwise. Names that are exactly
        0..n−1 are positions, in whatever order they come.

    Attributes
    ----------
    edges : ndarray of int32, shape (n_edges, 2)
        Each edge once, as positions ``i < j``, sorted by i and then j. Read-only.
    weights : ndarray of float64, shape (n_edges,)
        The weight of each row of `edges`. Read-only.
    nodes : sequence
        The name of each position: a tuple, or ``range(n_nodes)``.
    n_nodes, n_edges : int

    Examples
    --------
    >>> from fusedprox import Graph
    >>> Graph([(2, 1), (0, 1), (1, 0)], n_nodes=4)
    Graph(n_nodes=4, n_edges=2)
    >>> graph = Graph([("Kent", "Essex"), ("Surrey", "Kent")], weights=[1, 2])
    >>> graph.nodes, graph.edges.tolist()
    (('Kent', 'Essex', 'Surrey'), [[0, 1], [0, 2]])
    """

    __slots__ = ("__weakref__", "_edges", "_nodes", "_numbering", "_weights")

    def __init__(
        self,
        edges: ArrayLike | Iterable[Sequence[Hashable]],
        n_nodes: int | None = None,
        *,
        weights: ArrayLike | None = None,
        nodes: Iterable[Hashable] | None = None,
    ) -> None:
        if n_nodes is not None:
            n_nodes = as_count(n_nodes, "n_nodes")
        parts, numbering = read_edge_list(edges, n_nodes, weights, nodes, "edges")
        if n_nodes is not None:
            check_node_count(parts.nodes, n_nodes, "edges")
        self._hold(*parts, numbering)

    @classmethod
    def _from_canonical(
        cls,
        edges: NDArray[np.int32],
        weights: DoubleArray,
        nodes: Nodes,
        numbering: Numbering = "stated",
    ) -> Self:
        """Wrap, without a check or a copy, arrays that are in the canonical form."""
        graph = cls.__new__(cls)
        graph._hold(edges, weights, nodes, numbering)
        return graph

    def _hold(
        self,
        edges: NDArray[np.int32],
        weights: DoubleArray,
        nodes: Nodes,
        numbering: Numbering,
    ) -> None:
        self._numbering = numbering
        self._edges, self._weights, self._nodes = edges, weights, nodes
        edges.flags.writeable = weights.flags.writeable = False

    def __getstate__(self) -> dict[str, Any]:
        return {
            "edges": self._edges,
            "weights": self._weights,
            "nodes": self._nodes,
            "numbering": self._numbering,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        edges, weights = aligned(state["edges"]), aligned(state["weights"])
        # Release 0.1.0 did not store the numbering.
        self._hold(edges, weights, state["nodes"], state.get("numbering", "stated"))

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # It is immutable.

    def __repr__(self) -> str:
        return f"Graph(n_nodes={self.n_nodes}, n_edges={self.n_edges})"

    # Views, because the flag of an array that owns its memory can be set again, and
    # the kernels trust these indices.
    @property
    def edges(self) -> NDArray[np.int32]:
        """Each edge once, as positions ``i < j``, sorted by i and then j."""
        return self._edges.view()

    @property
    def weights(self) -> DoubleArray:
        """The weight of each row of `edges`."""
        return self._weights.view()

    @property
    def nodes(self) -> Sequence[Hashable]:
        """The name of each position."""
        return self._nodes

    @property
    def n_nodes(self) -> int:
        """The number of nodes."""
        return len(self._nodes)

    @property
    def n_edges(self) -> int:
        """The number of edges."""
        return len(self._edges)

    def to_sparse(self) -> "csr_array":
        """Return the symmetric adjacency matrix.

        Returns
        -------
        scipy.sparse.csr_array of shape (n_nodes, n_nodes)
            The weights, in the order of `nodes`. An edge of weight zero is not stored.

        Examples
        --------
        >>> from fusedprox import Graph
        >>> Graph([(0, 1)], weights=[2.5]).to_sparse().toarray()
        array([[0. , 2.5],
               [2.5, 0. ]])
        """
        from scipy.sparse import csr_array

        ends = self._edges[:, 0], self._edges[:, 1]
        upper = csr_array((self._weights, ends), shape=(self.n_nodes, self.n_nodes))
        return (upper + upper.T).tocsr()

    @classmethod
    def chain(cls, n: int) -> Self:
        """Return the graph that joins each of `n` nodes to the next.

        Examples
        --------
        >>> from fusedprox import Graph
        >>> Graph.chain(3).edges.tolist()
        [[0, 1], [1, 2]]
        """
        return cls.grid((as_count(n, "n"),))

    @classmethod
    def grid(cls, shape: int | Sequence[int], mask: ArrayLike | None = None) -> Self:
        """Return the graph that joins each cell of an array to the next on each axis.

        Parameters
        ----------
        shape : int or sequence of int
            The array's shape. Cells are numbered in C order, as by ``y.ravel()``.
        mask : array_like of bool, optional
            Of that shape. Only its true cells are nodes, numbered as in ``y[mask]``.

        Examples
        --------
        >>> from fusedprox import Graph
        >>> Graph.grid((2, 2)).edges.tolist()
        [[0, 1], [0, 2], [1, 3], [2, 3]]
        >>> Graph.grid((2, 2), mask=[[True, False], [True, True]]).edges.tolist()
        [[0, 1], [1, 2]]
        """
        lengths = shape if isinstance(shape, Iterable) else (shape,)
        shape = tuple(as_count(length, "shape") for length in lengths)
        size = math.prod(shape)
        check_graph_size(size, size * len(shape), "the grid", "work on tiles of it")
        if mask is None:
            return cls._from_canonical(*_grid(np.ones(shape, bool)))
        cells = as_mask(mask)
        if cells.shape != shape:
            raise ValueError(f"mask must have shape {shape}, got {cells.shape}")
        return cls._from_canonical(*_grid(cells))

    @classmethod
    def complete(cls, n: int) -> Self:
        """Return the graph that joins every pair of `n` nodes.

        `prox_tv_complete` and `clusterpath` handle this graph without listing it.

        Examples
        --------
        >>> from fusedprox import Graph
        >>> Graph.complete(3).edges.tolist()
        [[0, 1], [0, 2], [1, 2]]
        """
        n = as_count(n, "n")
        n_edges = n * (n - 1) // 2
        alternative = "use prox_tv_complete or clusterpath, or Graph.knn"
        check_graph_size(n, n_edges, f"the complete graph of {n:,} nodes", alternative)
        edges = np.empty((n_edges, 2), np.int32)
        heads = np.arange(n, dtype=np.int32)
        start = 0
        for tail in range(n - 1):
            stop = start + n - 1 - tail
            edges[start:stop, 0] = tail
            edges[start:stop, 1] = heads[tail + 1 :]
            start = stop
        return cls._from_canonical(edges, np.ones(n_edges), range(n))

    @classmethod
    def knn(
        cls,
        X: ArrayLike,
        k: int,
        *,
        phi: float | Literal["local"] = 0.0,
        connect: bool = True,
    ) -> Self:
        """Return the graph that joins each row of `X` to its `k` nearest rows.

        Parameters
        ----------
        X : array_like of shape (n, p) or (n,)
            The points. Distances are Euclidean.
        k : int
            The neighbours of each point; above n − 1 it means all. A pair is an edge
            if either point is a neighbour of the other.
        phi : float or "local", default 0
            An edge weighs ``exp(−phi·‖x_i − x_j‖²)``, but at least 1e-100. With
            "local", which suits clustering and needs no choice of scale, it weighs
            ``exp(−4·‖x_i − x_j‖² / (σ_i σ_j))``, but at least 1e-4. Here σ is a point's
            distance to its k-th neighbour or, if that is 0, the length of its shortest
            edge that has any.
        connect : bool, default True
            Whether to add the shortest links that make the graph connected: a minimum
            spanning tree of its components.

        Warns
        -----
        UserWarning
            If `phi` is so large for the scale of `X` that many weights vanish.

        Examples
        --------
        >>> from fusedprox import Graph
        >>> Graph.knn([0, 1, 5, 6], 1, connect=False).edges.tolist()
        [[0, 1], [2, 3]]
        >>> Graph.knn([0, 1, 5, 6], 1, phi=0.1).weights.round(2)
        array([0.9, 0.2, 0.9])
        """
        points = as_rows(X)
        k = as_count(k, "k", minimum=1)
        if not isinstance(phi, str):
            phi = as_lam(phi, "phi", allow_inf=False)
        elif phi != "local":
            raise ValueError(f"phi must be a number or 'local', got the text {phi!r}")
        n = len(points)
        check_graph_size(n, n * min(k, n), "the neighbour graph", "use a smaller k")
        check_size(points, "X")
        check_finite(points, "X")
        doubles = points.astype(np.float64, copy=False)
        graph = cls._from_canonical(*nearest_neighbor_graph(doubles, k, phi, connect))
        if not isinstance(phi, str):
            _warn_of_vanished_weights(graph.weights, phi)
        return graph

    @classmethod
    def from_adjacency(
        cls, matrix: Any, *, nodes: Sequence[Hashable] | None = None
    ) -> Self:
        """Return the graph whose weights are the non-zero entries of a square matrix.

        Parameters
        ----------
        matrix : array_like or SciPy sparse, of shape (n, n)
            Symmetric, or with each pair on one side only. Every entry must be finite
            and non-negative, but the diagonal makes no edge.
        nodes : sequence of hashable, optional
            The names of the rows. By default, those of a pandas frame that has the
            same labels on both axes.

        Examples
        --------
        >>> from fusedprox import Graph
        >>> Graph.from_adjacency([[0, 3], [3, 0]]).weights
        array([3.])
        """
        parts, numbering = read_adjacency(matrix, nodes, "matrix")
        return cls._from_canonical(*parts, numbering)

    @classmethod
    def from_neighbors(cls, mapping: Mapping[Any, Iterable[Any]]) -> Self:
        """Return the graph of a mapping from each node to its neighbours.

        Parameters
        ----------
        mapping : mapping
            Each value lists neighbours, or maps them to weights. The nodes are the
            keys, in order, and then any neighbours that are not keys.

        Examples
        --------
        >>> from fusedprox import Graph
        >>> graph = Graph.from_neighbors({"a": ["b"], "b": {"c": 2.0}, "island": []})
        >>> graph.nodes, graph.weights
        (('a', 'b', 'island', 'c'), array([1., 2.]))
        """
        return cls._from_canonical(*read_neighbors(mapping, "mapping"), "labels")


def _warn_of_vanished_weights(weights: DoubleArray, phi: float) -> None:
    # The few links that join distant components may vanish in a sound graph.
    vanished = np.count_nonzero(weights <= SMALLEST_WEIGHT)
    if vanished > 0.05 * len(weights):
        warn(
            f"with phi={phi:g}, {vanished:,} of the {len(weights):,} edges weigh the "
            f"least that is allowed, {SMALLEST_WEIGHT:g}, so they fuse only at a huge "
            "lam: standardise X, or lower phi, or use phi='local'"
        )


def is_chain(graph: Graph) -> bool:
    """Tell whether the edges are just those from each node to the next."""
    edges = graph.edges
    return len(edges) == graph.n_nodes - 1 and bool(np.all(np.diff(edges) == 1))


def _grid(mask: NDArray[np.bool_]) -> Parts:
    index = np.cumsum(mask, dtype=np.int32).reshape(mask.shape) - np.int32(1)
    # A cell has a slot for each axis, the last axis first: that is the canonical order.
    pairs = np.empty((*mask.shape, mask.ndim, 2), np.int32)
    is_edge = np.zeros(pairs.shape[:-1], bool)
    for slot, axis in enumerate(reversed(range(mask.ndim))):
        here = (slice(None),) * axis + (slice(None, -1),)
        after = (slice(None),) * axis + (slice(1, None),)
        pairs[..., slot, 0] = index
        pairs[..., slot, 1][here] = index[after]
        is_edge[..., slot][here] = mask[here] & mask[after]
    # Selecting pairs as single words is several times faster than selecting rows.
    edges = pairs.reshape(-1).view(np.int64)[is_edge.ravel()]
    edges.flags.writeable = False
    nodes = range(np.count_nonzero(mask))
    return Parts(edges.view(np.int32).reshape(-1, 2), np.ones(len(edges)), nodes)
