"""Compares a sample's correlations with those of independent variables."""

import math

import numpy as np

from fusedprox._covariance._matrix import correlations
from fusedprox._data._validation import DoubleArray
from fusedprox._runtime._warnings import warn

# In pure noise the share is about 1, and is above this for 19 in 20 graphs of 20 edges.
_MOSTLY = 2 / 3


def telling_correlation(S: DoubleArray, n_samples: int) -> float:
    """Return the strongest correlation if it is far too strong for chance, or else 0.

    This is Fisher's z-test of each pair, at a level of 1e-3 over all the pairs.
    """
    from scipy.special import ndtri

    strongest = np.abs(np.triu(correlations(S), 1)).max(initial=0)
    if n_samples <= 3 or strongest == 0:
        return 0.0
    critical = -ndtri(1e-3 / (2 * math.comb(len(S), 2))) / math.sqrt(n_samples - 3)
    return float(strongest) if strongest > math.tanh(critical) else 0.0


def is_mostly_chance(S: DoubleArray, n_samples: float, n_edges: int) -> bool:
    """Tell whether chance would give most of the `n_edges` > 0 strongest correlations.

    This is Benjamini and Hochberg's estimate of their false discovery rate. The squared
    correlation of two independent Gaussian variables is Beta(½, (n − 2) / 2).
    """
    from scipy.special import betainc

    if n_samples <= 2:
        return True
    squares = correlations(S)[np.triu_indices(len(S), 1)] ** 2
    weakest = min(np.partition(squares, -n_edges)[-n_edges], 1)
    expected = len(squares) * betainc((n_samples - 2) / 2, 0.5, 1 - weakest)
    return bool(expected > _MOSTLY * n_edges)


def warn_of_chance_edges(n_edges: int, remedy: str) -> None:
    """Say that BIC has chosen edges for which `is_mostly_chance` holds."""
    warn(
        f"most of the edges that BIC chose ({n_edges:,}) may be false, since "
        "independent variables would show about as many correlations of that strength "
        f"in so few samples: {remedy}"
    )
