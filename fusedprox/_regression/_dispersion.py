"""How much more a response varies than its family says."""

import numpy as np

from fusedprox._data._validation import DoubleArray
from fusedprox._regression._effects import AreaGraph
from fusedprox._regression._tuning import Fit


def event_weight(family: str, mean_weight: float, fractions: DoubleArray) -> float:
    """Return the weight of one event, or zero if y does not count events.

    It is also the dispersion of counts that vary just as their family says. `fractions`
    has the shares of the rows in which y, and y times the weight, are not whole.
    """
    if family == "gamma":
        return 0.0
    if not fractions[0]:
        return mean_weight
    # Otherwise y may be a rate or a proportion, whose weight is its denominator.
    return 0.0 if fractions[1] else 1.0


def from_residuals(fit: Fit, pearson: float) -> tuple[float, float]:
    """Return the dispersion by Pearson's statistic, and a row's mean curvature."""
    n = fit.problem.n_rows
    return pearson / max(n - fit.df, 1), fit.problem.totals.sum() / n


def from_neighbours(
    fit: Fit, graph: AreaGraph, expected: DoubleArray | None
) -> tuple[float, float] | None:
    """Return the same from the differences between neighbouring areas, if any.

    `fit` has no regions. The gamma family gives its areas' `expected` curvatures, which
    unlike the observed ones do not depend on y.
    """
    problem = fit.problem
    edges = graph.edges[problem.observed[graph.edges].all(axis=1)]
    if not len(edges):
        return None
    residuals, totals = problem.area_residuals(fit.theta)[edges], problem.totals[edges]
    if expected is not None:
        residuals = (residuals - fit.effects.values[edges]) * totals / expected[edges]
        totals = expected[edges]
    variances = (1 / totals).sum(axis=1)
    squares = (residuals[:, 0] - residuals[:, 1]) ** 2
    return float(np.mean(squares / variances)), float(np.mean(2 / variances))
