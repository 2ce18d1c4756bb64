"""Rows of weight zero, where all pairs attract under the L1 norm.

Such a row moves no other, so the general methods solve without it. It then gets what
C-PAINT gives it: the limit of its centroid as its weight goes to zero.
"""

import numpy as np

from fusedprox._clustering._columns import cpaint_centroids
from fusedprox._clustering._problem import Problem
from fusedprox._data._validation import DoubleArray, FloatArray


def drop_weightless(problem: Problem) -> Problem:
    """Return the problem without such rows, or `problem` itself if it has none."""
    weights = problem.sample_weight
    if problem.edges is not None or problem.norm == 2 or weights is None:
        return problem
    if (kept := weights > 0).all():
        return problem
    return problem._replace(points=problem.points[kept], sample_weight=weights[kept])


def restore_weightless(
    problem: Problem, lams: DoubleArray, solved: FloatArray
) -> FloatArray:
    """Return the centroids of all rows, given those of `drop_weightless(problem)`."""
    kept = problem.mass > 0
    if not kept.any():
        return cpaint_centroids(problem.points, problem.mass, lams, 1)
    centroids = problem.empty_centroids(len(lams))
    centroids[:, kept] = solved
    weights = problem.mass[kept]
    for j in range(problem.points.shape[1]):
        x = problem.column(j)[~kept]
        for k, lam in enumerate(lams.tolist()):
            centroids[k, ~kept, j] = _follow(x, solved[k, :, j], weights, lam)
    return centroids


def _follow(
    x: DoubleArray, centroids: FloatArray, weights: DoubleArray, lam: float
) -> DoubleArray:
    """Minimise ½ (a − x)² + lam Σ_i weights_i |a − centroids_i|, for each x."""
    order = np.argsort(centroids)
    walls = np.concatenate([[-np.inf], centroids[order], [np.inf]])
    below = np.append(0, weights[order].cumsum())
    # The penalty's slope from each wall to the next, with zero times infinity as zero.
    slopes = 2 * below - below[-1]
    with np.errstate(over="ignore"):
        slopes[slopes != 0] *= lam
    k = np.searchsorted(walls[1:-1] + slopes[1:], x)
    return np.clip(x - slopes[k], walls[k], walls[k + 1])
