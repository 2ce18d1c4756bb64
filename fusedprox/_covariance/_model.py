"""A checked graphical model, and its solution block by block."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fusedprox._covariance._edges import Names, as_variable_names
from fusedprox._covariance._lam_range import sufficient_lam
from fusedprox._covariance._matrix import (
    MATRICES_A_BLOCK,
    as_covariance,
    correlations,
    independent_blocks,
    is_indefinite,
    typical_variance,
)
from fusedprox._data._labels import labels_of
from fusedprox._data._validation import (
    DoubleArray,
    as_limits,
    check_choice,
    check_memory,
)
from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._operators._degree import scaled_weights
from fusedprox._operators._weight_sequences import concave_weights
from fusedprox._runtime._interruptible import interruptible
from fusedprox._runtime._warnings import warn_unconverged

# A block with this share of the variables is not worth copying out of S and back.
_NEARLY_ALL = 0.9
# Iterations of ADMM. Even 1% above the least lam, a few hundred find a dual point.
_LONG_SEARCH = 2000
#: The error that a refit may leave in a BIC, where a difference of 2 is no evidence.
SCORE_ERROR = 0.05


class Solution(NamedTuple):
    precision: DoubleArray
    covariance: DoubleArray
    lam: float
    gap: float
    n_iter: int


@dataclass(frozen=True)
class Model:
    """All of a problem but lam."""

    S: DoubleArray
    steps: DoubleArray  # h(k) − h(k − 1)
    solver: str
    tol: float
    max_iter: int
    names: Names = None

    def solve(self, lam: float, start: Solution | None = None) -> Solution | None:
        """Solve at `lam`, from `start` if there is one; None if there is no minimum."""
        return self._solve_blocks(lam, start, Interrupt())

    def refit(
        self, pattern: DoubleArray, start: Solution | None, n_samples: int
    ) -> Solution | None:
        """Maximise the likelihood on the non-zeros of `pattern`; None if unbounded."""
        return self._refit(pattern, start, n_samples, Interrupt())

    def has_converged(self, solution: Solution) -> bool:
        return solution.gap <= self.tol * len(self.S)

    def warn_unconverged(self, solution: Solution) -> None:
        """Say that the gap missed its target, and what would help."""
        advice = advice_on(solution.gap, solution.n_iter >= self.max_iter)
        warn_unconverged(
            f"at lam = {solution.lam:g} the solver stopped after {solution.n_iter} "
            f"iterations with a gap of {solution.gap:.2g}, above its target of "
            f"{self.tol * len(self.S):.2g}: {advice}"
        )

    def no_minimum(self, lam: float) -> ValueError:
        """Return the error for a `lam` at which the objective has no minimum."""
        if not interruptible(is_indefinite)(self.S):
            return ValueError(
                f"S is singular, so lam = {lam:g} has no solution: use a positive lam"
            )
        return ValueError(
            f"S is not positive semidefinite, and at lam = {lam:g} the objective has "
            f"no minimum: lam = {sufficient_lam(self.S, self.steps):g} would do"
        )

    @interruptible
    def _solve_blocks(
        self, lam: float, start: Solution | None, interrupt: Interrupt
    ) -> Solution | None:
        p = len(self.S)
        with np.errstate(over="ignore"):
            weights = np.where(self.steps > 0, lam, 0) * self.steps
        if p < 2:
            return _diagonal(self.S, lam)
        if weights[0] == 0 and (start := unpenalised(self.S)) is None:
            return None
        # Every row can shrink any entry by its least weight, so only larger ones link.
        blocks = independent_blocks(self.S, weights[-1])
        largest = max(map(len, blocks), default=0)
        if largest == p or (largest > _NEARLY_ALL * p and self._is_lasso(weights)):
            return self._solve_block(self.S, lam, weights, start, interrupt)

        whole = _diagonal(self.S, lam)
        gap, n_iter = 0.0, 0
        for members in blocks:
            block = np.ix_(members, members)
            guess = start and start._replace(
                precision=start.precision[block], covariance=start.covariance[block]
            )
            part = self._solve_block(
                self.S[block], lam, weights[: len(members) - 1], guess, interrupt
            )
            if part is None:
                return None
            whole.precision[block], whole.covariance[block] = part[:2]
            gap, n_iter = gap + part.gap, max(n_iter, part.n_iter)
        return whole._replace(gap=gap, n_iter=n_iter)

    def _is_lasso(self, weights: DoubleArray) -> bool:
        return self.solver == "auto" and bool(weights[0] == weights[-1] > 0)

    def _solve_block(
        self,
        S: DoubleArray,
        lam: float,
        weights: DoubleArray,
        start: Solution | None,
        interrupt: Interrupt,
    ) -> Solution | None:
        from fusedprox._kernels.covariance import admm, gradient, precision

        n_iter = 0
        if self._is_lasso(weights):
            fit, is_final = self._descend(S, lam, float(weights[0]), start, interrupt)
            if is_final:
                return fit
            if fit.gap < np.inf:
                start, n_iter = fit, fit.n_iter
        check_block_memory(len(S))
        unit = typical_variance(S)
        metric = S.diagonal() / unit
        # An even metric takes the faster row operator, and a nearly even one gains
        # little.
        if metric.max() <= 2 * metric.min():
            metric = np.ones(len(S))
        weights = scaled_weights(weights, unit)
        problem = precision.PrecisionProblem(S / unit, weights, metric, self.tol)
        problem.n_iter = n_iter
        x = unit * (np.diag(1 / S.diagonal()) if start is None else start.precision)
        if self.solver == "auto" and n_iter == 0:
            gradient.GradientSolver(problem, x).run(self.max_iter, interrupt)
        if not problem.solved and problem.n_iter < self.max_iter:
            problem.may_be_unbounded = is_indefinite(S)
            # The gradient steps, if any, have moved x along.
            is_nested = self.solver != "admm"
            admm.AdmmSolver(problem, x, is_nested).run(self.max_iter, interrupt)
        theta, covariance, gap = problem.result()
        if problem.is_unbounded or (
            problem.may_be_unbounded and is_borderline(gap, problem.n_iter)
        ):
            return None
        theta /= unit
        covariance *= unit
        return Solution(theta, covariance, lam, gap, problem.n_iter)

    def _descend(
        self,
        S: DoubleArray,
        lam: float,
        weight: float,
        start: Solution | None,
        interrupt: Interrupt,
    ) -> tuple[Solution, bool]:
        """Try the graphical lasso by columns, and say whether its answer is final."""
        from fusedprox._kernels.covariance.descent import LassoDescent

        if start is not None and start.n_iter > 0:
            # Between two definite matrices, S and the last solution, all are definite.
            theta, W = start.precision.copy(), start.covariance - S
            W *= lam / max(start.lam, lam)
            W += S
            np.fill_diagonal(W, S.diagonal())
            descent = LassoDescent(S, W, theta, self.tol, weight)
        else:
            theta, W = np.diag(1 / S.diagonal()), np.empty_like(S)
            descent = LassoDescent(S, W, theta, self.tol, weight)
            if not descent.start_from_thresholds():
                np.multiply(S, 1 - weight / np.abs(np.triu(S, 1)).max(), out=W)
                np.fill_diagonal(W, S.diagonal())
        descent.run(self.max_iter, interrupt)
        descent.invert()
        is_last = descent.n_iter == self.max_iter and descent.gap < np.inf
        fit = Solution(theta, W, lam, descent.gap, descent.n_iter)
        return fit, descent.solved or is_last

    @interruptible
    def _refit(
        self,
        pattern: DoubleArray,
        start: Solution | None,
        n_samples: int,
        interrupt: Interrupt,
    ) -> Solution | None:
        from fusedprox._kernels.covariance.descent import RefitDescent

        p = len(self.S)
        if np.count_nonzero(pattern) == p:
            return _diagonal(self.S, 0.0)
        start = start or _diagonal(self.S, 0.0)
        theta, W = np.where(pattern != 0, start.precision, 0), start.covariance.copy()
        # A rescaling gives W the right diagonal and keeps it definite.
        scales = np.sqrt(self.S.diagonal() / W.diagonal())
        W *= np.outer(scales, scales)
        tol = min(self.tol, SCORE_ERROR / (n_samples * p))
        descent = RefitDescent(self.S, W, theta, tol, pattern)
        descent.run(self.max_iter, interrupt)
        if not (descent.solved or n_samples * descent.gap <= SCORE_ERROR):
            return None
        descent.invert()
        return Solution(theta, W, 0.0, descent.gap, descent.n_iter)


def as_model(S: Any, h: Any, beta: Any, solver: Any, tol: Any, max_iter: Any) -> Model:
    """Check the arguments that the public functions share."""
    check_choice(solver, "solver", ("auto", "admm", "nested"))
    tol, max_iter = as_limits(tol, max_iter)
    matrix = as_covariance(S)
    steps = degree_steps(len(matrix), h, beta)
    return Model(matrix, steps, solver, tol, max_iter, names_in(S))


def names_in(S: Any) -> Names:
    """Return the names of the variables of a square matrix, if it is labelled."""
    return as_variable_names(labels_of(S, 0)) or as_variable_names(labels_of(S, 1))


def degree_steps(p: int, h: Any, beta: Any) -> DoubleArray:
    """Return what a node pays, for each unit of lam, for its 1st to (p − 1)th edge."""
    steps = concave_weights(max(p - 1, 0), h, beta=beta)
    if len(steps) and steps[0] == 0:
        raise ValueError("h must rise, but h(1) = h(0)")
    return steps


def check_block_memory(p: int, n_classes: int = 1) -> None:
    """Refuse a block of p variables that ADMM could not hold."""
    check_memory(
        8 * MATRICES_A_BLOCK * n_classes * p * p,
        f"a block of {p:,} linked variables",
        "raise lam until it splits, or use fewer variables",
    )


def is_borderline(gap: float, n_iter: int) -> bool:
    """Tell whether ADMM has sought a definite dual point so long that there is none.

    At the very lam where a minimum stops existing, the objective falls too slowly for
    any iterate to prove that it has none.
    """
    return gap == np.inf and n_iter >= _LONG_SEARCH


def advice_on(gap: float, is_at_limit: bool) -> str:
    """Say what would help a solver that stopped short of its tolerance."""
    if gap == np.inf:
        return "there may be no minimum at so small a lam, so raise max_iter or lam"
    if is_at_limit:
        return "raise max_iter, lam or tol"
    return "rounding error allows no better, so raise lam or tol"


def _diagonal(S: DoubleArray, lam: float) -> Solution:
    return Solution(np.diag(1 / S.diagonal()), np.diag(S.diagonal()), lam, 0.0, 0)


def unpenalised(S: DoubleArray) -> Solution | None:
    """Return the solution at lam = 0, or None unless S is positive definite."""
    eigenvalues, vectors = np.linalg.eigh(correlations(S))
    if eigenvalues[0] <= 4 * len(S) * np.finfo(float).eps * eigenvalues[-1]:
        return None
    root = vectors / np.sqrt(np.outer(S.diagonal(), eigenvalues))
    return Solution(np.ascontiguousarray(root @ root.T), S, 0.0, 0.0, 0)
