"""The scaled columns that a segmentation works on, and their totals over rows."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._validation import DoubleArray

#: In the order of the codes in `_kernels/signals/deviance.pxd`.
LOSSES = ("squared", "poisson", "binomial", "biweight")
SQUARED, POISSON, BINOMIAL, BIWEIGHT = range(4)

#: Relative to the largest or the mean. Products of two weights must not underflow.
LEAST_WEIGHT = 1e-100
#: The biweight loss is flat beyond this many standard deviations.
CAP = 3.0
# The share of its weight that an outlier keeps, so that no level is left without data.
_OUTLIER_WEIGHT = 1e-12


class Columns(NamedTuple):
    """Values and weights of shape (n, p), scaled so that the cost is their deviance.

    For the biweight loss, an entry of average weight has a sigma of 1.
    """

    values: DoubleArray
    weights: DoubleArray
    loss: int

    def rows(self, index: Any) -> Self:
        """Return some of the rows."""
        return self._replace(values=self.values[index], weights=self.weights[index])

    def pooled(self, labels: NDArray[Any], count: int) -> Self:
        """Return a row for each label, with its total weight and its mean."""
        means = np.empty((count, self.values.shape[1]))
        totals = np.empty_like(means)
        for j, (y, weights) in enumerate(
            zip(self.values.T, self.weights.T, strict=True)
        ):
            totals[:, j] = np.bincount(labels, weights, count)
            divisors = np.where(totals[:, j] > 0, totals[:, j], 1.0)
            # The second pass makes the mean of equal values exactly that value.
            mean = np.bincount(labels, weights * y, count) / divisors
            residuals = weights * (y - mean[labels])
            means[:, j] = mean + np.bincount(labels, residuals, count) / divisors
        return self._replace(values=means, weights=totals)

    def pooled_runs(self, bounds: NDArray[np.intp]) -> Self:
        """The same for the runs of rows between rising `bounds`, from 0 to n."""
        starts = bounds[:-1]
        totals = np.add.reduceat(self.weights, starts)
        divisors = np.where(totals > 0, totals, 1.0)
        means = np.add.reduceat(self.weights * self.values, starts) / divisors
        errors = means.repeat(np.diff(bounds), axis=0)
        errors -= self.values
        errors *= self.weights
        means -= np.add.reduceat(errors, starts) / divisors
        return self._replace(values=means, weights=totals)

    def without_outliers(self, fitted: DoubleArray) -> "Columns":
        """Return a squared loss that is the biweight's near `fitted`."""
        outliers = abs(self.values - fitted) > CAP
        return Columns(
            np.where(outliers, fitted, self.values),
            np.where(outliers, _OUTLIER_WEIGHT * self.weights, self.weights),
            SQUARED,
        )


class Request(NamedTuple):
    """What the caller asks of a partition. With `n_segments`, the penalty is unused."""

    penalty: float
    n_segments: int | None
    min_size: int


class Partition(NamedTuple):
    """The segment of each row, and the levels: NaN where a column has no data."""

    labels: NDArray[np.intp]
    levels: DoubleArray
    exact: bool


def usual_penalty(n: int, p: int, *, on_chain: bool) -> float:
    """Return BIC's penalty: log n for each new level, and for the change's place.

    On a chain a stray entry needs two changes. On a graph it needs one, and the largest
    of n would often pay for that, so a region costs another log n.
    """
    return (p + (1 if on_chain else 2)) * math.log(n)


def levels_of(pooled: Columns) -> DoubleArray:
    """Return the means of pooled rows, and NaN for those without weight."""
    return np.where(pooled.weights > 0, pooled.values, np.nan)
