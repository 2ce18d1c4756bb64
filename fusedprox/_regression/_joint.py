"""The minimiser over coefficients and area effects together, at given penalties.

With the effects minimised out, the smooth part of the objective is piecewise quadratic
in θ, a piece for each pattern of fused regions. Plain alternation bounds its curvature
by the design's, and crawls where covariates vary mostly between areas. Proximal Newton
steps use the piece's own curvature, damped toward that bound whenever a step fails.

Along a covariate that is constant within areas, the pieces are flat, apart from those
in which another edge fuses. A weak edge's piece is so narrow that the steps jump over
it, and gain less than the objective's rounding. A search by slopes alone then finds it.
"""

from typing import NamedTuple

import numpy as np

from fusedprox._data._validation import DoubleArray
from fusedprox._kernels.regression.areas import centre_by_area
from fusedprox._regression._effects import Effects, EffectSolver
from fusedprox._regression._group_lasso import group_lasso_path, rotate_blocks
from fusedprox._regression._reduced import ReducedProblem
from fusedprox._runtime._interruptible import interruptible

_MAX_STEPS, _MAX_SEARCHES, _MAX_HALVINGS = 300, 100, 90
_LEAST_DAMPING = 1e-10
# Relative to the norm of the centred response, or to its square.
_GRADIENT_TOL = 1e-12
_OBJECTIVE_NOISE = 1e-14
GAP_TOL = 1e-9
# The rounding of θ and of the gradient, relative to the larger of that norm and θ.
_ROUNDING = 1e-15


class Point(NamedTuple):
    """Coefficients, with the effects that are best for them."""

    theta: DoubleArray
    effects: Effects
    objective: float
    #: Minus the smooth part's gradient, and what no subgradient of the penalty cancels.
    descent: DoubleArray
    excess: DoubleArray


class Solution(NamedTuple):
    """The best point that a solve found, and what is known of its error."""

    point: Point
    gap: float
    #: The θ and the effects whose residuals are the dual point that gave the gap.
    dual: tuple[DoubleArray, DoubleArray]
    solved: bool


class JointProblem:
    """The whole objective at one pair of penalties."""

    def __init__(
        self,
        problem: ReducedProblem,
        solver: EffectSolver,
        thresholds: DoubleArray,
        lam_fuse: float,
    ) -> None:
        self.problem, self.solver = problem, solver
        self.thresholds, self.lam_fuse = thresholds, lam_fuse

    def solve(self, theta: DoubleArray) -> Solution:
        """Minimise the objective, starting from `theta`."""
        problem, scale = self.problem, self.problem.scale
        # No group's gradient is much above `scale`, so a higher threshold drops it.
        point = self._at(theta * (self.thresholds < scale).repeat(problem.sizes))
        damping, at_rest = 1e-3, True
        for _ in range(_MAX_STEPS):
            if np.abs(point.excess).max(initial=0) <= _GRADIENT_TOL * scale:
                break
            trial = self._at(self._step(point, damping))
            if self._improves(trial, point):
                point, damping = trial, max(damping / 10, _LEAST_DAMPING)
            elif damping == 1:
                break
            else:
                damping = min(damping * 30, 1)
        else:
            at_rest = False

        exact = self.solver.exact()
        if exact is self.solver:
            point = self._finish(point)
        certified = JointProblem(problem, exact, self.thresholds, self.lam_fuse)
        best = certified._at(point.theta)
        gap, dual = certified._gap(best)
        gap += max(point.objective - best.objective, 0)
        if exact is self.solver:
            return Solution(point, gap, dual, gap <= GAP_TOL * scale**2)
        return Solution(point, gap, dual, at_rest and self.solver.converged)

    def _improves(self, trial: Point, point: Point) -> bool:
        gain = point.objective - trial.objective
        if abs(gain) > _OBJECTIVE_NOISE * self.problem.scale**2:
            return gain > 0
        # Near the minimiser the objective has run out of digits; the gradient has not.
        return bool(trial.excess @ trial.excess < 0.9 * (point.excess @ point.excess))

    def _finish(self, point: Point) -> Point:
        """Go on from where the damped steps stalled. The effects must be exact."""
        scale = self.problem.scale
        for _ in range(_MAX_SEARCHES):
            rounding = _ROUNDING * np.abs(point.theta).max(initial=scale)
            tol = max(_GRADIENT_TOL * scale, 10 * rounding)
            if np.abs(point.excess).max(initial=0) <= tol:
                break
            goal = self._step(point, _LEAST_DAMPING)
            if (found := self._search_line(point, goal, rounding)) is point:
                break
            point = found
        return point

    def _search_line(self, start: Point, goal: DoubleArray, rounding: float) -> Point:
        """Bisect for a point where the objective still falls, at most half as fast.

        By convexity, a point where it still falls is lower than `start`.
        """
        line = goal - start.theta
        low, theta, fall = start, goal, start.excess @ line
        for _ in range(_MAX_HALVINGS):
            if not np.abs(theta - low.theta).max() > rounding:
                break
            trial = self._at(theta)
            if not trial.excess @ line >= 0:
                goal = theta
            elif trial.excess @ line <= fall / 2:
                return trial
            else:
                low = trial
            theta = (low.theta + goal) / 2
        return low

    def _at(self, theta: DoubleArray) -> Point:
        problem = self.problem
        effects = self.solver.solve(problem.area_residuals(theta), self.lam_fuse)
        descent = problem.descent(theta, effects.values)
        objective = (
            problem.rss(theta, effects.values) / 2
            + self._group_penalty(theta)
            + self.solver.penalty(effects.values, self.lam_fuse)
        )
        # The nearest subgradient is along θ in a selected group, else along `descent`.
        norms, descent_norms = problem.group_norms(theta), problem.group_norms(descent)
        selected = norms > 0
        lengths = np.where(
            selected, self.thresholds, np.minimum(self.thresholds, descent_norms)
        )
        divisors = np.where(
            selected, norms, np.where(descent_norms > 0, descent_norms, 1)
        )
        along = np.where(selected.repeat(problem.sizes), theta, descent)
        excess = descent - along * (lengths / divisors).repeat(problem.sizes)
        return Point(theta, effects, objective, descent, excess)

    def _group_penalty(self, theta: DoubleArray) -> float:
        norms = self.problem.group_norms(theta)
        return float(self.thresholds[norms > 0] @ norms[norms > 0])

    @interruptible
    def _curvature(
        self, point: Point, damping: float
    ) -> tuple[DoubleArray, DoubleArray]:
        """Return a rotation within groups, and the damped curvature in its basis."""
        problem = self.problem
        # Each region's effect absorbs the mean of any change in its residuals.
        spread = problem.area_x.copy()
        centre_by_area(spread, point.effects.labels, problem.totals, len(spread))
        curvature = problem.within_x.T @ problem.within_x + spread.T @ spread
        curvature = (1 - damping) * curvature + damping * problem.gram
        rotation = rotate_blocks(curvature, problem.starts)
        if problem.sizes.max() > 1:
            curvature = rotation.T @ curvature @ rotation
        return rotation, curvature

    def _step(self, point: Point, damping: float) -> DoubleArray:
        problem = self.problem
        rotation, curvature = self._curvature(point, damping)
        theta = point.theta @ rotation
        linear = point.descent @ rotation + curvature @ theta
        tol = _GRADIENT_TOL / 100 * problem.scale
        (theta,) = group_lasso_path(
            curvature, linear, problem.starts, self.thresholds, np.ones(1), theta, tol
        )
        return rotation @ theta

    def _gap(self, point: Point) -> tuple[float, tuple[DoubleArray, DoubleArray]]:
        """Return the gap and the `dual` of the point last made, with exact effects.

        Its residuals satisfy the effects' dual constraints. There are two ways to make
        them satisfy the groups' as well, and the smaller gap counts.
        """
        problem, effects = self.problem, point.effects.values
        descent_norms = problem.group_norms(point.descent)
        over = descent_norms > self.thresholds
        # Shrink them toward least squares. This fails as the thresholds go to zero.
        shrink = (self.thresholds[over] / descent_norms[over]).min(initial=1)
        gap = (
            (1 - shrink) ** 2 * (problem.rss(point.theta, effects) - problem.floor) / 2
            + (1 - shrink) * self.solver.penalty(effects, self.lam_fuse)
            + self._group_penalty(point.theta)
            - shrink * (point.theta @ point.descent)
        )
        free = problem.within_inverse @ problem.within_y
        dual = (
            point.theta + (1 - shrink) * (free - point.theta),
            effects + (1 - shrink) * (problem.area_residuals(free) - effects),
        )
        # Or change them within areas, which can cancel all but a confounded excess.
        confounded = np.abs(point.excess @ problem.confounded).max(initial=0)
        if confounded <= 100 * _GRADIENT_TOL * problem.scale:
            change = point.excess @ problem.within_inverse
            if change @ change / 2 < gap:
                gap, step = change @ change / 2, problem.within_inverse @ change
                dual = point.theta + step, effects - problem.area_x @ step
        return max(gap, 0) + self.solver.last_gap(), dual
