"""Weights for a nearest-neighbour graph that follow the density around each point.

Zelnik-Manor and Perona, "Self-tuning spectral clustering", Advances in Neural
Information Processing Systems, 2004.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._validation import DoubleArray

# The edge to a point's farthest neighbour weighs about exp(−4), or 2% of the most.
_DECAY = 4
# Without a floor, outliers and the links between components would fuse last by far.
_SMALLEST_WEIGHT = 1e-4


def local_weights(
    X: DoubleArray,
    edges: NDArray[np.int32],
    rows: NDArray[Any],
    neighbors: NDArray[Any],
) -> DoubleArray:
    """Return exp(−4 d²/(σ_i σ_j)) for each edge; `X` must be of order one.

    Row r of `neighbors` lists the nearest to ``rows[r]``, and σ is the distance to the
    farthest of them. Where they are all copies of the row, σ is the length of the row's
    shortest edge that has any.
    """
    # NumPy gathers fastest by contiguous indices of its own type.
    tails, heads = edges.T.astype(np.intp, order="C")
    lengths = _distances(X, tails, heads)
    scale = np.empty(len(X))
    scale[rows] = _distances(X, rows, neighbors.T.copy()).max(axis=0)
    if not scale.all():
        shortest, apart = np.full(len(X), np.inf), lengths > 0
        np.minimum.at(shortest, edges[apart].ravel(), lengths[apart].repeat(2))
        scale = np.where(scale > 0, scale, shortest)
    with np.errstate(over="ignore", under="ignore"):
        exponent = lengths / scale[tails] * (lengths / scale[heads])
        return np.maximum(np.exp(-_DECAY * exponent), _SMALLEST_WEIGHT)


def _distances(X: DoubleArray, rows: NDArray[Any], others: NDArray[Any]) -> DoubleArray:
    squares = np.zeros(others.shape)
    with np.errstate(under="ignore"):
        for column in map(np.ascontiguousarray, X.T):
            steps = column[others]
            steps -= column[rows]
            squares += np.square(steps, out=steps)
    return np.sqrt(squares, out=squares)
