"""SLOPE on a working set of features, which grows until no other is needed.

On some of the features, with as many of the first weights, the problem is SLOPE again.
Its duality gap holds for the whole problem if the other features do not raise the dual
norm of its dual point, and one product with X shows whether they do.
"""

import math
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._validation import DoubleArray
from fusedprox._regression._fused_lasso import fit_unpenalised
from fusedprox._regression._linear import Data, LinearProblem
from fusedprox._regression._path import FusedLassoPath, LinearFit, follow_path

_FIRST_SIZE = 80
# A new working set has this many features for each non-zero, and outgrows the last.
_SIZE_A_NONZERO, _LEAST_GROWTH = 2.0, 1.3
# Beyond this share of the features, a copy of some costs more than it saves.
_MOST_COPIED = 0.3
# While the set is far from complete, a solve only has to rank the other features.
_ROUGH_TOL = 1e-3
# That is so while the others raise the dual norm by more than this ratio.
_FAR = 1.1


def trace_slope(
    data: Data,
    alphas: DoubleArray,
    weights: DoubleArray,
    tol: float,
    max_iter: int,
    start: DoubleArray | None = None,
) -> FusedLassoPath:
    """Solve from the largest alpha down, each from the last, or first from `start`."""
    solver = cache(partial(_ScreenedSolver, data, weights, len(alphas), start))

    def solve(alpha: float) -> LinearFit:
        if alpha == 0 or weights[0] == 0:
            return fit_unpenalised(data, tol, max_iter)
        return solver().solve(alpha, tol, max_iter)

    return follow_path(solve, alphas, len(weights))


def slope_alpha_max(data: Data, weights: DoubleArray, max_iter: int) -> float:
    """Return the least alpha at which every coefficient is zero."""
    if weights[0] == 0:
        return 0.0
    solver = _ScreenedSolver(data, weights, 1, None)
    solver.solve(math.inf, 1e-12, max_iter)
    return solver.dual_norm(solver.correlations) / solver.first_weight


class _ScreenedSolver:
    """Solves for one positive alpha after another, and keeps its working set."""

    def __init__(
        self, data: Data, weights: DoubleArray, n_solves: int, start: Any
    ) -> None:
        self.data = data = data.observed()
        self.first_weight, self.weights = float(weights[0]), weights / weights[0]
        self.weight_sums, self.n_solves = self.weights.cumsum(), n_solves
        self.coef = np.zeros(len(weights)) if start is None else start.copy()
        self.intercept: Any = None
        self.working: NDArray[np.intp] = np.empty(0, np.intp)
        # Any ranking of the features is safe, and this one is that of β = 0.
        shares, constant = data.shares(), 0.0
        if data.fit_intercept:
            constant = data.loss.best_constant(data.y, shares)
        slopes = data.loss.kernel().expand(data.y, np.full(len(shares), constant))[0]
        self._correlate(shares * (slopes - data.fit_intercept * (shares @ slopes)))
        self._choose_working_set()

    def solve(self, alpha: float, tol: float, max_iter: int) -> LinearFit:
        """Solve at `alpha`, starting from the last solution and its working set."""
        alpha, n_iter = alpha * self.first_weight, 0
        is_rough = self.intercept is None
        while True:
            is_rough &= len(self.working) < len(self.coef)
            coef, self.intercept, gap, steps, converged = self.problem.solve(
                alpha, max(tol, _ROUGH_TOL * is_rough), max_iter - n_iter
            )
            n_iter += steps
            self.coef[self.working] = coef
            self._correlate(self.problem.dual_point())
            inside = max(alpha, self.dual_norm(self.correlations[self.working]))
            whole = self.dual_norm(self.correlations)
            is_complete = not whole > inside
            if (is_complete and not is_rough) or n_iter >= max_iter:
                is_done = converged and is_complete and not is_rough
                gap = gap if is_complete else math.inf
                return self.coef, self.intercept, gap, n_iter, is_done
            is_rough = whole > _FAR * inside
            if not is_complete:
                self._choose_working_set()

    def dual_norm(self, magnitudes: DoubleArray) -> float:
        """Return the dual norm of these correlations, if all others were zero."""
        sums = np.sort(magnitudes)[::-1].cumsum()
        return float((sums / self.weight_sums[: len(sums)]).max())

    def _correlate(self, residuals: DoubleArray) -> None:
        self.correlations = abs(residuals @ self.data.X)

    def _choose_working_set(self) -> None:
        """Take the non-zeros, and the other features of the largest correlation."""
        from fusedprox._kernels.glm.sorted_l1_penalty import SortedL1Penalty

        p, X = len(self.coef), self.data.X
        wanted = _SIZE_A_NONZERO * int(np.count_nonzero(self.coef))
        size = math.ceil(max(wanted, _LEAST_GROWTH * len(self.working), _FIRST_SIZE))
        is_whole = size > _MOST_COPIED * p
        if not is_whole:
            priority = np.where(self.coef != 0, np.inf, self.correlations)
            self.working = np.sort(np.argpartition(priority, -size)[-size:])
            # On rows that are contiguous, `take` is the faster.
            has_rows = isinstance(X, np.ndarray) and X.flags.c_contiguous
            X = X.take(self.working, 1) if has_rows else X[:, self.working]
        else:
            self.working = np.arange(p)
        self.problem = LinearProblem(
            self.data._replace(X=X),
            lambda _: SortedL1Penalty(self.weights[: len(self.working)]),
            # The set changes every few alphas, unless it holds all the features.
            self.n_solves if is_whole else min(self.n_solves, 5),
            start=self.coef[self.working],
            start_intercept=self.intercept,
        )
