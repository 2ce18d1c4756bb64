"""Convex clustering on a grid of lams: checks, and the choice of method."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fusedprox._clustering._columns import SortedColumns, cpaint_centroids
from fusedprox._clustering._exact import check_exact, flsa_path, lam_max, maxflow_path
from fusedprox._clustering._input import as_incomplete_points, as_points
from fusedprox._clustering._missing import all_pairs_path
from fusedprox._clustering._problem import Problem
from fusedprox._clustering._result import ClusterPath
from fusedprox._clustering._splitting import check_splitting, splitting_path
from fusedprox._clustering._weightless import drop_weightless, restore_weightless
from fusedprox._data._validation import (
    DoubleArray,
    FloatArray,
    as_lams,
    as_limits,
    check_choice,
    check_memory,
)
from fusedprox._runtime._threads import check_thread_count

_SORTING_METHODS = ("auto", "cpaint", "fusion")
_SPLITTING_METHODS = ("admm", "ama", "carp")
_METHODS = (*_SORTING_METHODS, "maxflow", "flsa", *_SPLITTING_METHODS)
_DEFAULT_LAMS = 21


def clusterpath(
    X: ArrayLike,
    lams: ArrayLike | None = None,
    *,
    graph: Any = None,
    norm: int = 1,
    method: str = "auto",
    sample_weight: ArrayLike | None = None,
    missing: Literal["raise", "ignore"] = "raise",
    tol: float = 1e-8,
    max_iter: int = 100_000,
    n_threads: int | None = None,
) -> ClusterPath:
    """Cluster the rows of `X` by pulling their centroids together, at each lam.

    Minimises, over the centroids a_i, ::

        ½ Σ_i s_i ‖a_i − x_i‖² + lam Σ_{i<j} w_ij ‖a_i − a_j‖_norm

    where w holds the weights of `graph`, or else w_ij = s_i s_j for every pair.

    Parameters
    ----------
    X : array_like of shape (n, p) or (n,)
        The points, one a row. A 1-D array is one column.
    lams : array_like of shape (K,), optional
        The strengths of the penalty, in any order. By default, 21 from 0 to a lam that
        fuses all that can fuse (the smallest, if ``norm=1``): in even steps for all
        pairs, and in geometric steps on a graph.
    graph : Graph or graph-like, optional
        The pairs that attract each other, with their weights: for example,
        ``Graph.knn(X, 10, phi="local")``. By default, all pairs. Named nodes are
        matched to the labels of rows.
    norm : {1, 2}, default 1
        With 1, each coordinate fuses on its own. With 2, rows fuse whole, and the
        result turns with the data.
    method : str, default "auto"
        "auto" picks the fastest method that applies, never "carp". These are exact, and
        need ``norm=1``:

        - "cpaint": all pairs, in linear time for each lam;
        - "fusion": all pairs, by every merge, as `cluster_tree` does;
        - "maxflow": any graph, by minimum cuts;
        - "flsa": any graph, by every fuse and split event, as `tv_path` does.

        These take either norm and any graph:

        - "admm": few iterations, each with a linear solve;
        - "ama": more iterations, and no linear solve;
        - "carp": approximate, with one ADMM step for each 2% that lam grows.

        For all pairs, the last five take time and memory of order n² or more.
    sample_weight : array_like of shape (n,), optional
        The weights s, 1 by default: see `prox_tv_complete` and `prox_tv_graph`.
    missing : {"raise", "ignore"}, default "raise"
        With "ignore", a NaN or masked cell has no term in the squared error, and its
        centroid fills it in from the rows that attract its own.
    tol : float, default 1e-8
        ADMM and AMA stop once the duality gap is at most `tol` times the objective.
    max_iter : int, default 100_000
        The most iterations that they take at one lam.
    n_threads : int, optional
        The most threads to share the columns among, or with ``norm=2`` AMA's edges. By
        default, the cores that the process may use, capped by ``OMP_NUM_THREADS``.

    Returns
    -------
    ClusterPath
        The centroids at each lam, float32 if `X` is, with labels and counts on demand.

    Warns
    -----
    ConvergenceWarning
        If ADMM or AMA does not reach `tol` in `max_iter` iterations.

    See Also
    --------
    cluster_tree : The whole path in O(np) memory, with its dendrogram.

    Examples
    --------
    >>> from fusedprox import clusterpath
    >>> path = clusterpath([[0, 0], [1, 0], [8, 9], [9, 9]], [0, 1, 5])
    >>> path.n_clusters
    array([4, 2, 1])
    >>> path.centroids[1]
    array([[2.5, 2. ],
           [2.5, 2. ],
           [6.5, 7. ],
           [6.5, 7. ]])
    >>> clusterpath([[0, 0], [6, 8], [6, 8]], 1, graph=[(0, 1)], norm=2).centroids[0]
    array([[0.6, 0.8],
           [5.4, 7.2],
           [6. , 8. ]])
    """
    check_choice(method, "method", _METHODS)
    if type(norm) is not int or not 1 <= norm <= 2:
        check_choice(norm, "norm", (1, 2))
    tol, max_iter = as_limits(tol, max_iter)
    if type(missing) is str and missing == "raise":
        (points, weights, graph), observed = as_points(X, sample_weight, graph), None
    else:
        check_choice(missing, "missing", ("raise", "ignore"))
        points, weights, graph, observed = as_incomplete_points(X, sample_weight, graph)
    grid = None if lams is None else as_lams(lams)
    check_memory(
        points.nbytes * (_DEFAULT_LAMS if grid is None else len(grid)),
        "the centroids",
        "use fewer lams, or cluster_tree, which holds the whole path in O(np)",
    )
    if points.shape[1] == 1:
        norm = 1  # the norms agree
    if graph is None and observed is None and norm == 1 and method in _SORTING_METHODS:
        return _sorted_columns_path(points, weights, grid, method, n_threads)
    problem = Problem.of(points, weights, graph, int(norm))._replace(observed=observed)
    return solve_problem(problem, grid, method, tol, max_iter, n_threads)


def solve_problem(
    problem: Problem,
    lams: DoubleArray | None,
    method: str,
    tol: float,
    max_iter: int,
    n_threads: int | None,
) -> ClusterPath:
    """Check that `method` fits the problem, and solve it."""
    iterative = method in _SPLITTING_METHODS or (method == "auto" and problem.norm == 2)
    core = drop_weightless(problem)
    if iterative:
        check_splitting(core, method, 1)
    elif problem.norm == 2:
        raise ValueError(
            f"method={method!r} needs norm=1: use 'auto', 'admm' or 'ama' for norm=2"
        )
    elif problem.edges is None and method in _SORTING_METHODS:
        if problem.observed is None:
            points, weights = problem.points, problem.sample_weight
            return _sorted_columns_path(points, weights, lams, method, n_threads)
        check_thread_count(n_threads)
        method = "cpaint"
    elif method in ("cpaint", "fusion"):
        raise ValueError(
            f"method={method!r} weighs all pairs alike, so it takes no graph: "
            "use method='auto'"
        )
    else:
        method = "maxflow" if method == "auto" else method
        check_exact(core, method)

    if lams is None:
        lams = _default_lams(problem)
        solved_at = _with_last_infinite(lams)
    else:
        solved_at = lams
    if iterative:
        path = splitting_path(core, solved_at, method, tol, max_iter, n_threads)
    elif method == "cpaint":
        path = ClusterPath(lams, all_pairs_path(core, solved_at), method)
    else:
        solve = maxflow_path if method == "maxflow" else flsa_path
        path = ClusterPath(lams, solve(core, solved_at, n_threads), method)
    if core is not problem:
        centroids = restore_weightless(problem, solved_at, path.centroids)
        path = replace(path, centroids=centroids)
    return replace(path, lams=lams)


def _default_lams(problem: Problem) -> DoubleArray:
    highest = lam_max(problem)
    if problem.edges is None or highest == 0:
        return np.unique(np.linspace(0, highest, _DEFAULT_LAMS))
    # One faint edge can put lam_max far beyond all else that happens.
    lowest = min(problem.early_lam(), highest / 100)
    lams = np.geomspace(lowest, min(highest, 1e8 * lowest), _DEFAULT_LAMS - 1)
    if highest > lams[-1]:
        # Where many edges are faint, each step gets an equal share of the merges.
        merges = np.clip(problem.merge_lams(), lowest, highest)
        if np.count_nonzero(merges > lams[-1]) * len(lams) > len(merges):
            shares = np.linspace(0, 1, _DEFAULT_LAMS)[1:-1]
            lams = np.quantile(merges, shares, method="lower")
            lams = np.unique([lowest, *lams[1:], highest])
            while len(lams) < _DEFAULT_LAMS - 1:
                k = np.diff(np.log(lams)).argmax()
                lams = np.insert(lams, k + 1, np.sqrt(lams[k : k + 2]).prod())
    return np.array([0, *lams[:-1], highest])


def _with_last_infinite(lams: DoubleArray) -> DoubleArray:
    # The solution at lam_max is the one at infinity, whatever its rounding.
    return np.append(lams[:-1], np.inf)


def _sorted_columns_path(
    points: FloatArray,
    weights: DoubleArray | None,
    lams: DoubleArray | None,
    method: str,
    n_threads: int | None,
) -> ClusterPath:
    if lams is not None and method != "fusion":
        centroids = cpaint_centroids(points, weights, lams, n_threads)
        return ClusterPath(lams, centroids, "cpaint")
    columns = SortedColumns.of(points, weights, n_threads)
    if lams is None:
        lams = np.unique(np.linspace(0, columns.lam_max(), _DEFAULT_LAMS))
        solved_at = _with_last_infinite(lams)
    else:
        solved_at = lams
    heights = columns.heights(n_threads) if method == "fusion" else None
    centroids = columns.centroids(solved_at, heights, points.dtype, n_threads)
    return ClusterPath(lams, centroids, "cpaint" if method == "auto" else method)
