"""Rows of weight zero, where all pairs attract.

Such a row moves no other, so the general methods solve without it. It then gets, as
from C-PAINT, the limit of its centroid as its weight goes to zero.
"""

import numpy as np

from fusedprox._clustering._columns import cpaint_centroids
from fusedprox._clustering._problem import Problem, normalised
from fusedprox._data._validation import DoubleArray, FloatArray
from fusedprox._kernels.clustering.partition import label_equal_rows

# Weiszfeld's iteration usually gains a digit in a few steps.
_MOST_STEPS = 2_000
_VALUES_A_BATCH = 10**6


def drop_weightless(problem: Problem) -> Problem:
    """Return the problem without such rows, or `problem` itself if it has none."""
    weights = problem.sample_weight
    if problem.edges is not None or weights is None:
        return problem
    if (kept := weights > 0).all():
        return problem
    observed = None if problem.observed is None else problem.observed[kept]
    return problem._replace(
        points=problem.points[kept], sample_weight=weights[kept], observed=observed
    )


def restore_weightless(
    problem: Problem, lams: DoubleArray, solved: FloatArray
) -> FloatArray:
    """Return the centroids of all rows, given those of `drop_weightless(problem)`."""
    kept = problem.row_weights > 0
    if not kept.any():
        return cpaint_centroids(problem.points, problem.row_weights, lams, 1)
    centroids = problem.empty_centroids(len(lams))
    centroids[:, kept] = solved
    weights = problem.row_weights[kept]
    if problem.norm == 2:
        for k, lam in enumerate(lams.tolist()):
            centroids[k, ~kept] = _follow_l2(
                problem.points[~kept], solved[k], weights, lam
            )
        return centroids
    for j in range(problem.points.shape[1]):
        x = problem.column(j)[~kept]
        for k, lam in enumerate(lams.tolist()):
            centroids[k, ~kept, j] = _follow_l1(x, solved[k, :, j], weights, lam)
    return centroids


def _follow_l1(
    x: DoubleArray, centroids: FloatArray, weights: DoubleArray, lam: float
) -> DoubleArray:
    """Minimise ½ (a − x)² + lam Σ_i weights_i |a − centroids_i|, for each x."""
    order = np.argsort(centroids)
    kinks = np.concatenate([[-np.inf], centroids[order], [np.inf]])
    below = np.append(0, weights[order].cumsum())
    # The penalty's slope from each kink to the next, with zero times infinity as zero.
    slopes = 2 * below - below[-1]
    with np.errstate(over="ignore"):
        slopes[slopes != 0] *= lam
    k = np.searchsorted(kinks[1:-1] + slopes[1:], x)
    return np.clip(x - slopes[k], kinks[k], kinks[k + 1])


def _follow_l2(
    rows: FloatArray, centroids: FloatArray, weights: DoubleArray, lam: float
) -> DoubleArray:
    """Minimise ½ ‖a − x‖² + lam Σ_i weights_i ‖a − centroids_i‖₂, for each row x."""
    labels = label_equal_rows(centroids)
    centres = centroids[np.unique(labels, return_index=True)[1]]
    scaled, origin, unit = normalised(np.vstack([centres, rows]))
    with np.errstate(over="ignore"):
        forces = np.minimum(np.bincount(labels, weights) * lam / unit, 1e100)
    n_batches = min(len(rows), 1 + len(rows) * centres.size // _VALUES_A_BATCH)
    batches = np.array_split(scaled[len(centres) :], n_batches)
    solved = [_weiszfeld(x, scaled[: len(centres)], forces) for x in batches]
    return np.vstack(solved) * unit + origin


def _weiszfeld(
    x: DoubleArray, centres: DoubleArray, forces: DoubleArray
) -> DoubleArray:
    # Each distance is majorised by a square, except that to the nearest centre. A row
    # can therefore land on that centre exactly.
    a, every = x, np.arange(len(x))
    for _ in range(_MOST_STEPS):
        distances = np.linalg.norm(a[:, None] - centres, axis=2)
        nearest = distances.argmin(axis=1)
        curvatures = forces / np.maximum(distances, 1e-150)
        curvatures[every, nearest] = 0
        total = 1 + curvatures.sum(axis=1, keepdims=True)
        target = (x + curvatures @ centres) / total
        offset = target - centres[nearest]
        length = np.maximum(np.linalg.norm(offset, axis=1, keepdims=True), 1e-150)
        shrink = forces[nearest, None] / total / length
        a, last = np.where(shrink < 1, target - shrink * offset, centres[nearest]), a
        if np.abs(a - last).max() < 1e-15:
            break
    return a
