"""The penalty matrix of trend filtering."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fusedprox._data._dates import dates_as_days
from fusedprox._data._validation import as_count, as_doubles, check_memory

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def trend_filtering_matrix(
    n: int, order: int = 1, *, positions: ArrayLike | None = None
) -> "csr_array":
    """Return the `D` with which the generalized lasso fits a piecewise polynomial.

    Its rows are differences of order ``order + 1``, so the minimiser of
    ``½‖x − y‖² + lam ‖D x‖₁`` is a polynomial of degree `order` between the places
    where ``D x`` is not zero.

    Parameters
    ----------
    n : int
        The length of the signal.
    order : int, default 1
        The degree of the pieces: 0 for constant, 1 for linear, 2 for quadratic.
    positions : array_like of shape (n,), optional
        Where the signal was sampled, strictly rising. The default is 0, 1, 2, ….
        Dates and durations count in days.

    Returns
    -------
    scipy.sparse.csr_array of shape (max(n - order - 1, 0), n)

    See Also
    --------
    generalized_lasso_path

    Examples
    --------
    >>> from fusedprox import trend_filtering_matrix
    >>> trend_filtering_matrix(4, order=1).toarray()
    array([[ 1., -2.,  1.,  0.],
           [ 0.,  1., -2.,  1.]])
    """
    from scipy.sparse import csr_array

    n, order = as_count(n, "n"), as_count(order, "order")
    n_rows = max(n - order - 1, 0)
    check_memory(
        32.0 * (order + 2) * n_rows + 8.0 * n,
        f"a matrix of order {order} for {n:,} points",
        "shorten the signal",
    )
    if positions is None:
        places = np.arange(n, dtype=np.float64)
    else:
        places = as_doubles(dates_as_days(positions, from_first=True), "positions", 1)
        if len(places) != n:
            raise ValueError(f"positions must have shape ({n},), got {places.shape}")
        if np.any(np.diff(places) <= 0):
            raise ValueError("positions must rise strictly")
    if n_rows == 0:
        return csr_array((0, n))

    # bands[i, j] is the entry in row i and column i + j.
    bands = np.tile([-1.0, 1.0], (n - 1, 1))
    for k in range(1, order + 1):
        with np.errstate(over="ignore", invalid="ignore"):
            bands *= (k / (places[k:] - places[:-k]))[:, None]
            bands = np.pad(bands[1:], ((0, 0), (1, 0))) - np.pad(
                bands[:-1], ((0, 0), (0, 1))
            )
        if not np.isfinite(bands).all():
            raise ValueError(f"order {order} overflows: lower it, or rescale positions")
    columns = np.arange(n_rows)[:, None] + np.arange(order + 2)
    starts = np.arange(n_rows + 1) * (order + 2)
    return csr_array((bands.ravel(), columns.ravel(), starts), shape=(n_rows, n))
