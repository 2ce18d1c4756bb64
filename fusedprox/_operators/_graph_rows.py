"""Runs the graph engine on a batch of signals, for the graph and grid operators."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._validation import (
    DoubleArray,
    FloatArray,
    check_index_width,
    check_memory,
)
from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._kernels.graph_tv.engine import GraphEngine
from fusedprox._runtime._interruptible import interruptible
from fusedprox._runtime._threads import run_ranges, run_workers, thread_count

_NANOSECONDS_AN_EDGE = 200
# The threads of one solve often wait for each other, so each needs this many edges.
_EDGES_A_THREAD = 30_000


class GraphProblem(NamedTuple):
    """The checked arguments of a `GraphEngine`."""

    n_nodes: int
    edges: NDArray[np.int32]
    weights: DoubleArray | None
    sample_weight: DoubleArray | None

    def threads_in_a_solve(self, n_threads: int | None) -> int:
        """Check `n_threads`, and return how many can share a single signal."""
        n_edges = len(self.edges)
        n_tasks = n_edges // _EDGES_A_THREAD
        return thread_count(n_threads, n_tasks, n_edges * _NANOSECONDS_AN_EDGE)

    @interruptible
    def new_engines(self, count: int) -> list[GraphEngine]:
        """Lay the graph out `count` times at once, and answer Ctrl-C meanwhile."""
        engines: list[GraphEngine] = []
        run_workers(lambda *_: engines.append(GraphEngine(*self)), count)
        return engines


def check_engine_memory(n_nodes: int, n_edges: int) -> None:
    """Refuse a graph that the engine cannot number, or the machine cannot hold."""
    what = f"a graph of {n_nodes:,} nodes and {n_edges:,} edges"
    check_memory(60 * (n_nodes + n_edges), what, "solve it in overlapping parts")
    check_index_width(max(n_nodes, n_edges), f"nodes or edges in {what}", 2**30 - 1)


def solve_rows(
    problem: GraphProblem, rows: DoubleArray, lam: float, n_threads: int | None
) -> None:
    """Replace each row by its minimiser. The bits do not depend on the threads."""
    nanoseconds = len(rows) * len(problem.edges) * _NANOSECONDS_AN_EDGE
    across_rows = thread_count(n_threads, len(rows), nanoseconds)
    within_row = problem.threads_in_a_solve(n_threads)
    if rows.size == 0:
        return
    check_engine_memory(problem.n_nodes, len(problem.edges))
    if len(rows) < 2 * within_row:
        (engine,) = problem.new_engines(1)
        for row in rows:
            engine.forget()
            engine.solve(row, lam, row, within_row, run_workers)
        return
    engines = problem.new_engines(across_rows)

    def solve_range(start: int, stop: int, interrupt: Interrupt) -> None:
        engines.pop().solve_rows(rows[start:stop], lam, interrupt)

    run_ranges(solve_range, len(rows), across_rows)


def deliver(
    x: DoubleArray, l1: float, like: FloatArray, out: FloatArray | None
) -> FloatArray:
    """Apply the L1 term to `x`, and return it in `out` or with the dtype of `like`."""
    if l1 > 0:
        x -= np.clip(x, -l1, l1)
    if out is None:
        return x.astype(like.dtype, copy=False)
    out[...] = x
    return out
