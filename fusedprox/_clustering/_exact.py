"""Exact clustering on any graph with the L1 norm, where each column stands alone."""

import math

import numpy as np

from fusedprox._clustering._columns import SortedColumns
from fusedprox._clustering._problem import Problem
from fusedprox._data._validation import DoubleArray, FloatArray, check_memory
from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._operators._graph_rows import GraphProblem
from fusedprox._paths._tv import trace_tv_path
from fusedprox._runtime._threads import run_ranges, thread_count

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
    columns = map(problem.column, range(points.shape[1]))
    if problem.edges is None:
        lams = [SortedColumns.of(y[:, None], weights, 1).lam_max() for y in columns]
    else:
        on_graph = GraphProblem(len(points), problem.edges, problem.weights, weights)
        (engine,) = on_graph.new_engines(1)
        lams = [engine.lam_max(y) for y in columns]
    return max(lams) if problem.norm == 1 else math.hypot(*lams)


def maxflow_path(
    problem: Problem, lams: DoubleArray, n_threads: int | None
) -> FloatArray:
    """Return the (K, n, p) solutions, each found from the flow of the one before."""
    n, p = problem.points.shape
    graph, lams = problem.listed(lams)
    centroids = problem.empty_centroids(len(lams))
    work = graph.n_edges * p * len(lams) * _NANOSECONDS_AN_EDGE
    n_threads = thread_count(n_threads, p, work)
    on_graph = GraphProblem(n, graph.edges, graph.weights, problem.sample_weight)
    engines = on_graph.new_engines(n_threads)

    def solve_columns(start: int, stop: int, interrupt: Interrupt) -> None:
        engine = engines.pop()
        solution = np.empty(n)
        for j in range(start, stop):
            y = problem.column(j)
            engine.forget()
            for k in np.argsort(lams):
                engine.solve(y, lams[k], solution, interrupt=interrupt)
                centroids[k, :, j] = solution

    run_ranges(solve_columns, p, n_threads)
    return centroids


def flsa_path(problem: Problem, lams: DoubleArray, n_threads: int | None) -> FloatArray:
    """Return the (K, n, p) solutions, read from each column's whole path."""
    thread_count(n_threads, 1, 0)  # only checks it: one path at a time saves memory
    graph, lams = problem.listed(lams)
    centroids = problem.empty_centroids(len(lams))
    for j in range(problem.points.shape[1]):
        path = trace_tv_path(problem.column(j), graph, problem.sample_weight)
        centroids[:, :, j] = path.at(lams)
    return centroids
