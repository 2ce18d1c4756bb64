"""A linear model with any loss and penalty, in the form that the kernels solve.

The functions here trust their input. X is a float64 array or a SciPy sparse matrix.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._moments import triangular_factor
from fusedprox._data._validation import DoubleArray, check_memory
from fusedprox._graph._graph import Graph
from fusedprox._regression._losses import Loss
from fusedprox._regression._path import LinearFit
from fusedprox._runtime._interruptible import interruptible

_EPSILON = float(np.finfo(np.float64).eps)


class Data(NamedTuple):
    X: Any
    y: DoubleArray
    sample_weight: DoubleArray  # with a positive sum
    graph: Graph | None  # of the fused lasso; None for the plain chain
    fit_intercept: bool
    loss: Loss = Loss()

    def rows(self, chosen: Any) -> "Data":
        """Return the data of some rows."""
        X, y, weights = self.X[chosen], self.y[chosen], self.sample_weight[chosen]
        return self._replace(X=X, y=y, sample_weight=weights)

    def shares(self) -> DoubleArray:
        """Return the weights, scaled to a sum of 1."""
        return self.sample_weight / self.sample_weight.sum()

    def observed(self) -> "Data":
        """Return the data without the rows that have no weight."""
        has_weight = self.shares() > 0
        return self if has_weight.all() else self.rows(has_weight)


class LinearProblem:
    """The data, weighted and in units near 1, with the free directions set apart.

    The intercept is free, and so is a common level of the features in each of the
    `components`, if those are given. Projecting them out makes every residual a
    multiple of a dual-feasible point, and removes what is often the direction of
    highest curvature.

    `make_penalty` takes the unit by which strengths are divided, and returns a kernel.
    `n_solves` is roughly how often `solve` will be called.
    """

    def __init__(
        self,
        data: Data,
        make_penalty: Callable[[float], Any],
        n_solves: int,
        *,
        components: NDArray[Any] | None = None,
        start: DoubleArray | None = None,
        start_intercept: float | None = None,
    ) -> None:
        self.is_squared, self.components = data.loss.name == "squared", components
        self.data = data if self.is_squared else data.observed()
        self.shares = self.data.shares()
        self.roots = np.sqrt(self.shares)
        X = self._standardise(self.data)
        n, p = X.shape
        self.constant = self.roots[:, None][:, : int(data.fit_intercept)]
        self.levels = np.empty((n, 0))
        if components is not None:
            # A dense X has been centred already.
            basis = self.constant[:, :0] if isinstance(X, np.ndarray) else self.constant
            self.levels = self._find_levels(X, basis, components)

        #: The best intercept at β = 0.
        self.y_origin = 0.0
        if data.fit_intercept:
            self.y_origin = data.loss.best_constant(self.data.y, self.shares)
        self.solver: Any
        if self.is_squared:
            self._set_up_least_squares(X, make_penalty, n_solves)
        else:
            start = self._set_up_newton(X, make_penalty, start, start_intercept)
        self.beta = np.zeros(p) if start is None else start * self.x_unit / self.y_unit

    @property
    def penalty_unit(self) -> float:
        return self.x_unit * self.y_unit

    def _set_up_least_squares(self, X: Any, make_penalty: Any, n_solves: int) -> None:
        from fusedprox._kernels.glm.design import Design
        from fusedprox._kernels.glm.least_squares import LeastSquares

        y = (self.data.y - self.y_origin) * self.roots
        self.y_unit = _unit(y)
        y /= self.y_unit
        self.null_loss = float(y @ y) / 2
        self.level_targets = self.levels.T @ y
        y -= self.levels @ self.level_targets
        n, p = X.shape
        if not isinstance(X, np.ndarray):
            basis = np.hstack([self.constant, self.levels])
        else:
            basis = self.levels[:, :0]
            if n > 4 * p and p < 20 * n_solves:
                factor = triangular_factor(X, y)
                X, y = factor[:, :p], factor[:, p].copy()
        self.penalty = make_penalty(self.penalty_unit)
        self.solver = LeastSquares(Design(X, basis), self.penalty, y)

    def _set_up_newton(
        self, X: Any, make_penalty: Any, start: Any, intercept: float | None
    ) -> DoubleArray | None:
        """Make the solver. Return `start`, or None if it fits worse than β = 0."""
        from fusedprox._kernels.glm.design import Design
        from fusedprox._kernels.glm.proximal_newton import ProximalNewton

        data, y = self.data, self.data.y
        predictor, self.y_unit = np.full(len(y), self.y_origin), 1.0
        if data.loss.is_on_log_scale:
            origin = 0.0
        else:
            origin, self.y_unit = self.y_origin, _unit(y - self.y_origin)
            y, predictor = (y - origin) / self.y_unit, np.zeros(len(y))
        loss = data.loss.kernel(self.y_unit)
        self.null_loss = float(self.shares @ loss.values(y, predictor))
        if data.fit_intercept and y.min() == y.max():
            self.null_loss = 0.0
        if start is not None:
            if intercept is None:
                intercept = self.y_origin - self.x_means @ start
            warm = (data.X @ start + intercept - origin) / self.y_unit
            if self.shares @ loss.values(y, warm) < self.null_loss:
                predictor = warm
            else:
                start = None
        self.y_origin, self.penalty = origin, make_penalty(self.penalty_unit)
        design = Design(X, np.hstack([self.constant, self.levels]))
        self.solver = ProximalNewton(
            design, self.penalty, loss, y, self.roots, predictor
        )
        return start

    @interruptible
    def _standardise(self, data: Data) -> Any:
        """Return a weighted copy of X, centred if it is dense."""
        X = data.X
        if not data.fit_intercept:
            self.x_means = np.zeros(X.shape[1])
        elif isinstance(X, np.ndarray):
            # Not by NumPy's BLAS, whose threads would then spin beside the solver's.
            self.x_means = np.einsum("i,ij", self.shares, X)
        else:
            self.x_means = X.T @ self.shares
        if isinstance(X, np.ndarray):
            X = np.subtract(X, self.x_means, order="F")
            X *= self.roots[:, None]
            self.x_unit = _unit(X)
            X *= 1 / self.x_unit
            return X
        X = X.tocsc(copy=True)
        X.sum_duplicates()
        X.data *= self.roots[X.indices]
        self.x_unit = _unit(X.data)
        X.data /= self.x_unit
        return X

    @interruptible
    def _find_levels(self, X: Any, basis: DoubleArray, labels: Any) -> DoubleArray:
        """Return an orthonormal basis of what the components' levels add to `basis`.

        It is projected out of a dense X in place.
        """
        from scipy.sparse import csr_array

        n, p = X.shape
        count = int(labels.max()) + 1
        check_memory(
            32 * (n + p) * min(n, count) + 8 * n * count,
            f"fitting {count:,} unpenalised groups of features",
            "use l1 > 0, or connect the graph",
        )
        members = csr_array((np.ones(p), labels, np.arange(p + 1)), shape=(p, count))
        if isinstance(X, np.ndarray):
            sums, squares = X @ members, np.einsum("ij,ij->j", X, X)
        else:
            sums, squares = (X @ members).toarray(), np.ravel(X.power(2).sum(0))
        sums -= basis @ (basis.T @ sums)
        # Features may sum to a constant, as shares do. What is left of such a sum is
        # rounding, in proportion to the features' sizes before they were centred.
        sizes = np.bincount(labels, np.sqrt(squares) + abs(self.x_means) / self.x_unit)
        sizes[sizes == 0] = 1
        left, spectrum, right = np.linalg.svd(sums / sizes, full_matrices=False)
        real = spectrum > 8 * _EPSILON * math.sqrt(max(n, p))
        levels = left[:, real]
        self.level_solver = right[real].T / spectrum[real] / sizes[:, None]
        self.level_overlaps = (X.T @ levels).T
        if isinstance(X, np.ndarray):
            X -= (self.level_overlaps.T @ levels.T).T
            # The sums are now rounding, but of the X that was. Where little else is
            # left, the solver would fit that by moving a level without bound.
            X -= ((X @ members) / np.bincount(labels)).T[labels].T
        return levels

    def solve(self, alpha: float, tol: float, max_iter: int) -> LinearFit:
        """Solve at `alpha`, starting from the last solution."""
        is_all_free = self.components is not None and (
            self.components.max() + 1 == len(self.beta)
        )
        if is_all_free or self.null_loss == 0:
            self.beta[:] = 0
            if self.is_squared or self.null_loss == 0:
                return *self._solution(), 0.0, 1, True
        enough = tol * self.null_loss
        self.penalty.alpha = float(alpha) / self.penalty_unit
        gap, n_iter = self.solver.solve(self.beta, enough, max_iter)
        return *self._solution(), gap * self.y_unit**2, n_iter, gap <= enough

    def _solution(self) -> tuple[DoubleArray, float]:
        """Return the coefficients and the intercept, in the units of the data."""
        beta, mean = self.beta, 0.0
        if not self.is_squared:
            # The free part is what least squares would fit to the predictor itself.
            predictor = np.asarray(self.solver.predictor)
            mean = self.shares @ predictor if self.data.fit_intercept else 0.0
            self.level_targets = self.levels.T @ (self.roots * (predictor - mean))
        if self.components is not None:
            unexplained = self.level_targets - self.level_overlaps @ beta
            beta = beta + (self.level_solver @ unexplained)[self.components]
        coef = beta * (self.y_unit / self.x_unit)
        return coef, float(self.y_origin + self.y_unit * mean - self.x_means @ coef)

    def dual_point(self) -> DoubleArray:
        """Return the weighted residuals, a multiple of which gave the last gap.

        This needs data whose rows all have weight, and no `components`.
        """
        if not self.is_squared:
            return -self.y_unit * self.shares * np.asarray(self.solver.slopes)
        coef = np.asarray(self.solver.certified) * (self.y_unit / self.x_unit)
        residuals = (self.data.y - self.y_origin) - self.data.X @ coef
        if self.data.fit_intercept:
            residuals -= self.shares @ residuals
        return self.shares * residuals


def _unit(array: DoubleArray) -> float:
    """Return a power of two near the largest magnitude."""
    largest = max(array.max(initial=0), -array.min(initial=0))
    return math.ldexp(1.0, max(math.frexp(largest)[1], -500))
