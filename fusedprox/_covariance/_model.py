"""A checked graphical model, and its solution block by block."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._validation import (
    MAX_MAGNITUDE,
    DoubleArray,
    as_limits,
    check_choice,
    check_memory,
    symmetry_tolerance,
)
from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._operators._degree import as_square, scaled_weights
from fusedprox._operators._weight_sequences import concave_weights
from fusedprox._runtime._interruptible import interruptible
from fusedprox._runtime._warnings import warn_unconverged

#: The most square matrices held at once over all the variables, and over one block.
MATRICES_HELD = 8
_MATRICES_A_BLOCK = 36
# Asymmetry and negative eigenvalues of the correlations that float32 could explain.
_ROUNDING = 1e-6
_WIDEST_VARIANCE_RATIO = 1e100


class Solution(NamedTuple):
    precision: DoubleArray
    covariance: DoubleArray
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

    def solve(self, lam: float, start: DoubleArray | None = None) -> Solution:
        """Solve at `lam`, from the positive definite `start` if there is one."""
        return self._solve_blocks(lam, start, Interrupt())

    def has_converged(self, solution: Solution) -> bool:
        return solution.gap <= self.tol * len(self.S)

    def warn_unconverged(self, lam: float, solution: Solution) -> None:
        """Say that the gap at `lam` missed its target, and what would help."""
        if solution.n_iter >= self.max_iter:
            advice = "raise max_iter, lam or tol"
        else:
            advice = "rounding error allows no better, so raise lam or tol"
        warn_unconverged(
            f"at lam = {lam:g} the solver stopped after {solution.n_iter} iterations "
            f"with a gap of {solution.gap:.2g}, above its target of "
            f"{self.tol * len(self.S):.2g}: {advice}"
        )

    @interruptible
    def _solve_blocks(
        self, lam: float, start: DoubleArray | None, interrupt: Interrupt
    ) -> Solution:
        variances = self.S.diagonal()
        precision, covariance = np.diag(1 / variances), np.diag(variances)
        if len(variances) < 2:
            return Solution(precision, covariance, 0.0, 0)
        with np.errstate(over="ignore"):
            weights = np.where(self.steps > 0, lam, 0) * self.steps
        if weights[0] == 0:
            start = _unpenalised_precision(self.S)
        elif start is None:
            start = precision

        gap, n_iter = 0.0, 0
        for members in _independent_blocks(self.S, weights[-1]):
            block: Any = np.ix_(members, members) if len(members) < len(start) else ...
            part = self._solve_block(
                self.S[block], weights[: len(members) - 1], start[block], interrupt
            )
            precision[block], covariance[block] = part.precision, part.covariance
            gap += part.gap
            n_iter = max(n_iter, part.n_iter)
        return Solution(precision, covariance, gap, n_iter)

    def _solve_block(
        self,
        S: DoubleArray,
        weights: DoubleArray,
        start: DoubleArray,
        interrupt: Interrupt,
    ) -> Solution:
        from fusedprox._kernels.covariance import admm, gradient, precision

        check_memory(
            8 * _MATRICES_A_BLOCK * S.size,
            f"a block of {len(S):,} linked variables",
            "raise lam until it splits, or use fewer variables",
        )
        unit = float(np.exp(np.log(S.diagonal()).mean()))
        mass = S.diagonal() / unit
        # Equal masses take the faster row operator, and nearly equal ones gain little.
        if mass.max() <= 2 * mass.min():
            mass = np.ones(len(S))
        weights = scaled_weights(weights, unit)
        problem = precision.PrecisionProblem(S / unit, weights, mass, self.tol)
        start = start * unit
        if self.solver == "auto":
            gradient.GradientSolver(problem, start).run(self.max_iter, interrupt)
        if not problem.solved and problem.n_iter < self.max_iter:
            # The gradient steps, if any, have moved `start` along.
            is_nested = self.solver != "admm"
            admm.AdmmSolver(problem, start, is_nested).run(self.max_iter, interrupt)
        theta, covariance, gap = problem.result()
        theta /= unit
        covariance *= unit
        return Solution(theta, covariance, gap, problem.n_iter)


def as_model(S: Any, h: Any, beta: Any, solver: Any, tol: Any, max_iter: Any) -> Model:
    """Check the arguments that the public functions share."""
    check_choice(solver, "solver", ("auto", "admm", "nested"))
    tol, max_iter = as_limits(tol, max_iter)
    matrix = as_covariance(S)
    return Model(matrix, degree_steps(len(matrix), h, beta), solver, tol, max_iter)


def degree_steps(p: int, h: Any, beta: Any) -> DoubleArray:
    """Return what a node pays, for each unit of lam, for its 1st to (p − 1)th edge."""
    steps = concave_weights(max(p - 1, 0), h, beta=beta)
    if len(steps) and steps[0] == 0:
        raise ValueError("h must rise, but h(1) = h(0)")
    return steps


def as_covariance(value: Any) -> DoubleArray:
    """Return an exactly symmetric copy of S, which must be a covariance matrix."""
    matrix = np.asarray(as_square(value, "S", MATRICES_HELD), np.float64)
    variances = matrix.diagonal()
    if len(matrix) == 0:
        return matrix
    i = int(variances.argmin())
    if variances[i] <= 0:
        hint = ": drop that constant variable" if variances[i] == 0 else ""
        raise ValueError(
            f"S must have a positive diagonal, but S[{i}, {i}] = {variances[i]:g}{hint}"
        )
    if variances[i] < max(1 / MAX_MAGNITUDE, variances.max() / _WIDEST_VARIANCE_RATIO):
        raise ValueError(
            f"S has variances from {variances[i]:g} to {variances.max():g}, beyond the "
            "supported range: rescale the variables"
        )
    _check_correlations(matrix, max(10 * _ROUNDING, symmetry_tolerance(value)))
    symmetric = np.add(matrix, matrix.T, order="C")
    symmetric /= 2
    return symmetric


def _correlations(S: DoubleArray) -> DoubleArray:
    deviations = np.sqrt(S.diagonal())
    units = np.outer(deviations, deviations)
    return np.divide(S, units, out=units)


@interruptible
def _check_correlations(S: DoubleArray, tolerance: float) -> None:
    """Refuse what is not positive semidefinite, and symmetric to `tolerance`."""
    from fusedprox._kernels.covariance.precision import cholesky

    correlations = _correlations(S)
    asymmetry = correlations - correlations.T
    if asymmetry.max() > tolerance:
        i, j = sorted(np.unravel_index(asymmetry.argmax(), asymmetry.shape))
        raise ValueError(
            f"S must be symmetric, but S[{i}, {j}] differs from S[{j}, {i}]"
        )
    np.fill_diagonal(correlations, 1 + _ROUNDING * np.sqrt(len(correlations)))
    if not cholesky(correlations):
        raise ValueError(
            "S must be positive semidefinite, as a covariance matrix is, but it has a "
            "negative eigenvalue"
        )


def _unpenalised_precision(S: DoubleArray) -> DoubleArray:
    eigenvalues, vectors = np.linalg.eigh(_correlations(S))
    if eigenvalues[0] <= 4 * len(S) * np.finfo(float).eps * eigenvalues[-1]:
        raise ValueError(
            "S is singular, so lam = 0 has no solution: use a positive lam"
        )
    root = vectors / np.sqrt(np.outer(S.diagonal(), eigenvalues))
    return np.ascontiguousarray(root @ root.T)


def _independent_blocks(S: DoubleArray, least_weight: float) -> list[NDArray[np.intp]]:
    """Return the sets of two or more variables that no edge can leave.

    Every row can absorb its least weight on any entry, so only larger entries link.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    links: Any = csr_array(np.abs(S) > least_weight)
    _, labels = connected_components(links, directed=False)
    sizes = np.bincount(labels)
    return [np.flatnonzero(labels == label) for label in np.flatnonzero(sizes > 1)]
