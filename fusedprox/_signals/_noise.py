"""The noise's standard deviation, from the differences between neighbours."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._validation import DoubleArray
from fusedprox._signals._columns import LEAST_WEIGHT

# The median of |z| for a standard normal z.
_NORMAL_MAD = 0.6744897501960817
# With a greater share of equal neighbours, as in whole numbers, a median is too coarse.
_MOST_TIES = 0.1
# Data may be free of noise only if this share of its neighbours is equal.
_NOISELESS_TIES = 0.6
# The sigma of such data, over its smallest step. Any usual penalty then keeps them all.
_NOISELESS_SIGMA = 0.01
# Differences count for at most this many times their median, or steps would be noise.
_CLIP = 4.0
# On a graph, differences count for at most this many of their own standard deviations,
_GRAPH_CLIP = 2.5
# which leaves normal noise this mean square.
_CLIPPED_VARIANCE = 0.97756
# A hub has more than this many edges, and more than this share of them all.
_HUB_DEGREE, _HUB_SHARE = 8, 0.25


def pairs_on_graph(edges: NDArray[Any]) -> NDArray[Any]:
    """Return the edges, with those of a hub replaced by a chain of its neighbours.

    The hub's own noise would be in too many of the differences to average out.
    """
    degrees = np.bincount(edges.ravel())
    for hub in np.flatnonzero(degrees > max(_HUB_DEGREE, _HUB_SHARE * len(edges))):
        at_hub = (edges == hub).any(axis=1)
        others = np.setdiff1d(edges[at_hub], hub)
        edges = np.vstack([edges[~at_hub], np.column_stack([others[:-1], others[1:]])])
    return edges


def estimate_sigma(
    y: DoubleArray, weights: DoubleArray, tails: Any, heads: Any, *, on_chain: bool
) -> float:
    """Return the sigma of an entry of weight 1, or 0 if no neighbours differ.

    `tails` and `heads` index the pairs of neighbours, which all have weight. On a chain
    they all point one way, so deviations are taken from the median difference.
    """
    differences, heaviest = y[heads] - y[tails], float(weights.max())
    if weights.min() == heaviest:
        return math.sqrt(heaviest / 2) * _spread(
            differences, len(y), tails, heads, on_chain
        )
    variances = 1 / np.maximum(weights / heaviest, LEAST_WEIGHT)
    differences /= np.sqrt(variances[tails] + variances[heads])
    return math.sqrt(heaviest) * _spread(differences, len(y), tails, heads, on_chain)


def _spread(
    differences: DoubleArray, n: int, tails: Any, heads: Any, on_chain: bool
) -> float:
    n_ties = len(differences) - np.count_nonzero(differences)
    if n_ties == len(differences):
        return 0.0
    if n_ties <= _MOST_TIES * len(differences):
        deviations = differences.copy()
        centre = _median(deviations) if on_chain else 0.0
        deviations -= centre
        deviation = _median(np.abs(deviations, out=deviations))
        # On a straight line the deviations are rounding.
        if deviation > 1e-6 * abs(centre):
            sigma = deviation / _NORMAL_MAD
            if on_chain:
                return sigma
            # A median varies more than a mean, and each low estimate adds regions.
            clipped = np.minimum(deviations, _GRAPH_CLIP * sigma) / sigma
            return sigma * math.sqrt(np.mean(clipped**2) / _CLIPPED_VARIANCE)

    tied = differences == 0
    steps = abs(differences[~tied])
    if n_ties >= _NOISELESS_TIES * len(differences):
        nodes = np.arange(n)
        pairs = np.column_stack([nodes[tails], nodes[heads]])
        has_an_equal = np.zeros(n, bool)
        has_an_equal[pairs[tied]] = True
        if has_an_equal[pairs].all():
            return _NOISELESS_SIGMA * float(steps.min())
    typical = _median(steps)
    clipped = np.minimum(steps / typical, _CLIP)
    return typical * float(np.sqrt(np.sum(clipped**2) / len(differences)))


def _median(values: DoubleArray) -> float:
    """Return the median, and reorder `values`. NumPy's own makes more passes."""
    middle = len(values) // 2
    values.partition(middle)
    below = values[middle] if len(values) % 2 else values[:middle].max()
    return float(below + values[middle]) / 2
