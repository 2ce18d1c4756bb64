"""Sequences of weights for the sorted L1 norm."""

from collections.abc import Callable

import numpy as np

from fusedprox._data._validation import (
    DoubleArray,
    as_count,
    as_doubles,
    as_lam,
    check_choice,
    check_memory,
)


def bh_weights(n: int, q: float = 0.1) -> DoubleArray:
    """Return SLOPE's Benjamini–Hochberg weights, ``Φ⁻¹(1 − q k / (2n))``, k = 1..n.

    Parameters
    ----------
    n : int
        The number of weights.
    q : float, default 0.1
        The false discovery rate to aim at, in (0, 1]. It holds for an orthogonal design
        and Gaussian noise, once the weights are multiplied by the noise's standard
        deviation.

    Returns
    -------
    ndarray of shape (n,)

    Examples
    --------
    >>> from fusedprox import bh_weights
    >>> bh_weights(4, q=0.2).round(3)
    array([1.96 , 1.645, 1.44 , 1.282])
    """
    from scipy.special import ndtri, ndtri_exp

    ranks = _ranks(n)
    q = as_lam(q, "q")
    if not 0 < q <= 1:
        raise ValueError(f"q must be above 0 and at most 1, got {q}")
    if q > 1e-280:
        quantiles = ndtri(q * ranks / (2 * len(ranks)))
    else:
        # The probabilities would underflow.
        quantiles = ndtri_exp(np.log(q) + np.log(ranks / (2 * len(ranks))))
    return np.minimum.accumulate(np.abs(quantiles))


def oscar_weights(n: int, lam: float, *, l1: float = 0.0) -> DoubleArray:
    """Return OSCAR's weights, ``l1 + lam (n − k)``, k = 1..n.

    With them the sorted L1 norm is ``l1 Σ_i |x_i| + lam Σ_{i<j} max(|x_i|, |x_j|)``.

    Parameters
    ----------
    n : int
        The number of weights.
    lam : float
        The strength of the pairwise penalty, which makes magnitudes equal.
    l1 : float, default 0
        The strength of the L1 penalty, which sets small values to zero.

    Returns
    -------
    ndarray of shape (n,)

    Examples
    --------
    >>> from fusedprox import oscar_weights
    >>> oscar_weights(4, 0.5, l1=1)
    array([2.5, 2. , 1.5, 1. ])
    """
    ranks = _ranks(n)
    l1 = as_lam(l1, "l1", allow_inf=False)
    return l1 + as_lam(lam, allow_inf=False) * (len(ranks) - ranks)


def concave_weights(
    n: int, h: str | Callable[[int], float] = "sqrt", *, beta: float = 0.5
) -> DoubleArray:
    """Return the steps of a concave function, ``h(k) − h(k − 1)``, k = 1..n.

    With them the sorted L1 norm is the convex relaxation of h(number of non-zeros).

    Parameters
    ----------
    n : int
        The number of weights.
    h : {"sqrt", "log", "linear"} or callable, default "sqrt"
        ``√(k + 1) − 1 + beta k``, ``log(k + 1) + beta k`` or ``k``; or a concave
        function that never falls, which is called with each of 0..n.
    beta : float, default 0.5
        The linear part of "sqrt" and "log". The others ignore it.

    Returns
    -------
    ndarray of shape (n,)

    Examples
    --------
    >>> from fusedprox import concave_weights
    >>> concave_weights(3, "log", beta=0).round(3)
    array([0.693, 0.405, 0.288])
    >>> concave_weights(4, lambda k: min(k, 2))
    array([1., 1., 0., 0.])
    """
    ranks = _ranks(n)
    beta = as_lam(beta, "beta", allow_inf=False)
    if callable(h):
        return _steps(as_doubles([h(k) for k in range(len(ranks) + 1)], "h(k)", 1))
    check_choice(h, "h", ("sqrt", "log", "linear"))
    # Written so that no digits cancel.
    if h == "sqrt":
        return 1 / (np.sqrt(ranks + 1) + np.sqrt(ranks)) + beta
    if h == "log":
        return np.log1p(1 / ranks) + beta
    return np.ones(len(ranks))


def _ranks(n: int) -> DoubleArray:
    n = as_count(n, "n")
    check_memory(32 * n, f"n = {n:,} weights", "ask for fewer")
    return np.arange(1, n + 1, dtype=np.float64)


def _steps(values: DoubleArray) -> DoubleArray:
    """Return the differences of h, with rises that are only rounding levelled."""
    steps = np.diff(values)
    rounding = 8 * np.spacing(np.abs(values).max())
    if (falls := steps < -rounding).any():
        k = int(np.argmax(falls))
        raise ValueError(f"h must not fall, but h({k + 1}) < h({k})")
    if (bends := np.diff(steps) > rounding).any():
        k = int(np.argmax(bends))
        raise ValueError(
            f"h must be concave, but h({k + 2}) - h({k + 1}) > h({k + 1}) - h({k})"
        )
    return np.minimum.accumulate(np.maximum(steps, 0))
