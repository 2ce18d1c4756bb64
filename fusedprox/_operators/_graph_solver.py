"""Repeated solves on one graph."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusedprox._data._validation import (
    DoubleArray,
    FloatArray,
    as_lam,
    as_lams,
    as_real_array,
    as_sample_weight,
    check_memory,
    fill_unobserved,
)
from fusedprox._graph._argument import (
    as_graph,
    beside,
    find_nodes_in,
)
from fusedprox._graph._graph import Graph
from fusedprox._kernels.clustering.partition import label_equal_rows
from fusedprox._kernels.graph_tv.engine import GraphEngine
from fusedprox._operators._graph_rows import GraphProblem, check_engine_memory
from fusedprox._runtime._threads import run_workers


@dataclass(frozen=True, eq=False, repr=False)
class GraphSolution:
    """A minimiser from `GraphSolver.solve`, with the flow that certifies it.

    Attributes
    ----------
    x : ndarray of shape (n,)
        The minimiser: float32 if `y` was, else float64.
    dual : ndarray of shape (m,)
        The flow along each edge (i, j) of ``graph.edges``, from i to j. The flow out of
        node i is ``s_i (y_i − x_i)``. No edge carries more than ``lam w_ij``, and one
        whose ends differ carries just that, downhill.
    gap : float
        The duality gap, in double precision: the objective at `x` is at most this much
        above the minimum.
    labels : ndarray of shape (n,)
        The region of each node, numbered from 0 in order of first appearance. A region
        is connected, by edges of positive weight, and has one value.

    Examples
    --------
    >>> from fusedprox import Graph, GraphSolver
    >>> solution = GraphSolver(Graph.chain(4)).solve([0, 0, 4, 4], 2)
    >>> solution
    GraphSolution(n_nodes=4, n_regions=2, gap=0)
    >>> solution.dual
    array([-1., -2., -1.])
    """

    x: FloatArray
    dual: DoubleArray
    gap: float
    labels: NDArray[np.intp]

    def __repr__(self) -> str:
        n_nodes, n_regions = len(self.x), int(self.labels.max(initial=-1)) + 1
        return f"GraphSolution({n_nodes=}, {n_regions=}, gap={self.gap:.2g})"


class GraphSolver:
    """An exact solver for one graph, which starts each solve from the last.

    Minimises, with each edge counted once, ::

        ½ Σ_i s_i (x_i − y_i)² + lam Σ_(i,j) w_ij |x_i − x_j|

    It keeps its workspace and its last flow, so it suits a grid of lams or a loop in
    which `y` changes a little. The start changes `x` only by rounding. Several threads
    may call one solver at once; each then has a workspace of its own.

    Parameters
    ----------
    graph : Graph, or a form of one
        As for `prox_tv_graph`. A bare list of edges ends at its highest node, unless
        `sample_weight` gives the number of nodes.
    sample_weight : float or array_like of shape (n,), optional
        The weights s, 1 by default. A node of weight zero has no data, and may be NaN.
        It gets the lowest value that is optimal, which is a neighbour's, or 0 if its
        whole component has no data. Without labels, it is in the order of the nodes.
    n_threads : int, optional
        The most threads for a solve to use. By default, the cores that the process may
        use, capped by ``OMP_NUM_THREADS``. The result does not depend on it.

    Attributes
    ----------
    graph : Graph

    Examples
    --------
    >>> from fusedprox import GraphSolver
    >>> solver = GraphSolver([(0, 1), (1, 2), (0, 2), (2, 3)])
    >>> solver.solve([0, 1, 2, 9], 1.5).x
    array([1.5, 1.5, 1.5, 7.5])
    """

    def __init__(
        self,
        graph: Any,
        *,
        sample_weight: ArrayLike | None = None,
        n_threads: int | None = None,
    ) -> None:
        is_bare = not isinstance(graph, Graph)
        graph = as_graph(graph)
        weights: Any = None
        if sample_weight is not None:
            by_node = beside(sample_weight, "sample_weight", None, 0, graph)
            weights = as_real_array(by_node, "sample_weight")
            may_grow = is_bare and graph._numbering == "implied"
            if may_grow and weights.size > graph.n_nodes:
                graph = Graph(graph.edges, weights.size, weights=graph.weights)
            weights = np.array(as_sample_weight(weights, graph.n_nodes))
        self._graph: Graph = graph
        self._problem = GraphProblem(graph.n_nodes, graph.edges, graph.weights, weights)
        self._n_threads = n_threads
        self._problem.threads_in_a_solve(n_threads)
        check_engine_memory(graph.n_nodes, graph.n_edges)
        self._idle: list[GraphEngine] = []

    def __getstate__(self) -> dict[str, Any]:
        return {
            "graph": self._graph,
            "sample_weight": self._problem.sample_weight,
            "n_threads": self._n_threads,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        GraphSolver.__init__(self, **state)

    def __repr__(self) -> str:
        return f"GraphSolver({self._graph!r})"

    @property
    def graph(self) -> Graph:
        """The graph, whose `nodes` order unlabelled data, and `edges` the dual."""
        return self._graph

    def solve(self, y: ArrayLike, lam: float) -> GraphSolution:
        """Return the minimiser for the data `y`, with its certificate and regions.

        Parameters
        ----------
        y : array_like of shape (n,)
            A value for each node: by name if it has the nodes' names as labels. The
            solution's `x` and `labels` are in the order of `y`.
        lam : float
            The strength of the penalty, from 0 to infinity.

        Examples
        --------
        >>> from fusedprox import Graph, GraphSolver
        >>> solution = GraphSolver(Graph.chain(4)).solve([0, 0, 4, 4], 2)
        >>> solution.x, solution.labels.tolist()
        (array([1., 1., 3., 3.]), [0, 0, 1, 1])
        """
        data, dtype, order = self._as_data(y)
        lam = as_lam(lam)
        x = np.empty(len(data))
        n_threads = self._problem.threads_in_a_solve(self._n_threads)
        with self._engine() as engine:
            engine.solve(data, lam, x, n_threads, run_workers)
            dual, gap, (labels, _) = engine.dual(), engine.gap(), engine.labels()
        if order is not None:
            x, labels = x[order], label_equal_rows(labels[order, None].astype(float))
        return GraphSolution(x.astype(dtype, copy=False), dual, gap, labels)

    def path(self, y: ArrayLike, lams: ArrayLike) -> FloatArray:
        """Return the minimiser at each of `lams`, as an array (len(lams), n).

        The lams may come in any order. Each solve starts from that of the next larger
        lam, and none from an earlier call, so a path repeats bit for bit.

        Examples
        --------
        >>> from fusedprox import Graph, GraphSolver
        >>> GraphSolver(Graph.chain(4)).path([0, 0, 4, 4], [2, 4])
        array([[1., 1., 3., 3.],
               [2., 2., 2., 2.]])
        """
        data, dtype, order = self._as_data(y)
        lams = as_lams(lams)
        n_bytes = len(lams) * len(data) * dtype.itemsize
        check_memory(n_bytes, "the path", "call solve for one lam at a time")
        path = np.empty((len(lams), len(data)), dtype)
        x, last_lam = np.empty(len(data)), None
        n_threads = self._problem.threads_in_a_solve(self._n_threads)
        with self._engine() as engine:
            engine.forget()
            for k in np.argsort(-lams):
                if lams[k] != last_lam:
                    last_lam = lams[k]
                    engine.solve(data, last_lam, x, n_threads, run_workers)
                path[k] = x if order is None else x[order]
        return path

    def lam_max(self, y: ArrayLike) -> float:
        """Return the smallest lam at which each connected component is one value.

        Examples
        --------
        >>> from fusedprox import Graph, GraphSolver
        >>> GraphSolver(Graph.chain(4)).lam_max([0, 0, 4, 4])
        4.0
        """
        data, _, _ = self._as_data(y)
        n_threads = self._problem.threads_in_a_solve(self._n_threads)
        with self._engine() as engine:
            return engine.lam_max(data, n_threads, run_workers)

    def _as_data(self, y: ArrayLike) -> tuple[DoubleArray, np.dtype[Any], Any]:
        """Return `y` by node, its dtype, and its entries' nodes if it went by name."""
        array, order = as_real_array(y, "y"), None
        if (places := find_nodes_in(self._graph, y, "y")) is not None:
            array, order = array[places], np.argsort(places)
        if array.shape != (self._problem.n_nodes,):
            raise ValueError(
                f"y must have shape ({self._problem.n_nodes},), a value for each node "
                f"of the graph, got {array.shape}"
            )
        array = fill_unobserved(array, "y", self._problem.sample_weight)
        return np.ascontiguousarray(array, np.float64), array.dtype, order

    @contextmanager
    def _engine(self) -> Iterator[GraphEngine]:
        # Taking from a list is atomic, and unlike a lock cannot be left held by a fork.
        try:
            engine = self._idle.pop()
        except IndexError:
            (engine,) = self._problem.new_engines(1)
        try:
            yield engine
        finally:
            self._idle.append(engine)
