"""The linkage of convex clustering on any graph, and the centroids that go with it."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fusedprox._clustering._problem import Problem, normalised
from fusedprox._data._validation import DoubleArray, check_memory
from fusedprox._graph._graph import Graph
from fusedprox._kernels.clustering.agglomeration import Agglomeration
from fusedprox._runtime._progress import with_progress
from fusedprox._runtime._threads import run_ranges, thread_count

# Weights are held above this share of the largest, so that their ratios can be squared.
_LIGHTEST = 1e-70
_NANOSECONDS_AN_EDGE = 200
_BYTES_AN_EDGE = 200


def agglomerate(problem: Problem, n_threads: int | None, progress: bool) -> DoubleArray:
    """Return the linkage, with separate components joined at infinity."""
    n, p = problem.points.shape
    n_threads = thread_count(n_threads, p, problem.n_edges * p * _NANOSECONDS_AN_EDGE)
    check_memory(
        problem.n_edges * (_BYTES_AN_EDGE + 16 * p * (problem.norm == 2)) + 56 * n * p,
        f"the tree of {n:,} rows and {problem.n_edges:,} pairs",
        "pass graph=Graph.knn(X, 10, phi='local')",
    )
    if n < 2:
        return np.empty((0, 4))
    edges, weights, weight_unit = _edges_of(problem)
    X, _, unit = normalised(problem.points)
    sample_weight, sample_unit = _relative(problem.row_weights)

    def share_columns(solve: Callable[..., None]) -> None:
        run_ranges(solve, p, n_threads)

    tree = Agglomeration(X, sample_weight, edges, weights, problem.norm, share_columns)
    for percent in with_progress(range(1, 101), progress, "merges"):
        tree.advance((n - 1) * percent // 100)
    linkage = tree.finish()
    finite = np.isfinite(linkage[:, 2])
    exponent = math.frexp(unit)[1] - 1 + sample_unit - weight_unit
    with np.errstate(over="ignore", under="ignore"):
        linkage[:, 2] = np.ldexp(linkage[:, 2], exponent)
    if np.isinf(linkage[finite, 2]).any():
        raise ValueError(
            "the weights of the pairs are so small beside X and sample_weight that "
            "lam_max overflows: rescale one of them"
        )
    return linkage


def _relative(weights: DoubleArray) -> tuple[DoubleArray, int]:
    """Return `weights` over the power of two just above them, and its exponent."""
    exponent = math.frexp(weights.max(initial=0))[1]
    with np.errstate(under="ignore"):
        relative = np.maximum(np.ldexp(weights, -exponent), _LIGHTEST)
    return relative * (weights > 0), exponent


def _edges_of(problem: Problem) -> tuple[NDArray[np.int32], DoubleArray, int]:
    """Return the pairs, and their weights as `_relative` does."""
    if problem.edges is not None:
        return problem.edges, *_relative(problem.weights)
    from scipy.spatial import cKDTree

    weights, exponent = _relative(problem.row_weights)
    kept, weightless = np.flatnonzero(weights), np.flatnonzero(weights == 0)
    if not len(kept):
        raise ValueError("sample_weight must not be all zero")
    edges = kept[Graph.complete(len(kept)).edges]
    # A row without weight has no pairs. One edge gives it to the nearest that has.
    X = normalised(problem.points)[0]
    nearest = kept[cKDTree(X[kept]).query(X[weightless])[1]]
    products = np.append(weights[edges].prod(axis=1), np.ones(len(weightless)))
    edges = np.vstack([edges, np.column_stack([weightless, nearest])])
    return edges.astype(np.int32), np.maximum(products, _LIGHTEST), 2 * exponent


def contracted(problem: Problem, labels: NDArray[np.intp]) -> Problem:
    """Return the problem whose rows are the clusters, each at its mean."""
    from scipy.sparse import coo_array

    count, weights = int(labels.max(initial=-1)) + 1, problem.row_weights
    totals = np.asarray(np.bincount(labels, weights, count), np.float64)
    # A cluster without weight is a component of its own, and stays at its plain mean.
    weights = np.where(totals[labels] > 0, weights, 1)
    shares = weights / np.bincount(labels, weights, count)[labels]
    points = np.empty((count, problem.points.shape[1]))
    for j, column in enumerate(problem.points.T):
        points[:, j] = np.bincount(labels, shares * column, count)
    totals[totals == 0] = totals.max(initial=0) or 1
    if problem.edges is None:
        return problem._replace(points=points, sample_weight=totals)
    ends = labels[problem.edges]
    apart = ends[:, 0] != ends[:, 1]
    pairs = coo_array(
        (problem.weights[apart], tuple(np.sort(ends[apart]).T)), (count, count)
    )
    pairs = pairs.tocsr().tocoo()
    edges = np.column_stack([pairs.row, pairs.col]).astype(np.int32)
    return Problem(points, totals, edges, pairs.data, problem.norm)
