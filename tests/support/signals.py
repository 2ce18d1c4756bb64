"""Independent references for `segment`, `trend_filter` and `tv_fit`."""

import math
from fractions import Fraction
from itertools import pairwise

import numpy as np
from scipy.special import kl_div


def segment_cost(y, weights, loss, cap):
    """Return the least deviance of these values, at one level for each column."""
    if y.ndim == 2:
        columns = zip(y.T, weights.T, strict=True)
        return sum(segment_cost(*column, loss, cap) for column in columns)
    y, weights = y[weights > 0], weights[weights > 0]
    if len(y) == 0:
        return 0.0
    if loss == "biweight":
        # The inliers of the best level are a run of the sorted values.
        order = np.argsort(y)
        y, weights = y[order], weights[order]
        sums, totals = (np.append(0, np.cumsum(a)) for a in (weights * y, weights))
        i, j = np.nonzero(np.tri(len(y) + 1, k=-1).T)
        levels = (sums[j] - sums[i]) / (totals[j] - totals[i])
        return (np.minimum((y - levels[:, None]) ** 2, cap**2) @ weights).min()
    mean = (weights * y).sum() / weights.sum()
    if loss == "squared":
        return weights @ (y - mean) ** 2
    failures = kl_div(1 - y, 1 - mean) if loss == "binomial" else 0
    return 2 * weights @ (kl_div(y, mean) + failures)


def partition_cost(y, weights, loss, cap, breaks):
    pieces = pairwise([0, *breaks, len(y)])
    return sum(segment_cost(y[a:b], weights[a:b], loss, cap) for a, b in pieces)


def least_costs(y, weights, loss, cap, min_size, may_start=None):
    """Return the least cost of 1, 2, …, n segments, by the quadratic programme."""
    n = len(y)
    costs = np.full((n + 1, n + 1), np.inf)
    for a in range(n):
        if may_start is None or may_start[a]:
            for b in range(a + min_size, n + 1):
                costs[a, b] = segment_cost(y[a:b], weights[a:b], loss, cap)
    best, least = costs[0], []
    for _ in range(n):
        least.append(best[n])
        best = (best[:, None] + costs).min(axis=0)
    return np.array(least)


def exact_trend(y, order, rows, signs, lam):
    """Return the fit with these knots and signs, its jumps and its dual, unrounded.

    The positions are 0, 1, 2, …, the weights are 1, and `y` holds whole numbers. Column
    j of the basis has ``D x`` equal to the j-th unit vector.
    """
    n = len(y)

    def basis(times, start):
        column = np.zeros(n, object)
        column[start] = 1
        for _ in range(times):
            column = column.cumsum()
        return column

    columns = [basis(k + 1, k) for k in range(order + 1)]
    columns = np.array(columns + [basis(order + 1, row + order + 1) for row in rows])
    y = np.array([int(value) for value in y], object)
    forces = [0] * (order + 1) + [Fraction(lam) * int(sign) for sign in signs]
    system = np.column_stack([columns @ columns.T, columns @ y - forces]) * Fraction(1)
    for k in range(len(system)):
        system[k] /= system[k, k]
        for i in set(range(len(system))) - {k}:
            system[i] -= system[i, k] * system[k]
    denominator = math.lcm(*(value.denominator for value in system[:, -1]))
    x = (
        np.array([int(value * denominator) for value in system[:, -1]], object)
        @ columns
    )
    dual = (y * denominator - x)[::-1]
    for _ in range(order + 1):
        dual = dual.cumsum()
    return (
        (x / denominator).astype(float),
        system[order + 1 :, -1].astype(float),
        (dual[::-1][order + 1 :] / denominator).astype(float),
    )


def robust_slopes(residuals, loss, parameter):
    """Return the least and the greatest slope of the loss in x, at r = y − x."""
    if loss == "huber":
        return (np.clip(-residuals, -parameter, parameter),) * 2
    below, above = (-1, 1) if loss == "absolute" else (-parameter, 1 - parameter)
    return np.where(residuals >= 0, below, above), np.where(residuals > 0, below, above)


def steepest_descent(x, least_slopes, most_slopes, edges, capacities):
    """Return the least derivative of the objective over all moves of a set of nodes.

    Moves of a set up or down generate all directions, so x is optimal exactly when this
    is zero. It tries every set, for a dozen nodes at most.
    """
    sets = (np.arange(2 ** len(x))[:, None] >> np.arange(len(x))) & 1
    steps = np.sign(x[edges[:, 0]] - x[edges[:, 1]])
    moves = sets[:, edges[:, 0]] - sets[:, edges[:, 1]]
    tied = abs(moves) @ (capacities * (steps == 0))
    signed = moves @ (capacities * steps)
    up, down = sets @ most_slopes + signed, -(sets @ least_slopes) - signed
    return min((up + tied).min(), (down + tied).min())
