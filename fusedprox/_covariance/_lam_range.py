"""The two ends of the useful lams: where edges begin, and where a minimum ends."""

import math

import numpy as np

from fusedprox._covariance._matrix import correlations
from fusedprox._data._validation import DoubleArray
from fusedprox._kernels.prox.degree import DegreeOperator
from fusedprox._runtime._interruptible import interruptible

_MAX_SWEEPS = 10_000
# The least eigenvalue of the correlations that a suggested lam can reach. Near zero the
# solution is too ill-conditioned to be of use.
_MARGIN = 0.01


def lam_max(S: DoubleArray, steps: DoubleArray) -> float:
    """Return the penalty's dual norm of S, by Dinkelbach's method.

    Below lam_max the operator leaves a non-zero X, whose largest entries are a set of
    edges with a ratio above lam. Each round takes the best of X's level sets.
    """
    sizes = np.abs(np.triu(S, 1))
    largest = sizes.max(initial=0)
    if largest == 0:
        return 0.0
    sizes /= largest
    weights = steps / steps[0]
    operator = DegreeOperator(weights, np.ones(len(S)))
    x = np.zeros_like(sizes)
    lam = 1 + 1e-12
    while True:
        operator.apply(sizes.copy(), lam, x, 1e-13 * len(S), _MAX_SWEEPS)
        ratio = _best_level_set(x, sizes, weights)
        if ratio <= lam:
            return float(lam * largest / steps[0])
        lam = ratio * (1 + 1e-12)


def _best_level_set(x: DoubleArray, sizes: DoubleArray, weights: DoubleArray) -> float:
    """Return the best ratio among the sets of the k largest entries of `x`."""
    edges = np.argwhere(x)
    edges = edges[np.argsort(-x[tuple(edges.T)], kind="stable")]
    ends = edges.ravel()
    # Each end of an edge pays the weight of its rank among its node's edges so far.
    by_node = np.argsort(ends, kind="stable")
    costs = np.empty(len(ends))
    nodes = ends[by_node]
    costs[by_node] = weights[np.arange(len(ends)) - np.searchsorted(nodes, nodes)]
    ratios = 2 * sizes[tuple(edges.T)].cumsum() / costs.cumsum()[1::2]
    return float(ratios.max(initial=0))


def sufficient_lam(S: DoubleArray, steps: DoubleArray) -> float:
    """Return a lam, of two digits, at which the objective surely has a minimum.

    It has one if S + U is definite for some U whose dual norm is at most lam. This
    tries two such U, and returns 0 if S itself will do.
    """
    lam = min(lam_max(U, steps) for U in _repairs(S))
    if lam == 0:
        return 0.0
    digit = 10.0 ** (math.floor(math.log10(lam)) - 1)
    return math.ceil(lam / digit) * digit


@interruptible
def _repairs(S: DoubleArray) -> tuple[DoubleArray, DoubleArray]:
    """Return the changes that shrink S to its diagonal, and lift its eigenvalues."""
    eigenvalues, vectors = np.linalg.eigh(correlations(S))
    if eigenvalues[0] >= _MARGIN:
        return np.zeros_like(S), np.zeros_like(S)
    shrinkage = (_MARGIN - eigenvalues[0]) / (1 - eigenvalues[0])
    lifted = correlations((vectors * np.maximum(eigenvalues, _MARGIN)) @ vectors.T)
    deviations = np.sqrt(S.diagonal())
    return shrinkage * S, lifted * np.outer(deviations, deviations) - S
