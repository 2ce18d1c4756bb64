"""The graphical model over a grid of lams, and the choice among them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusedprox._covariance._model import as_covariance, as_model, degree_steps
from fusedprox._covariance._precision import PrecisionResult
from fusedprox._data._validation import (
    DoubleArray,
    as_count,
    as_lam,
    as_lam_index,
    as_lams,
)
from fusedprox._kernels.prox.degree import DegreeOperator
from fusedprox._operators._degree import mirror_upper
from fusedprox._runtime._interruptible import interruptible
from fusedprox._runtime._progress import with_progress
from fusedprox._runtime._warnings import warn, warn_of_grid_end, winning_end

_MAX_SWEEPS = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class PrecisionPath:
    """What `scale_free_path` returns. Each array has an entry for each lam.

    Attributes
    ----------
    lams : ndarray
        In the order given.
    n_edges : ndarray
        The size of each graph.
    scores : ndarray or None
        The extended BIC, of which less is better; None without `n_samples`.
    gaps, n_iter, converged : ndarray
        As in `PrecisionResult`.

    Examples
    --------
    >>> from fusedprox import scale_free_path
    >>> path = scale_free_path([[1, 0.5], [0.5, 1]], [1, 0.1], n_samples=100)
    >>> path.n_edges
    array([0, 1])
    >>> path.best_index
    1
    """

    lams: DoubleArray
    n_edges: NDArray[np.intp]
    scores: DoubleArray | None
    gaps: DoubleArray
    n_iter: NDArray[np.intp]
    converged: NDArray[np.bool_]
    _n_variables: int
    # Of each precision: the flat places of its upper non-zeros, and their values.
    _entries: tuple[tuple[NDArray[np.intp], DoubleArray], ...]

    def __repr__(self) -> str:
        return f"PrecisionPath(n_lams={len(self.lams)}, n_features={self._n_variables})"

    @property
    def best_index(self) -> int | None:
        """The index of the least score (at the largest lam); None without scores."""
        if self.scores is None:
            return None
        return int(np.lexsort((-self.lams, self.scores))[0])

    def result(self, i: int | None = None) -> PrecisionResult:
        """Return the fit at ``lams[i]``, by default the one with the least score.

        Examples
        --------
        >>> from fusedprox import scale_free_path
        >>> path = scale_free_path([[1, 0.5], [0.5, 1]], [1, 0.1], n_samples=100)
        >>> path.result().lam
        0.1
        >>> path.result(0).precision
        array([[1., 0.],
               [0., 1.]])
        """
        index = self.best_index if i is None else as_lam_index(i, len(self.lams))
        if index is None:
            raise ValueError("give an index, or pass n_samples to score the path")
        places, values = self._entries[index]
        upper = np.zeros((self._n_variables,) * 2)
        upper.flat[places] = values
        precision = mirror_upper(upper)
        return PrecisionResult(
            precision,
            _inverse(precision),
            float(self.lams[index]),
            float(self.gaps[index]),
            int(self.n_iter[index]),
            bool(self.converged[index]),
        )


def scale_free_path(
    S: ArrayLike,
    lams: ArrayLike | None = None,
    *,
    n_samples: int | None = None,
    gamma: float = 0.5,
    h: str | Callable[[int], float] = "sqrt",
    beta: float = 0.5,
    solver: Literal["auto", "admm", "nested"] = "auto",
    tol: float = 1e-9,
    max_iter: int = 5000,
    progress: bool = False,
) -> PrecisionPath:
    """Solve `scale_free_precision` at many lams, and score each by extended BIC.

    The lams are solved from the largest down, each from the last one's solution. For
    n samples of p variables, a fit Θ with m edges scores ::

        n (tr(SΘ) − log det Θ) + m log n + 4 gamma m log p

    Parameters
    ----------
    S : array_like of shape (p, p)
        A covariance or correlation matrix.
    lams : array_like, optional
        In any order. By default 30 lams, evenly spaced in their logarithm, from
        `scale_free_lam_max` down to a tenth of it, or a hundredth if n > p.
    n_samples : int, optional
        The number n of samples behind `S`. Without it there are no scores.
    gamma : float, default 0.5
        0 gives the ordinary BIC; larger values choose sparser graphs.
    h, beta, solver, tol, max_iter
        As in `scale_free_precision`.
    progress : bool, default False
        Whether to show a progress bar, which needs tqdm.

    Returns
    -------
    PrecisionPath
        With `lams`, `n_edges`, `scores`, `best_index` and ``result(i)``. It holds
        only the non-zero entries of each precision.

    Warns
    -----
    ConvergenceWarning
        For each lam at which the gap does not meet `tol`.
    UserWarning
        If the best score is at an end of the grid, or that of a graph with no edges
        although some correlation is far too large for chance.

    Examples
    --------
    >>> from fusedprox import scale_free_path
    >>> S = [[1, 0.6, 0.1], [0.6, 1, 0.1], [0.1, 0.1, 1]]
    >>> scale_free_path(S, n_samples=50).result().edges
    array([[0, 1]])
    """
    grid = None if lams is None else as_lams(lams)
    if grid is not None and len(grid) == 0:
        raise ValueError("lams must hold at least one lam")
    if n_samples is not None:
        n_samples = as_count(n_samples, "n_samples", minimum=2)
    gamma = as_lam(gamma, "gamma", allow_inf=False)
    model = as_model(S, h, beta, solver, tol, max_iter)
    p = len(model.S)
    if grid is None:
        span = 100 if n_samples is not None and n_samples > p else 10
        grid = _lam_max(model.S, model.steps) * np.geomspace(1, 1 / span, 30)

    distinct, order = np.unique(-grid, return_inverse=True)
    entries, records = [], []
    start = None
    for lam in with_progress((-distinct).tolist(), progress, "lams"):
        solution = model.solve(lam, start)
        converged = model.has_converged(solution)
        if not converged:
            model.warn_unconverged(lam, solution)
        start = solution.precision
        places = np.flatnonzero(np.triu(start))
        entries.append((places, start.flat[places]))
        loss = math.nan if n_samples is None else _loss(model.S, start)
        records.append(
            (len(places) - p, loss, solution.gap, solution.n_iter, converged)
        )

    n_edges, losses, gaps, n_iter, have_converged = (
        np.array(column)[order] for column in zip(*records, strict=True)
    )
    scores = None
    if n_samples is not None:
        edge_cost = math.log(n_samples) + 4 * gamma * math.log(max(p, 1))
        scores = n_samples * losses + edge_cost * n_edges
    in_order = tuple(entries[index] for index in order)
    path = PrecisionPath(
        grid, n_edges, scores, gaps, n_iter, have_converged, p, in_order
    )
    if n_samples is not None and len(distinct) > 1:
        _warn_of_a_poor_choice(path, model.S, n_samples)
    return path


def _warn_of_a_poor_choice(path: PrecisionPath, S: DoubleArray, n_samples: int) -> None:
    best, p = path.best_index or 0, len(S)
    n_edges = path.n_edges[best]
    if n_edges == 0 and (correlation := _telling_correlation(S, n_samples)):
        warn(
            f"the extended BIC chose a graph with no edges, though a correlation of "
            f"{correlation:.2f} in {n_samples:,} samples is beyond chance. It is too "
            "strict where samples are few: use gamma=0, or give the penalty yourself"
        )
        return
    # By the usual scale for BIC, a difference below 2 is no evidence.
    end = winning_end(path.lams, path.scores, 2.0)
    # Past an empty graph, or a complete one, there are no others.
    if end and n_edges != (0 if end == "largest" else math.comb(p, 2)):
        remedy = "pass a wider grid, as lams= or as the estimator's alphas="
        warn_of_grid_end("penalty", end, remedy)


def _telling_correlation(S: DoubleArray, n_samples: int) -> float:
    """Return the strongest correlation if it is far too strong for chance, or else 0.

    This is Fisher's z-test of each pair, at a level of 1e-3 over all the pairs.
    """
    from scipy.special import ndtri

    deviations = np.sqrt(S.diagonal())
    strongest = np.abs(np.triu(S / np.outer(deviations, deviations), 1)).max(initial=0)
    if n_samples <= 3 or strongest == 0:
        return 0.0
    critical = -ndtri(1e-3 / (2 * math.comb(len(S), 2))) / math.sqrt(n_samples - 3)
    return float(strongest) if strongest > math.tanh(critical) else 0.0


def scale_free_lam_max(
    S: ArrayLike, *, h: str | Callable[[int], float] = "sqrt", beta: float = 0.5
) -> float:
    """Return the least lam at which `scale_free_precision` finds no edges.

    That is the maximum, over sets E of edges, of ::

        2 Σ_{(i, j) ∈ E} |S_ij| / Σ_i (h(degree of i in E) − h(0))

    It is raised by one part in 10¹², so that rounding leaves no edge.

    Parameters
    ----------
    S : array_like of shape (p, p)
        A covariance or correlation matrix.
    h, beta
        As in `scale_free_precision`.

    Returns
    -------
    float

    Examples
    --------
    >>> from fusedprox import scale_free_lam_max
    >>> S = [[1, 0.6, 0.5], [0.6, 1, 0.3], [0.5, 0.3, 1]]
    >>> round(scale_free_lam_max(S, h="linear"), 6)
    0.6
    >>> round(scale_free_lam_max(S, h=lambda k: min(k, 1)), 6)
    0.933333
    """
    matrix = as_covariance(S)
    return _lam_max(matrix, degree_steps(len(matrix), h, beta))


def _lam_max(S: DoubleArray, steps: DoubleArray) -> float:
    """Find the best ratio by Dinkelbach's method.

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


def _loss(S: DoubleArray, precision: DoubleArray) -> float:
    from fusedprox._kernels.covariance.precision import cholesky

    factor = precision.copy()
    interruptible(cholesky)(factor)
    return float((S * precision).sum() - 2 * np.log(factor.diagonal()).sum())


def _inverse(precision: DoubleArray) -> DoubleArray:
    from fusedprox._kernels.covariance.precision import invert

    inverse = precision.copy()
    interruptible(invert)(inverse)
    return inverse
