"""Chooses the two penalties in turn, by an information criterion.

This is the alternation of Ohishi et al., with two changes. Each round ends with a joint
solve at its pair of penalties: the fixed points are the same, but alternation alone
crawls to them where covariates vary between areas. And the grids of all the rounds lie
on one lattice, so that a choice can repeat exactly.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._validation import DoubleArray
from fusedprox._regression._effects import Effects, EffectSolver
from fusedprox._regression._group_lasso import group_lasso_path, scale_weights
from fusedprox._regression._joint import JointProblem
from fusedprox._regression._reduced import ReducedProblem

CRITERIA = ("egcv", "gcv", "aic", "bic")
MAX_ROUNDS = 50
SCORE_DTYPE = np.dtype(
    [("round", "i8"), ("penalty", "U5"), ("lam", "f8"), ("df", "i8"), ("score", "f8")]
)

_GRID_SIZE, _GRID_RATIO = 100, 0.75
# A change of the criterion that amounts to less than this share of the residual sum of
# squares is no reason to look beyond a grid.
_NEGLIGIBLE = 1e-4
# A grid starts clear of lam_max, where the joint solve could tip the fit over the knot.
_HEADROOM = 1.1
# The paper's bound on max(Δ²)/max(θ²) between two rounds.
_SETTLED = 1e-4
# The tolerance on the gradient along a path, relative to the response's norm.
_PATH_TOL = 1e-9
_BATCH_ENTRIES = 2**16


def score(criterion: str, rss: Any, df: Any, n: int) -> Any:
    """Return the criterion of fits to n rows: infinite unless df < n."""
    log_n = math.log(n)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if criterion in ("egcv", "gcv"):
            value = rss / n / np.power(1 - df / n, log_n if criterion == "egcv" else 2)
        else:
            value = n * np.log(rss / n) + df * (2 if criterion == "aic" else log_n)
    return np.where(df < n, value, np.inf)


class Fit(NamedTuple):
    """The joint solution at one pair of penalties."""

    lam_group: float
    lam_fuse: float
    theta: DoubleArray
    effects: Effects
    rss: float
    df: int
    score: float
    gap: float
    dual: tuple[DoubleArray, DoubleArray]
    solved: bool
    #: The problem in whose coordinates `theta`, `effects` and `dual` are.
    problem: ReducedProblem
    #: If that is the expansion of a deviance, the β and μ at which it was made.
    origin: Any = None


class Tuner:
    """Fits and tunes one problem, and records every score that it computes."""

    def __init__(
        self,
        problem: ReducedProblem,
        solver: EffectSolver,
        group_weights: DoubleArray,
        criterion: str,
    ) -> None:
        self.problem, self.solver = problem, solver
        self.group_weights, self.criterion = group_weights, criterion
        #: Where each round ended.
        self.history: list[Fit] = []
        self._most_df = math.inf
        self._first_lam_max: dict[str, float] = {}
        self._lengthened: set[str] = set()
        self._scores = [np.empty(0, SCORE_DTYPE)]

    def scores(self) -> NDArray[np.void]:
        """Return a record for each lam tried."""
        return np.concatenate(self._scores)

    def negligible(self, value: float) -> float:
        """Return the largest change of a score that is no reason to widen a grid."""
        is_logarithmic = self.criterion in ("aic", "bic")
        return _NEGLIGIBLE * (self.problem.n_rows if is_logarithmic else value)

    def fit(self, lam_group: float, lam_fuse: float, start: DoubleArray) -> Fit:
        """Solve for coefficients and effects together."""
        problem = self.problem
        thresholds = scale_weights(lam_group, self.group_weights)
        joint = JointProblem(problem, self.solver, thresholds, lam_fuse)
        (theta, effects, *_), gap, dual, solved = joint.solve(start)
        rss = problem.rss(theta, effects.values)
        df = int(problem.n_coefficients(theta)) + effects.n_regions
        value = float(self._score(rss, df))
        return Fit(
            lam_group,
            lam_fuse,
            theta,
            effects,
            rss,
            df,
            value,
            gap,
            dual,
            solved,
            problem,
        )

    def run(
        self,
        theta: DoubleArray,
        group_grid: DoubleArray | None,
        fuse_grid: DoubleArray | None,
        rounds: Iterable[int],
    ) -> tuple[Fit, bool]:
        """Alternate from least squares. Return the fit, and whether it settled.

        A grid of None is made afresh in each round. The rounds settle on one fit, or on
        a cycle, whose best member is the fit. Otherwise it is that of the best round.
        """
        problem, history = self.problem, self.history
        effects = self.solver.solve(problem.area_residuals(theta), 0.0)
        if problem.saturated:
            # The residuals can vanish, and any criterion would choose that.
            df = min(problem.n_coefficients(theta) + effects.n_regions, problem.n_rows)
            self._most_df = max(df / 2, math.sqrt(problem.n_rows))
        for _ in rounds:
            lam_group, theta = self._tune_groups(effects, group_grid)
            fit = self.fit(lam_group, self._tune_effects(theta, fuse_grid), theta)
            effects = fit.effects
            settled = self._has_settled(fit)
            pairs = [earlier[:2] for earlier in history]
            history.append(fit)
            if settled:
                return fit, True
            if fit[:2] in pairs:
                return self._best(history[pairs.index(fit[:2]) + 1 :]), True
        return self._best(history), False

    def _best(self, fits: list[Fit]) -> Fit:
        return min(fits, key=lambda fit: (fit.df > self._most_df, fit.score))

    def _score(self, rss: Any, df: Any) -> Any:
        return score(self.criterion, rss, df, self.problem.n_rows)

    def _has_settled(self, new: Fit) -> bool:
        if not len(new.theta) or not self.history:
            return not len(new.theta)
        # By groups' norms and centred effects, so that neither the coding of a factor
        # nor the origin of y matters.
        problem, old = self.problem, self.history[-1]
        noise = _PATH_TOL * problem.scale

        def near(change: DoubleArray, size: DoubleArray) -> bool:
            return bool(change.max() <= math.sqrt(_SETTLED) * size.max() + noise)

        before, after = old.effects.values, new.effects.values
        centred = before - np.average(before, weights=problem.totals)
        unit = math.sqrt(problem.totals.sum()) * problem.observed
        return new[:2] == old[:2] or (
            near(*map(problem.group_norms, (new.theta - old.theta, old.theta)))
            and near(unit * np.abs(after - before), unit * np.abs(centred))
        )

    def _tune_groups(
        self, effects: Effects, grid: DoubleArray | None
    ) -> tuple[float, DoubleArray]:
        problem, weights = self.problem, self.group_weights
        zero = np.zeros(len(problem.gram))
        linear = problem.descent(zero, effects.values)
        is_automatic = grid is None
        if grid is None:
            grid = self._grid("group", (problem.group_norms(linear) / weights).max())
        tol = _PATH_TOL * problem.scale
        path = group_lasso_path(
            problem.gram, linear, problem.starts, weights, grid, zero, tol
        )
        # In batches, since each lam takes a vector as long as the areas.
        batch = max(_BATCH_ENTRIES // len(effects.values), 1)
        batches = np.split(path, range(batch, len(path), batch))
        rss = np.concatenate([problem.rss(rows, effects.values) for rows in batches])
        df = problem.n_coefficients(path) + effects.n_regions
        scores = self._record("group", grid, rss, df)
        if is_automatic:
            # Each gain is the fall in the sum of squares if one entry of θ is freed.
            descent = problem.descent(path[-1], effects.values)
            gains = descent**2 / problem.gram.diagonal()
            if self._lengthen("group", max(rss[-1] - gains.max(), problem.floor)):
                return self._tune_groups(effects, None)
        # Where the effects alone use up the rows, leave the coefficients nearly free.
        best = scores.argmin() if scores.min() < np.inf else -1
        return float(grid[best]), path[best]

    def _tune_effects(self, theta: DoubleArray, grid: DoubleArray | None) -> float:
        problem = self.problem
        residuals = problem.area_residuals(theta)
        is_automatic = grid is None
        if grid is None:
            grid = self._grid("fuse", self.solver.lam_max(residuals))
        between, n_regions = self.solver.path(residuals, grid)
        within = problem.within_rss(theta)
        df = problem.n_coefficients(theta) + n_regions
        scores = self._record("fuse", grid, within + between, df)
        if is_automatic and self._lengthen("fuse", within):
            return self._tune_effects(theta, None)
        return float(grid[scores.argmin()])

    def _lengthen(self, penalty: str, rss_beyond: float) -> bool:
        """Discard the last records if their grid must be doubled, and tell if so.

        That is done once, if a smaller lam could win by reaching `rss_beyond`. Adaptive
        weights square the ratios of the pilot's estimates, so one huge step or
        coefficient can put all the others beyond the grid.
        """
        scores, df = self._scores[-1]["score"], self._scores[-1]["df"]
        if penalty in self._lengthened or scores[-1] == np.inf:
            return False
        least = scores.min()
        if self._score(rss_beyond, df[-1]) >= least - self.negligible(abs(least)):
            return False
        self._lengthened.add(penalty)
        self._scores.pop()
        return True

    def _grid(self, penalty: str, lam_max: float) -> DoubleArray:
        if lam_max == 0:
            return np.zeros(1)
        # Edges of almost no weight can put the true one beyond the range of a double.
        lam_max = min(lam_max, 1e300)
        anchor = self._first_lam_max.setdefault(penalty, lam_max)
        first = math.floor(math.log(_HEADROOM * lam_max / anchor, _GRID_RATIO))
        size = 2 * _GRID_SIZE if penalty in self._lengthened else _GRID_SIZE
        return np.array([anchor * _GRID_RATIO**k for k in range(first, first + size)])

    def _record(
        self, penalty: str, grid: DoubleArray, rss: DoubleArray, df: NDArray[np.intp]
    ) -> DoubleArray:
        records = np.empty(len(grid), SCORE_DTYPE)
        records["round"], records["penalty"] = len(self.history) + 1, penalty
        records["lam"], records["df"] = grid, df
        records["score"] = self._score(rss, df)
        records["score"][df > self._most_df] = np.inf
        self._scores.append(records)
        return records["score"]
