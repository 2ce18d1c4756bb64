"""Exact clustering on any graph with the L1 norm, where each column stands alone."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fusedprox._clustering._columns import SortedColumns
from fusedprox._clustering._missing import all_pairs_lam_max
from fusedprox._clustering._problem import Problem
from fusedprox._data._validation import DoubleArray, FloatArray, check_memory
from fusedprox._graph._components import cut_off_from_data
from fusedprox._graph._graph import Graph
from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._kernels.graph_tv.engine import GraphEngine
from fusedprox._operators._graph_rows import GraphProblem
from fusedprox._paths._tv import trace_tv_path
from fusedprox._runtime._threads import check_thread_count, run_ranges, thread_count

_BYTES_AN_EDGE = 100
_NANOSECONDS_AN_EDGE = 100


def check_exact(problem: Problem, method: str) -> None:
    """Refuse to list more pairs than memory holds."""
    if problem.edges is None:
        check_memory(
            _BYTES_AN_EDGE * problem.n_edges,
            f"method={method!r} on the {problem.n_edges:,} pairs of "
            f"{len(problem.points):,} rows",
            "use method='cpaint', which is exact and needs no list of pairs",
        )


def lam_max(problem: Problem) -> float:
    """Return a lam at which each connected component is one cluster.

    With the L1 norm it is the smallest. With the L2 norm it is at most √p times that:
    the flows that fuse each column make, together, a flow that fuses the rows.
    """
    points, weights = problem.points, problem.sample_weight
    columns = range(points.shape[1])
    if problem.edges is not None:
        engine_of = _engines(problem, problem.edges, problem.weights)
        lams = [engine_of(j).lam_max(problem.column(j)) for j in columns]
    elif problem.observed is not None:
        lams = [all_pairs_lam_max(problem, j) for j in columns]
    else:
        lams = [
            SortedColumns.of(problem.column(j)[:, None], weights, 1).lam_max()
            for j in columns
        ]
    return max(lams) if problem.norm == 1 else math.hypot(*lams)


def _engines(
    problem: Problem, edges: NDArray[np.int32], weights: DoubleArray
) -> Callable[[int], GraphEngine]:
    """Return a function from a column to its engine. Complete data needs only one."""
    on_graph = GraphProblem(len(problem.points), edges, weights, problem.sample_weight)
    if problem.observed is None:
        (engine,) = on_graph.new_engines(1)
        return lambda _: engine
    return lambda j: on_graph._replace(
        sample_weight=problem.fit_weights(j)
    ).new_engines(1)[0]


def _fill_unobserved_components(
    problem: Problem, graph: Graph, centroids: FloatArray
) -> FloatArray:
    """Give the column's mean to a component with no data, which any value suits."""
    if problem.observed is not None:
        for j in range(problem.points.shape[1]):
            weights = problem.fit_weights(j)
            unobserved = cut_off_from_data(graph, weights)
            centroids[:, unobserved, j] = np.average(problem.column(j), weights=weights)
    return centroids


def maxflow_path(
    problem: Problem, lams: DoubleArray, n_threads: int | None
) -> FloatArray:
    """Return the (K, n, p) solutions, each found from the flow of the one before."""
    n, p = problem.points.shape
    graph, lams = problem.listed(lams)
    centroids = problem.empty_centroids(len(lams))
    work = graph.n_edges * p * len(lams) * _NANOSECONDS_AN_EDGE
    n_threads = thread_count(n_threads, p, work)

    def solve_columns(start: int, stop: int, interrupt: Interrupt) -> None:
        engine_of = _engines(problem, graph.edges, graph.weights)
        solution = np.empty(n)
        for j in range(start, stop):
            engine, y = engine_of(j), problem.column(j)
            engine.forget()
            for k in np.argsort(lams):
                engine.solve(y, lams[k], solution, interrupt=interrupt)
                centroids[k, :, j] = solution

    run_ranges(solve_columns, p, n_threads)
    return _fill_unobserved_components(problem, graph, centroids)


def flsa_path(problem: Problem, lams: DoubleArray, n_threads: int | None) -> FloatArray:
    """Return the (K, n, p) solutions, read from each column's whole path."""
    check_thread_count(n_threads)  # One path at a time saves memory.
    graph, lams = problem.listed(lams)
    centroids = problem.empty_centroids(len(lams))
    for j in range(problem.points.shape[1]):
        weights = (
            problem.sample_weight
            if problem.observed is None
            else problem.fit_weights(j)
        )
        centroids[:, :, j] = trace_tv_path(problem.column(j), graph, weights).at(lams)
    return _fill_unobserved_components(problem, graph, centroids)
