"""The exact path of total variation on a chain or a graph."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusedprox._data._validation import (
    MAX_INDEX,
    DoubleArray,
    as_real_array,
    as_sample_weight,
    check_index_width,
    check_memory,
    fill_unobserved,
)
from fusedprox._graph._argument import (
    as_graph_of,
    beside,
)
from fusedprox._graph._components import without_idle_edges
from fusedprox._graph._graph import Graph, is_chain
from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._kernels.paths.chain_path import trace_chain
from fusedprox._kernels.paths.graph_path import trace_graph
from fusedprox._kernels.paths.path_history import GROUP, MOVE, replay
from fusedprox._operators._graph import prox_tv_graph
from fusedprox._paths._evaluation import evaluate_at, read_only
from fusedprox._runtime._public import set_aligned_state


class TVPath:
    """The total-variation solutions for every lam, as `tv_path` returns them.

    It holds the fuse and split events, not a solution for each knot.

    Attributes
    ----------
    knots : ndarray of shape (n_knots,)
        The positive lams at which values fuse or split, rising. The solution is linear
        in lam between them, and constant above the last.

    Examples
    --------
    >>> from fusedprox import tv_path
    >>> tv_path([0, 0, 4, 4])
    TVPath(n_nodes=4, n_knots=1)
    """

    def __init__(
        self,
        n_nodes: int,
        knots: DoubleArray,
        groups: NDArray[np.void],
        moves: NDArray[np.void],
    ) -> None:
        self._n_nodes, self._knots = n_nodes, knots
        self._groups, self._moves = groups, moves

    @property
    def knots(self) -> DoubleArray:
        return read_only(self._knots)

    def at(self, lam: ArrayLike) -> DoubleArray:
        """Return the solution at `lam`. Fused entries are exactly equal.

        Parameters
        ----------
        lam : float or array_like of shape (K,)
            Non-negative, in any order. Infinity is allowed.

        Returns
        -------
        ndarray of shape (n,) or (K, n)

        Examples
        --------
        >>> from fusedprox import tv_path
        >>> tv_path([0, 0, 4, 4]).at([2, 5])
        array([[1., 1., 3., 3.],
               [2., 2., 2., 2.]])
        """
        return evaluate_at(lam, self._n_nodes, self._replay)

    def _replay(self, lams: DoubleArray) -> DoubleArray:
        result = np.empty((len(lams), self._n_nodes))
        # Nothing moves after the last knot, and infinity times a zero slope is NaN.
        finite = np.minimum(lams, np.finfo(np.float64).max)
        replay(self._groups, self._moves, finite, result, Interrupt())
        return result

    __setstate__ = set_aligned_state

    def __repr__(self) -> str:
        return f"TVPath(n_nodes={self._n_nodes}, n_knots={len(self._knots)})"


def tv_path(
    y: ArrayLike, graph: Any = None, *, sample_weight: ArrayLike | None = None
) -> TVPath:
    """Solve total-variation denoising for every lam, by fuse and split events.

    Minimises ``½ Σ s_i (x_i − y_i)² + lam Σ_(i,j) w_ij |x_i − x_j|``, where each edge
    counts once. This is the fused lasso signal approximator (FLSA) of [1]_.

    Parameters
    ----------
    y : array_like of shape (n,)
        The data. Its labels, if they are the names of the graph's nodes, are matched to
        them, and the solutions are in the order of `y`.
    graph : Graph or graph-like, optional
        The edges and their weights w, in any form that `prox_tv_graph` takes. The
        default is a chain with unit weights.
    sample_weight : array_like of shape (n,), optional
        The weights s, 1 by default. A node of weight zero has no data, and its `y` may
        be NaN. Its value is not unique: on a chain it follows the last node before it
        that has data, or else the first after it. On a graph it is some minimiser that
        is continuous in lam, or 0 if its whole component has no data.

    Returns
    -------
    TVPath
        With ``knots`` and ``at(lam)``, in float64.

    See Also
    --------
    GraphSolver.path : Solutions on a grid of lams, for graphs of any size.
    generalized_lasso_path : The path for any penalty matrix.

    Notes
    -----
    A chain whose edges weigh the same takes O(n log n) time. On other graphs each event
    costs a maximum flow in the region that it touches, so time is about quadratic.

    References
    ----------
    .. [1] H. Hoefling, "A path algorithm for the fused lasso signal approximator",
       Journal of Computational and Graphical Statistics 19(4), 2010.

    Examples
    --------
    >>> from fusedprox import Graph, tv_path
    >>> path = tv_path([1, 4, 6, 1, 3, 6], Graph.grid((2, 3)))
    >>> path.knots
    array([0.5, 2.5])
    >>> path.at(2)
    array([3. , 3.5, 4. , 3. , 3.5, 4. ])
    """
    data = as_real_array(y, "y")
    if data.ndim != 1:
        raise ValueError(f"y must be 1-D, got shape {data.shape}")
    # The history numbers about three groups for each node.
    check_index_width(len(data), "entries in y", MAX_INDEX // 4)
    if graph is not None:
        graph = as_graph_of(graph, y, "y", 0, len(data))
    sample_weight = beside(sample_weight, "sample_weight", y, 0, graph)
    weights = as_sample_weight(sample_weight, len(data))
    data = np.ascontiguousarray(fill_unobserved(data, "y", weights), np.float64)
    return trace_tv_path(data, graph, weights)


def trace_tv_path(
    y: DoubleArray, graph: Graph | None, sample_weight: DoubleArray | None
) -> TVPath:
    """Return the path of checked data. A `graph` of None is a chain."""
    n = len(y)
    check_memory(
        (132.0 * n if graph is None else 350.0 * n + 48.0 * graph.n_edges),
        f"the path of {n:,} values",
        "solve a grid of lams with prox_tv1d or GraphSolver.path",
    )
    no_moves = np.empty(0, MOVE)
    has_data = sample_weight is None or sample_weight.any()
    if n < 2 or not has_data or (graph is not None and not graph.weights.any()):
        groups = np.zeros(n, GROUP)
        groups["mean"] = y if sample_weight is None else np.where(sample_weight, y, 0)
        groups["successor"] = -1
        return TVPath(n, np.empty(0), groups, no_moves)

    if sample_weight is not None:
        _check_slopes(graph, sample_weight)
    if graph is None or (is_chain(graph) and np.ptp(graph.weights) == 0):
        y = _fill_chain(y, sample_weight)
        edge_weight = 1.0 if graph is None else graph.weights[0]
        knots, groups = trace_chain(y, sample_weight, edge_weight, Interrupt())
        moves = no_moves
    else:
        # The flow network numbers both directions of each edge.
        check_index_width(graph.n_edges, "edges in graph", MAX_INDEX // 2)
        weights = np.ones(n) if sample_weight is None else sample_weight
        graph = without_idle_edges(graph)
        edges, edge_weights = graph.edges, graph.weights
        y = _fill_graph(y, graph, weights)
        knots, groups, moves = trace_graph(y, weights, edges, edge_weights, Interrupt())
    return TVPath(n, knots, groups, moves)


def _check_slopes(graph: Graph | None, sample_weight: DoubleArray) -> None:
    """Refuse a node so light that its slope, degree over weight, could overflow."""
    degree = 2.0 if graph is None else float(graph.weights.sum())
    lightest = float(sample_weight.min(where=sample_weight > 0, initial=np.inf))
    if degree > 1e300 * lightest:
        raise ValueError(
            f"sample_weight has {lightest:g}, so small beside the edge weights that "
            "the path's slopes overflow: rescale it, or set it to zero"
        )


def _fill_chain(y: DoubleArray, sample_weight: DoubleArray | None) -> DoubleArray:
    """Give each node without data the value of the last with, or else the first."""
    if sample_weight is None or sample_weight.all():
        return y
    observed = sample_weight > 0
    return y[observed][np.maximum(np.cumsum(observed) - 1, 0)]


def _fill_graph(
    y: DoubleArray, graph: Graph, sample_weight: DoubleArray
) -> DoubleArray:
    """Give the nodes without data the values of least variation, the others fixed.

    Only the order of the data matters to that. So denoise their ranks, with a lam too
    small to move one by a half, and round.
    """
    if sample_weight.all():
        return y
    observed = sample_weight > 0
    values, observed_ranks = np.unique(y[observed], return_inverse=True)
    ranks = np.zeros(len(y))
    ranks[observed] = 1 + observed_ranks
    degree = np.bincount(graph.edges.ravel(), np.repeat(graph.weights, 2))
    near = prox_tv_graph(ranks, graph, 0.25 / degree.max(), sample_weight=observed)
    # A component without data comes back as 0, and stays so.
    return np.append(0.0, values)[np.rint(near).astype(np.intp)]
