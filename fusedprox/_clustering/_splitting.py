"""Clustering by ADMM, AMA and CARP: the checks, and the walk along the lams."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from fusedprox._clustering._contraction import solve_by_contraction
from fusedprox._clustering._network import make_solver, network_of
from fusedprox._clustering._problem import Problem
from fusedprox._clustering._result import ClusterPath
from fusedprox._data._validation import DoubleArray, check_memory
from fusedprox._kernels.clustering.splitting import ADMM, Splitting
from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._runtime._threads import run_ranges, thread_count
from fusedprox._runtime._warnings import (
    warn_unconverged,
)

#: The ratio of one lam to the last on CARP's grid.
_CARP_RATIO = 1.02
_NANOSECONDS_AN_EDGE = 200
_LIGHTEST = 1e-100


def splitting_path(
    problem: Problem,
    lams: DoubleArray,
    method: str,
    tol: float,
    max_iter: int,
    n_threads: int | None,
) -> ClusterPath:
    """Solve by "admm", "ama" or "carp"; "auto" picks one of the first two."""
    p = problem.points.shape[1]
    # With the L1 norm each column is a problem of its own.
    width = p if problem.norm == 2 else 1
    work = problem.n_edges * p * len(lams) * _NANOSECONDS_AN_EDGE
    n_threads = thread_count(n_threads, p // width, work)
    check_splitting(problem, method, n_threads)
    centroids = problem.empty_centroids(len(lams))
    centroids[...] = problem.points
    gaps, relative_gaps = np.zeros((2, p // width, len(lams)))
    n_iter = np.zeros(gaps.shape, np.intp)

    def solve_parts(start: int, stop: int, interrupt: Interrupt) -> None:
        for part in range(start, stop):
            columns = slice(part * width, (part + 1) * width)
            X, origin, unit = _normalised(problem.points[network.order, columns])
            solver = make_solver(X, network, method, interrupt)
            solve = partial(solve_by_contraction, solver, X, network, interrupt)
            for k, n_iter[part, k], gap, relative_gaps[part, k] in _walk(
                solver, solve, lams, unit, limits, tol, max_iter
            ):
                gaps[part, k] = gap * unit * network.mass_unit * unit
                centroids[k, network.order, columns] = solver.centroids * unit + origin

    if problem.n_edges and lams.any():
        network = network_of(problem, method, n_threads, Interrupt())
        if method == "auto":
            has_solve = network.ends is None or network.elimination is not None
            method = "admm" if has_solve else "ama"
        limits = problem.early_lam() if method == "carp" else None, problem.late_lam()
        run_ranges(solve_parts, p // width, n_threads)
    method = "admm" if method == "auto" else method
    worst = relative_gaps.max(axis=0)
    converged = worst <= tol
    if method != "carp" and not converged.all():
        warn_unconverged(
            f"{method} stopped at max_iter={max_iter} with a relative gap of "
            f"{worst.max():.1e} at lam={lams[worst.argmax()]:.6g}, above tol={tol:g}: "
            "raise either"
        )
    return ClusterPath(lams, centroids, method, gaps.sum(0), n_iter.max(0), converged)


def check_splitting(problem: Problem, method: str, n_threads: int) -> None:
    """Refuse what the splitting methods cannot solve or hold."""
    n, p = problem.points.shape
    name = "norm=2" if method == "auto" else f"method={method!r}"
    mass = problem.mass
    if n and not mass.min() > _LIGHTEST * mass.max():
        raise ValueError(
            f"sample_weight must be positive for {name}, and above {_LIGHTEST:g} of "
            f"its largest, but has {mass.min():g} at index {mass.argmin()}: drop such "
            "rows, or use norm=1 with method='auto'"
        )
    n_bytes = 16 * problem.n_edges * (p if problem.norm == 2 else n_threads)
    if problem.edges is None:
        what = f"{name} on the {problem.n_edges:,} pairs of {n:,} rows"
        alternative = "pass graph=Graph.knn(X, 10), or use norm=1 and method='cpaint'"
        check_memory(n_bytes, what, alternative)
    else:
        what = f"{name} on {problem.n_edges:,} edges"
        check_memory(n_bytes, what, "use fewer neighbours or columns")


def _normalised(points: NDArray[np.floating]) -> tuple[DoubleArray, DoubleArray, float]:
    """Return X of order one, with ``X * unit + origin`` equal to `points` exactly."""
    X = np.array(points, np.float64, order="C")
    low, high = X.min(axis=0), X.max(axis=0)
    # Subtraction is exact between numbers within a factor of two of each other.
    origin = np.where((high <= 2 * low) | (low >= 2 * high), low, 0.0)
    X -= origin
    unit = math.ldexp(1.0, math.frexp(np.abs(X).max())[1])
    return X / unit, origin, unit


def _walk(
    solver: Splitting,
    solve: Callable[[float, float, int], int],
    lams: DoubleArray,
    unit: float,
    limits: tuple[float | None, float],
    tol: float,
    max_iter: int,
) -> Iterator[tuple[int, int, float, float]]:
    """Solve at each positive lam, rising; yield its index, iterations and gaps."""
    carp_start, late = limits
    last, n_iter = 0.0, 0
    for k in np.argsort(lams):
        lam = float(lams[k])
        if lam == 0:
            continue
        if lam == last:
            pass
        elif lam >= late:
            # No flow is at its bound, so one step fuses each component at its mean.
            n_iter = solver.solve(math.inf, math.inf, 1)
        elif carp_start is None:
            n_iter = solve(lam / unit, tol, max_iter)
        else:
            assert isinstance(solver, ADMM)
            first = min(max(last, carp_start), lam / _CARP_RATIO ** (0 if last else 20))
            n_iter = math.ceil(
                (math.log(lam) - math.log(first)) / math.log(_CARP_RATIO)
            )
            n_iter = max(n_iter, 1)
            solver.sweep(lam / unit * _CARP_RATIO ** np.arange(1.0 - n_iter, 1))
        last = lam
        gap, relative_gap = (0.0, 0.0) if lam >= late else solver.gaps
        yield k, n_iter, gap, relative_gap
