"""Missing cells, where all pairs attract under the L1 norm.

In each column the missing cells sit together at the weighted median of the other
centroids, and draw those toward it. The solution keeps the order of the observed cells,
so the penalty is linear in them, and an isotonic regression gives the minimum.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusedprox._clustering._columns import check_lam_max
from fusedprox._clustering._problem import Problem
from fusedprox._data._validation import DoubleArray, FloatArray


class ObservedColumn(NamedTuple):
    """The observed cells in rising order, with their weights in terms of `unit`."""

    rows: NDArray[np.intp]
    values: DoubleArray
    weights: DoubleArray
    unit: float
    #: The penalty's derivative in each centroid, over the cell's weight.
    slopes: DoubleArray
    median: int

    @classmethod
    def of(cls, problem: Problem, j: int) -> "ObservedColumn":
        values, weights = problem.column(j), problem.fit_weights(j)
        rows = np.flatnonzero(weights)
        rows = rows[np.argsort(values[rows])]
        unit = float(problem.row_weights.max())
        missing = problem.row_weights[weights == 0].sum() / unit
        weights = np.maximum(weights[rows] / unit, np.finfo(float).tiny)
        up_to = weights.cumsum()
        ranks = 2 * up_to - weights - up_to[-1]
        slopes = ranks + missing * (np.clip(ranks, -weights, weights) / weights)
        median = int(np.searchsorted(up_to, up_to[-1] / 2))
        return cls(rows, values[rows], weights, unit, slopes, median)

    def lam_max(self) -> float:
        """Return the smallest lam at which the column has one value."""
        centred = self.values - self.values[self.median]
        excess = self.weights * (np.average(centred, weights=self.weights) - centred)
        forces = -self.weights * self.slopes
        # Each half is summed from its own end, where the sums do not cancel.
        lower, upper = slice(self.median), slice(None, self.median, -1)
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            lams = [excess[s].cumsum() / forces[s].cumsum() for s in (lower, upper)]
            return float(np.fmax.reduce(np.concatenate(lams), initial=0) / self.unit)

    def centroids(self, lam: float) -> DoubleArray:
        """Return the observed cells' centroids, at a lam below `lam_max`."""
        from scipy.optimize import isotonic_regression

        if lam == 0:
            return self.values
        origin = self.values[self.median]
        shifted = self.values - origin - lam * self.unit * self.slopes
        return origin + isotonic_regression(shifted, weights=self.weights).x


def all_pairs_lam_max(problem: Problem, j: int) -> float:
    """Return the smallest lam at which column j has one value."""
    lam_max = ObservedColumn.of(problem, j).lam_max()
    check_lam_max(lam_max, problem.sample_weight)
    return lam_max


def all_pairs_path(problem: Problem, lams: DoubleArray) -> FloatArray:
    """Return the (K, n, p) solutions. Every row must have a positive weight."""
    centroids = problem.empty_centroids(len(lams))
    for j in range(problem.points.shape[1]):
        column = ObservedColumn.of(problem, j)
        lam_max, mean = (
            column.lam_max(),
            np.average(column.values, weights=column.weights),
        )
        for k, lam in enumerate(lams.tolist()):
            if lam >= lam_max > 0:
                centroids[k, :, j] = mean
            else:
                solved = column.centroids(lam if lam_max else 0)
                centroids[k, :, j] = solved[column.median]
                centroids[k, column.rows, j] = solved
    return centroids
