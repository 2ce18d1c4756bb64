"""A sparse precision matrix under the degree prior."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusedprox._covariance._edges import (
    Names,
    edge_table,
    edges_of,
    partial_correlations,
)
from fusedprox._covariance._model import Model, Solution, as_model
from fusedprox._data._validation import DoubleArray, as_lam


@dataclass(frozen=True, eq=False)
class PrecisionResult:
    """What `scale_free_precision` returns.

    Attributes
    ----------
    precision : ndarray of shape (p, p)
        Exactly symmetric and positive definite, with exact zeros.
    covariance : ndarray of shape (p, p)
        Its inverse.
    lam : float
        The strength of the penalty.
    gap : float
        A bound on how far the objective at `precision` is above its minimum.
    n_iter : int
        The most iterations that any independent block took.
    converged : bool
        Whether `gap` is at most ``tol * p``.
    names : tuple or None
        The variables' names, if S was a frame.

    Examples
    --------
    >>> from fusedprox import scale_free_precision
    >>> fit = scale_free_precision([[1, 0.5], [0.5, 1]], 0.1, h="linear")
    >>> fit.edges
    array([[0, 1]])
    >>> fit.partial_correlations.round(3)
    array([[1. , 0.4],
           [0.4, 1. ]])
    """

    precision: DoubleArray = field(repr=False)
    covariance: DoubleArray = field(repr=False)
    lam: float
    gap: float
    n_iter: int
    converged: bool
    names: Names = field(default=None, repr=False)

    @property
    def edges(self) -> NDArray[np.intp]:
        """The pairs i < j with a non-zero precision, of shape (m, 2)."""
        return edges_of(self.precision)

    @property
    def partial_correlations(self) -> DoubleArray:
        """Each pair's correlation given all the other variables, of shape (p, p)."""
        return partial_correlations(self.precision)

    @property
    def edge_table(self) -> NDArray[np.void]:
        """A record for each edge: `source`, `target` and `partial_correlation`.

        The ends are names, or numbers if there are none. `pandas.DataFrame` and
        NetworkX's ``add_weighted_edges_from`` take it as it is.
        """
        return edge_table(self.precision, self.names)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"names": None} | state)


def solve_or_refuse(
    model: Model, lam: float, start: Solution | None = None
) -> PrecisionResult:
    """Return the result at `lam`, with a warning if it has not converged."""
    if (solution := model.solve(lam, start)) is None:
        raise model.no_minimum(lam)
    converged = model.has_converged(solution)
    if not converged:
        model.warn_unconverged(solution)
    return PrecisionResult(*solution, converged, model.names)


def scale_free_precision(
    S: ArrayLike,
    lam: float,
    *,
    h: str | Callable[[int], float] = "sqrt",
    beta: float = 0.5,
    solver: Literal["auto", "admm", "nested"] = "auto",
    tol: float = 1e-9,
    max_iter: int = 5000,
) -> PrecisionResult:
    """Estimate a dependency network that may have hubs, as a sparse precision matrix.

    Minimises, over positive definite Θ, ::

        tr(SΘ) − log det Θ + lam Σ_i Σ_k (h(k) − h(k − 1)) |Θ_i|_(k)

    where ``|Θ_i|_(k)`` is the k-th largest magnitude in row i, off the diagonal. Each
    further edge costs a node less than the last. The prior is that of Defazio and
    Caetano, "A convex formulation for learning scale-free networks via submodular
    relaxation", NeurIPS 2012.

    Parameters
    ----------
    S : array_like of shape (p, p)
        A covariance or correlation matrix. It may be singular, or indefinite as
        pairwise and polychoric correlations often are. The penalty depends on the
        variables' units: pass the correlations unless they share one.
    lam : float
        The strength of the penalty. From `scale_free_lam_max` up there are no edges.
    h : {"sqrt", "log", "linear"} or callable, default "sqrt"
        The cost of a degree k: ``√(k + 1) − 1 + beta k``, ``log(k + 1) + beta k``,
        ``k``, or a concave, rising function, which is called with each of 0..p − 1.
        "linear" is the graphical lasso, with scikit-learn's ``alpha = lam``.
    beta : float, default 0.5
        The linear part of "sqrt" and "log". The smaller, the more hubs are favoured.
    solver : {"auto", "admm", "nested"}, default "auto"
        "admm" is single-loop ADMM. "nested" is the paper's scheme, with `prox_degree`
        inside each iteration. "auto" takes steps that cost far less (a column at a
        time for "linear", else proximal gradient and Newton steps), and goes on with
        "nested" if they progress slowly.
    tol : float, default 1e-9
        Stop once the duality gap is at most ``tol * p``. The gap has no units.
    max_iter : int, default 5000
        The most iterations for each independent block of variables.

    Returns
    -------
    PrecisionResult
        With `precision`, `covariance`, `edges`, `edge_table`, `gap` and `converged`.

    Raises
    ------
    ValueError
        If S is indefinite and lam too small for a minimum to exist. The message gives
        a lam that would do.

    Warns
    -----
    ConvergenceWarning
        If the gap does not meet `tol`. The result is still positive definite.

    See Also
    --------
    scale_free_path : Many lams, and a choice among them by BIC.
    joint_precision : The networks of several classes.

    Notes
    -----
    Each partial correlation is within about ``√gap`` of the exact solution's. So the
    edges are those of the exact solution, apart from any that are weaker than that.

    Examples
    --------
    Variables 1 and 2 are correlated only through variable 0.

    >>> from fusedprox import scale_free_precision
    >>> S = [[1, 0.6, 0.5], [0.6, 1, 0.3], [0.5, 0.3, 1]]
    >>> fit = scale_free_precision(S, 0.25)
    >>> fit.edges
    array([[0, 1],
           [0, 2]])
    >>> fit.converged
    True
    """
    lam = as_lam(lam)
    return solve_or_refuse(as_model(S, h, beta, solver, tol, max_iter), lam)
