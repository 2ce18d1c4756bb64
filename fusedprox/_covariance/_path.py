"""The graphical model over a grid of lams, and the choice among them."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusedprox._covariance._chance import (
    is_mostly_chance,
    telling_correlation,
    warn_of_chance_edges,
)
from fusedprox._covariance._edges import Names
from fusedprox._covariance._lam_range import lam_max
from fusedprox._covariance._matrix import (
    as_covariance,
    gaussian_loss,
    inverse_of,
    typical_variance,
)
from fusedprox._covariance._model import Model, Solution, as_model, degree_steps
from fusedprox._covariance._precision import PrecisionResult
from fusedprox._covariance._search import (
    Trial,
    is_past_best_bic,
    is_saturated,
    searched_lams,
    warn_if_cut_short,
    warn_of_no_edges,
    weakest_correlation,
)
from fusedprox._data._validation import (
    DoubleArray,
    as_count,
    as_index,
    as_lam,
    as_lams,
    check_choice,
)
from fusedprox._runtime._progress import with_progress
from fusedprox._runtime._warnings import warn, warn_of_grid_end, winning_end

#: Of a precision matrix: the flat places of its upper non-zeros, and their values.
Entries: TypeAlias = tuple[NDArray[np.intp], DoubleArray]

# The search of a refitted path steps by this ratio, and ends with steps of 1.3%.
_RATIO, _N_HALVINGS = 0.9, 3


@dataclass(frozen=True, eq=False, repr=False)
class PrecisionPath:
    """What `scale_free_path` returns. Each array has an entry for each lam.

    Attributes
    ----------
    lams : ndarray
        In the order given, or falling. Those that have no fit are left out.
    n_edges : ndarray
        The size of each graph.
    scores : ndarray or None
        The extended BIC, of which less is better; None without `n_samples`.
    gaps, n_iter, converged : ndarray
        As in `PrecisionResult`.
    names : tuple or None
        The variables' names, if S was a frame.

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
    _entries: tuple[Entries, ...]
    names: Names = None
    # The refits' values at the same places.
    _refits: tuple[DoubleArray, ...] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"names": None, "_refits": None} | state)

    def __repr__(self) -> str:
        return f"PrecisionPath(n_lams={len(self.lams)}, n_features={self._n_variables})"

    @property
    def best_index(self) -> int | None:
        """The index of the least score (at the largest lam); None without scores."""
        if self.scores is None:
            return None
        return int(np.lexsort((-self.lams, self.scores))[0])

    def result(self, i: int | None = None, *, refit: bool = False) -> PrecisionResult:
        """Return the fit at ``lams[i]``, by default the one with the least score.

        With `refit`, on a path that was refitted, the matrices are those of maximum
        likelihood on the same edges, which the penalty has not shrunk.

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
        index = (
            self.best_index if i is None else as_index(i, "i", len(self.lams), "lams")
        )
        if index is None:
            raise ValueError("give an index, or pass n_samples to score the path")
        places, values = self._entries[index]
        if refit:
            if self._refits is None:
                raise ValueError("this path has no refits: pass refit=True to make it")
            values = self._refits[index]
        precision = np.zeros((self._n_variables,) * 2)
        precision.flat[places] = precision.T.flat[places] = values
        return PrecisionResult(
            precision,
            inverse_of(precision),
            float(self.lams[index]),
            float(self.gaps[index]),
            int(self.n_iter[index]),
            bool(self.converged[index]),
            self.names,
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
    refit: bool = False,
) -> PrecisionPath:
    """Solve `scale_free_precision` at many lams, and score each by extended BIC.

    The lams are solved from the largest down, each from the last one's solution. For
    n samples of p variables, a fit Θ with m edges scores ::

        n (tr(SΘ) − log det Θ) + m log n + 4 gamma m log p

    To choose edges, pass ``refit=True`` and ``gamma=0``. Θ in the score is then the
    maximum of the likelihood over the fit's edges, as Foygel and Drton (2010) define
    it. The shrunken Θ favours graphs with no edges unless n is large.

    The path stops at the first lam where the objective has no minimum, as may happen if
    S is indefinite, or where the refit has none. If n ≤ p, a refit is taken to have
    none beyond n p / 4 edges, where its score starts to fall without bound.

    Parameters
    ----------
    S : array_like of shape (p, p)
        A covariance or correlation matrix.
    lams : array_like, optional
        In any order. By default 30 lams, evenly spaced in their logarithm, from
        `scale_free_lam_max` down to a tenth of it, or a hundredth if n > p. With
        `refit`, steps of 10% until the score has risen for good, and finer ones around
        the best.
    n_samples : int, optional
        The number n of samples behind `S`. Without it there are no scores.
    gamma : float, default 0.5
        0 gives the ordinary BIC; larger values choose sparser graphs.
    h, beta, solver, tol, max_iter
        As in `scale_free_precision`.
    progress : bool, default False
        Whether to show a progress bar, which needs tqdm.
    refit : bool, default False
        Whether to score each set of edges at its maximum likelihood. Needs `n_samples`.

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
        although some correlation is far too large for chance. With `refit`, if chance
        could explain most of the best graph's edges. Also if some of the `lams` that
        were given have no fit.

    Examples
    --------
    >>> from fusedprox import scale_free_path
    >>> S = [[1, 0.6, 0.1], [0.6, 1, 0.1], [0.1, 0.1, 1]]
    >>> scale_free_path(S, n_samples=50, refit=True, gamma=0).result().edges
    array([[0, 1]])
    """
    grid = None if lams is None else as_lams(lams)
    if grid is not None and len(grid) == 0:
        raise ValueError("lams must hold at least one lam")
    if n_samples is not None:
        n_samples = as_count(n_samples, "n_samples", minimum=2)
    gamma = as_lam(gamma, "gamma", allow_inf=False)
    check_choice(refit, "refit", (True, False))
    if refit and n_samples is None:
        raise ValueError("refit=True needs n_samples")
    model = as_model(S, h, beta, solver, tol, max_iter)
    return solve_path(model, grid, n_samples, gamma, refit, progress)


class _Fit(NamedTuple):
    entries: Entries
    refit: DoubleArray | None
    gap: float
    n_iter: int
    converged: bool


class _Tracer:
    """Solves and scores one lam after another, each from the last."""

    def __init__(
        self, model: Model, n_samples: int | None, gamma: float, refit: bool
    ) -> None:
        self.model, self.n_samples = model, n_samples
        self.gamma, self.refit = gamma, refit
        self.trials: dict[float, Trial] = {}
        self.fits: dict[float, _Fit] = {}
        #: Why the path stopped early, if it did.
        self.obstacle: str | None = None
        self._last: Solution | None = None
        self._last_refit: Solution | None = None
        # The loss and the values of each refit, by its edges.
        self._refits: dict[bytes, tuple[float, DoubleArray]] = {}

    def searched_lams(self, n: int) -> Iterator[float]:
        """Yield the default lams of a refitted path, for n samples."""
        S = self.model.S
        p, top = len(S), lam_max(S, self.model.steps)
        noise = 0.0
        if p > 1:
            noise = weakest_correlation(n) * typical_variance(S) / self.model.steps[0]

        def is_far_enough(lam: float) -> bool:
            if self.trials[lam].size == math.comb(p, 2):
                return True
            return is_past_best_bic(self.trials, lam, p, noise)

        yield from searched_lams(self.trials, top, _RATIO, _N_HALVINGS, is_far_enough)
        warn_if_cut_short(self.trials, noise)

    def add(self, lam: float) -> None:
        """Record the fit at `lam`, if there is one."""
        model, n, p = self.model, self.n_samples, len(self.model.S)
        if (solution := model.solve(lam, self._last)) is None:
            self.obstacle = "the objective has no minimum"
            if not self.fits:
                raise model.no_minimum(lam)
            return
        self._last, precision = solution, solution.precision
        places = np.flatnonzero(np.triu(precision != 0))
        n_edges, score, refit = len(places) - p, math.nan, None
        if n is not None:
            if not self.refit:
                loss = gaussian_loss(model.S, precision)
            elif found := self._refit(precision, places, n):
                loss, refit = found
            else:
                self.obstacle = "the likelihood of so many edges has no maximum"
                if not self.fits:
                    raise ValueError(
                        f"at lam = {lam:g} {self.obstacle}: use larger lams"
                    )
                return
            edge_cost = math.log(n) + 4 * self.gamma * math.log(max(p, 1))
            score = n * loss + edge_cost * n_edges
        if not (converged := model.has_converged(solution)):
            model.warn_unconverged(solution)
        self.trials[lam] = Trial(score, n_edges)
        entries = places, precision.flat[places]
        self.fits[lam] = _Fit(entries, refit, solution.gap, solution.n_iter, converged)

    def _refit(
        self, precision: DoubleArray, places: NDArray[np.intp], n_samples: int
    ) -> tuple[float, DoubleArray] | None:
        key, p = places.tobytes(), len(precision)
        if key not in self._refits and not is_saturated(len(places) - p, p, n_samples):
            fit = self.model.refit(precision, self._last_refit, n_samples)
            if fit is not None:
                loss = gaussian_loss(self.model.S, fit.precision)
                self._refits[key] = loss, fit.precision.flat[places]
                self._last_refit = fit
        return self._refits.get(key)

    def path(self, lams: list[float]) -> PrecisionPath:
        scores, sizes = zip(*(self.trials[lam] for lam in lams), strict=True)
        entries, refits, *records = zip(*(self.fits[lam] for lam in lams), strict=True)
        gaps, n_iter, converged = map(np.array, records)
        return PrecisionPath(
            np.array(lams),
            np.array(sizes),
            None if self.n_samples is None else np.array(scores),
            gaps,
            n_iter,
            converged,
            len(self.model.S),
            entries,
            self.model.names,
            refits if self.refit else None,
        )


def solve_path(
    model: Model,
    grid: DoubleArray | None,
    n_samples: int | None,
    gamma: float,
    refit: bool,
    progress: bool,
) -> PrecisionPath:
    """Do the work of `scale_free_path`, on arguments that have been checked."""
    tracer = _Tracer(model, n_samples, gamma, refit)
    wanted: list[float] | None = None
    lams: Iterable[float]
    if grid is None and refit and n_samples:
        lams = tracer.searched_lams(n_samples)
    else:
        wanted = (_even_grid(model, n_samples) if grid is None else grid).tolist()
        lams = sorted(set(wanted), reverse=True)
    for lam in with_progress(lams, progress, "lams"):
        tracer.add(lam)
        if tracer.obstacle and wanted is not None:
            break
    order = wanted or sorted(tracer.fits, reverse=True)
    path = tracer.path([lam for lam in order if lam in tracer.fits])
    if grid is not None and tracer.obstacle:
        warn(
            f"the path stops at lam = {path.lams.min():g}, and leaves out the "
            f"{len(grid) - len(path.lams)} below it, where {tracer.obstacle}"
        )
    if grid is None and tracer.obstacle and not path.n_edges.any():
        warn_of_no_edges(tracer.obstacle)
    elif n_samples is not None and len(tracer.fits) > 1:
        _warn_of_a_poor_choice(path, tracer, n_samples)
    return path


def _even_grid(model: Model, n_samples: int | None) -> DoubleArray:
    span = 100 if n_samples is not None and n_samples > len(model.S) else 10
    return lam_max(model.S, model.steps) * np.geomspace(1, 1 / span, 30)


def _warn_of_a_poor_choice(
    path: PrecisionPath, tracer: _Tracer, n_samples: int
) -> None:
    S, n_edges = tracer.model.S, path.n_edges[path.best_index or 0]
    better = 'refit=True and gamma=0, which is the estimator\'s alpha="bic"'
    is_plain_bic = tracer.refit and tracer.gamma == 0
    if n_edges == 0 and (correlation := telling_correlation(S, n_samples)):
        remedy = "try smaller penalties" if is_plain_bic else f"use {better}"
        warn(
            f"the extended BIC chose a graph with no edges, though a correlation of "
            f"{correlation:.2f} in {n_samples:,} samples is beyond chance: {remedy}"
        )
        return
    if tracer.refit and n_edges and is_mostly_chance(S, n_samples, n_edges):
        warn_of_chance_edges(
            n_edges, "for fewer, use scale_free_path with refit=True and a larger gamma"
        )
        return
    # By the usual scale for BIC, a difference below 2 is no evidence.
    end = winning_end(path.lams, path.scores, 2.0)
    # Past an empty graph, or a complete one, there are no others.
    if not end or n_edges == (0 if end == "largest" else math.comb(len(S), 2)):
        return
    if end == "smallest" and tracer.obstacle:
        remedy = (
            'a larger gamma, or the estimator\'s alpha="cv"' if tracer.refit else better
        )
        warn(
            f"the score was still falling where the path stops, as {tracer.obstacle}. "
            f"So the graph that it chose may be too dense: use {remedy}"
        )
    else:
        remedy = "pass a wider grid, as lams= or as the estimator's alphas="
        warn_of_grid_end(
            "penalty", end, remedy + ("" if tracer.refit else f", or use {better}")
        )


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
    return lam_max(matrix, degree_steps(len(matrix), h, beta))
