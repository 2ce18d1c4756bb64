"""Clustering by ADMM, AMA and CARP: the checks, and the walk along the lams."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from fusedprox._clustering._contraction import solve_by_contraction
from fusedprox._clustering._network import make_solver, network_of
from fusedprox._clustering._problem import Problem, normalised
from fusedprox._clustering._result import ClusterPath
from fusedprox._data._validation import DoubleArray, FloatArray, check_memory
from fusedprox._kernels.clustering.ama import AMA, ROW_MULTIPLE
from fusedprox._kernels.clustering.splitting import ADMM, Splitting
from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._runtime._threads import run_ranges, run_workers, thread_count
from fusedprox._runtime._warnings import warn_unconverged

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
    n_solvers = thread_count(n_threads, p // width, work)
    check_splitting(problem, method, n_solvers)
    observed = _observed_cells(problem)
    centroids = problem.empty_centroids(len(lams))
    centroids[...] = problem.points
    gaps, relative_gaps = np.zeros((2, p // width, len(lams)))
    n_iter = np.zeros(gaps.shape, np.intp)

    def solve_part(part: int, interrupt: Interrupt) -> None:
        columns = slice(part * width, (part + 1) * width)
        seen = None if observed is None else observed[network.order, columns]
        by_rows = method == "ama" and seen is None and network.ends is not None
        padding = -width % ROW_MULTIPLE if by_rows and width > 2 else 0
        points = problem.points[network.order, columns]
        X, origin, unit = _kernel_data(points, seen, padding)
        solver = make_solver(X, network, method, interrupt, seen)
        solve: Callable[[float, float, int], int] = solver.solve
        if seen is None:
            solve = partial(solve_by_contraction, solver, X, network, interrupt)

        def walk() -> None:
            for k, n_iter[part, k], gap, relative_gaps[part, k] in _walk(
                solver, solve, lams, unit, limits, tol, max_iter
            ):
                gaps[part, k] = gap * unit * network.weight_unit * unit
                solved = solver.centroids[:, :width]
                centroids[k, network.order, columns] = solved * unit + origin

        if isinstance(solver, AMA) and solver.n_parts > 1:
            count = thread_count(n_threads, solver.n_parts, work)
            run_workers(solver.shared(walk, count), count)
        else:
            walk()

    def solve_parts(start: int, stop: int, interrupt: Interrupt) -> None:
        for part in range(start, stop):
            solve_part(part, interrupt)

    if problem.n_edges and lams.any():
        network = network_of(problem, method, n_solvers, Interrupt())
        has_solve = network.ends is None or network.elimination is not None
        if method == "auto" or (method == "ama" and has_solve and observed is not None):
            method = "admm" if has_solve else "ama"
        limits = problem.early_lam() if method == "carp" else None, problem.late_lam()
        run_ranges(solve_parts, p // width, n_solvers)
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
    weights = problem.row_weights
    too_light = (weights > 0) & (weights <= _LIGHTEST * weights.max(initial=0))
    if too_light.any():
        raise ValueError(
            f"sample_weight must be zero or above {_LIGHTEST:g} of its largest for "
            f"{name}, but has {weights[too_light][0]:g} at index {too_light.argmax()}: "
            "make it zero, or use norm=1 with method='auto'"
        )
    n_values = problem.n_edges * (p if problem.norm == 2 else n_threads)
    n_bytes = (24 if method == "ama" or problem.edges is not None else 16) * n_values
    if problem.edges is None:
        what = f"{name} on the {problem.n_edges:,} pairs of {n:,} rows"
        alternative = "pass graph=Graph.knn(X, 10), or use norm=1 and method='cpaint'"
        check_memory(n_bytes, what, alternative)
    else:
        what = f"{name} on {problem.n_edges:,} edges"
        check_memory(n_bytes, what, "use fewer neighbours or columns")


def _observed_cells(problem: Problem) -> NDArray[np.bool_] | None:
    """Return which cells have weight in the squared error, or None if all do."""
    has_weight = problem.row_weights[:, None] > 0
    if problem.observed is not None:
        return problem.observed & has_weight
    return None if has_weight.all() else has_weight.repeat(problem.points.shape[1], 1)


def _kernel_data(
    points: FloatArray, observed: NDArray[np.bool_] | None, padding: int
) -> tuple[DoubleArray, DoubleArray, float]:
    """Do as `normalised` does, with the other cells in range, and columns of zeros."""
    if observed is not None and observed.any():
        medians = [
            np.median(x[seen]) for x, seen in zip(points.T, observed.T, strict=True)
        ]
        points = np.where(observed, points, medians)
    X, origin, unit = normalised(points)
    return np.pad(X, [(0, 0), (0, padding)]) if padding else X, origin, unit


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
            solver.fuse_components()
            n_iter = 1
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
