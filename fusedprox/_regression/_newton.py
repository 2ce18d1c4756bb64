"""Area regression for the families other than the Gaussian, by proximal Newton steps.

One pass over the rows turns the deviance near the present fit into a weighted Gaussian
problem. A step solves that, and searches along the line to its solution. A round of
tuning scores its grids on the same problem, which is exact at the present fit and good
near it, and then takes steps until it has the true minimiser at the pair that it chose.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._moments import Summary
from fusedprox._data._validation import DoubleArray
from fusedprox._graph._components import without_idle_edges
from fusedprox._graph._graph import Graph
from fusedprox._regression._dispersion import (
    event_weight,
    from_neighbours,
    from_residuals,
)
from fusedprox._regression._effects import SOLVERS, AreaGraph, EffectSolver
from fusedprox._regression._families import Expansion, Parameters, RowSource
from fusedprox._regression._joint import GAP_TOL
from fusedprox._regression._reduced import ReducedProblem
from fusedprox._regression._settings import Settings
from fusedprox._regression._tuning import Fit, Tuner

_MAX_STEPS, _MAX_FINAL_STEPS, _MAX_HALVINGS = 100, 10, 20
# Steps end when they promise less than this share of the null deviance.
_TOL, _PILOT_TOL = 1e-10, 1e-5
# No step moves an area's mean predictor further than this, unless the area has less
# than the second share of the largest weight, as when its classes are separated.
_LONGEST_STEP, _WEIGHTLESS = 4.0, 1e-8
# The pilot's fusion is worth this many events an area, so that an area without any
# still has a finite effect.
_PILOT_EVENTS = 0.5
# Where y counts no events, that fusion and the least dispersion are these shares of a
# row's mean curvature.
_PILOT_SHARE, _LEAST_SHARE = 1e-6, 1e-12
# Pilot estimates below this, on the predictor's scale, count as that much.
_SMALLEST_PILOT = 1e-8


class NewtonTuner(Tuner):
    """A `Tuner` whose problem is the expansion of the deviance at the present fit.

    `summary` is that of `source`. A nearly unpenalised pilot fit gives the adaptive
    weights and the dispersion, where they are needed, and the tuning begins there.
    """

    _expansion: Expansion

    def __init__(
        self,
        source: RowSource,
        summary: Summary,
        graph: Graph,
        columns: Sequence[NDArray[np.intp]],
        settings: Settings,
    ) -> None:
        self._source, self._graph, self._columns = source, graph, columns
        self._total_weight = total = summary.totals.sum()
        p = len(summary.within) - source.n_responses
        means = summary.totals @ summary.means / total
        centred = (summary.means - means)[:, :p] * np.sqrt(summary.totals)[:, None]
        self._covariance = (summary.within[:p, :p] + centred.T @ centred) / total
        self._weights_of_groups = np.ones(len(columns))
        self._weights_of_edges = without_idle_edges(graph).weights
        self._solver_class, self._kappa, self._scale = EffectSolver, 0.0, 1.0

        constant = _best_constant(source.family, *means[p : p + 2])
        null = np.zeros(p), np.full(graph.n_nodes, constant)
        self._move_to(null, source.expand(null, 0.0))
        self.null_deviance = self._expansion.deviance
        super().__init__(
            self.problem, self.solver, self.group_weights, settings.criterion
        )

        mean_weight = total / summary.n_rows
        event = event_weight(source.family, mean_weight, means[p + 2 :])
        pilot, dispersion = None, settings.dispersion
        if settings.adaptive or dispersion is None:
            pilot, estimate, curvature = self._fit_pilot(event, summary.totals)
            if source.family == "negative_binomial":
                # The pilot is a Poisson fit, whose curvature is weight times mean.
                excess = max(estimate / (event or mean_weight) - 1, 0)
                estimate = excess * mean_weight / curvature
            dispersion = estimate if dispersion is None else dispersion
        self.dispersion = self._scale = dispersion
        if source.family == "negative_binomial":
            self._kappa, self._scale = dispersion, event or mean_weight
            self.null_deviance = source.expand(null, dispersion).deviance
            self._expansion = source.expand(self._present, dispersion)
        if pilot and settings.adaptive:
            self._adapt_weights(pilot)
        self._solver_class = SOLVERS[settings.solver]
        self._move_to(self._present, self._expansion)

    def present_theta(self) -> DoubleArray:
        """Return the present coefficients, in the coordinates of `problem`."""
        return self.problem.coordinates(self._present[0])

    def fit(
        self, lam_group: float, lam_fuse: float, start: DoubleArray, tol: float = _TOL
    ) -> Fit:
        """Solve for coefficients and effects together.

        The fit's `rss` is the deviance, and its `gap` is that of the last expansion.
        """
        lams = lam_group, lam_fuse
        for _ in range(_MAX_STEPS):
            fit = super().fit(*lams, start)
            goal, deviance = _parameters(fit), self._deviance(fit.rss)
            fit = fit._replace(rss=max(deviance, 0), origin=self._present)
            now = self._objective(self._present, self._expansion.deviance, lams)
            if now - self._objective(goal, deviance, lams) <= self._enough(fit, tol):
                return fit
            if not self._search_line(goal, now, lams):
                break
            start = self.problem.coordinates(goal[0])
        return fit._replace(solved=False)

    def certify(self, fit: Fit) -> tuple[Fit, int]:
        """Return `fit` with its true duality gap, and how many rows' means diverge."""
        lams, is_exact = (
            (fit.lam_group, fit.lam_fuse),
            self._solver_class is EffectSolver,
        )
        for steps_left in range(_MAX_FINAL_STEPS, -1, -1):
            solution, dual = _parameters(fit), fit.problem.in_user_units(*fit.dual)
            found = self._source.certify(fit.origin, solution, dual, self._kappa)
            # Zero is a feasible dual point too, and its gap is the objective.
            objective = self._objective(solution, found.deviance, lams)
            gap = min(objective, max(fit.gap + found.extra_gap, 0.0))
            solved = gap <= self._enough(fit, GAP_TOL) if is_exact else fit.solved
            if solved or not (fit.solved and gap < math.inf and steps_left):
                break
            # Where the curvatures were damped, the gap lags behind the objective.
            self._move_to(solution, self._source.expand(solution, self._kappa))
            fit = self.fit(*lams, self.present_theta())
        # A step that gains next to nothing is long only where there is no minimum.
        n_diverging = found.n_far if solved and found.excess_of_far > 0 else 0
        return fit._replace(rss=found.deviance, gap=gap, solved=solved), n_diverging

    def _enough(self, fit: Fit, tol: float) -> float:
        rounding = 1e-12 * fit.problem.scale**2 + 1e-24 * fit.problem.totals.sum()
        return tol * self.null_deviance + rounding

    def _search_line(self, goal: Parameters, objective: float, lams: Any) -> bool:
        """Move toward `goal` as far as lowers the objective, if at all."""
        coef, effects = goal
        back_coef, back_effects = self._present[0] - coef, self._present[1] - effects
        moves = back_effects + self._expansion.summary.means[:, :-1] @ back_coef
        totals = self.problem.totals
        longest = abs(moves[totals > _WEIGHTLESS * totals.max()]).max()
        # Short of the goal, an infinite penalty would stay infinite.
        length = 1 / max(longest / _LONGEST_STEP, 1) if objective < math.inf else 1.0
        for _ in range(_MAX_HALVINGS):
            trial = (
                coef + (1 - length) * back_coef,
                effects + (1 - length) * back_effects,
            )
            expansion = self._source.expand(trial, self._kappa)
            if self._objective(trial, expansion.deviance, lams) < objective:
                self._move_to(trial, expansion)
                return True
            length /= 2
        return False

    def _move_to(self, parameters: Parameters, at: Expansion) -> None:
        if at.deviance == math.inf:
            raise ValueError(
                "the deviance overflows: rescale y, exposure or the weights"
            )
        self._present, self._expansion = parameters, at
        self.problem = ReducedProblem(at.summary, self._columns, self._covariance)
        self._areas = AreaGraph(self._graph, at.summary.totals)
        self.solver = self._solver_class(self._areas, self._weights_of_edges)
        unit = math.sqrt(self._total_weight / at.summary.totals.sum())
        self.group_weights = unit * self._weights_of_groups[self.problem.groups]

    def _group_norms(self, coef: DoubleArray) -> DoubleArray:
        """Return ‖X̃_g β_g‖ for each of the caller's groups."""
        squares = [
            coef[g] @ self._covariance[g[:, None], g] @ coef[g] for g in self._columns
        ]
        return np.sqrt(self._total_weight * np.maximum(squares, 0))

    def _objective(self, at: Parameters, deviance: float, lams: Any) -> float:
        size = float(self._weights_of_groups @ self._group_norms(at[0]))
        group_penalty = lams[0] * size if size else 0
        return deviance / 2 + group_penalty + self.solver.penalty(at[1], lams[1])

    def _deviance(self, rss: Any) -> Any:
        return self._expansion.deviance + (rss - self._expansion.rss)

    def _score(self, rss: Any, df: Any) -> Any:
        n = self.problem.n_rows
        cost = 2 if self.criterion in ("aic", "gcv") else math.log(n)
        return np.where(df < n, self._deviance(rss) / self._scale + cost * df, np.inf)

    def _has_settled(self, new: Fit) -> bool:
        # A pair that repeats at once is a cycle of one round.
        return False

    def _fit_pilot(
        self, event: float, area_weights: DoubleArray
    ) -> tuple[Fit, float, float]:
        """Return the pilot fit, the dispersion, and a row's typical curvature."""
        problem, estimate = self.problem, None
        unit = problem.totals.sum() / problem.n_rows
        n_free = len(problem.gram) + np.count_nonzero(problem.observed)
        if n_free > 0.75 * problem.n_rows:
            # The pilot will leave too few residuals, so use a fit without regions.
            plain = self.fit(0.0, math.inf, self.present_theta(), _PILOT_TOL)
            expected = area_weights if self._source.family == "gamma" else None
            estimate = from_neighbours(plain, self._areas, expected)
            estimate = estimate or from_residuals(plain, self._expansion.pearson)
        degree = 2 * self._weights_of_edges.sum() / self._graph.n_nodes
        lam = _PILOT_EVENTS * (event or _PILOT_SHARE * unit) / degree if degree else 0.0
        pilot = self.fit(0.0, lam, self.present_theta(), _PILOT_TOL)
        dispersion, curvature = estimate or from_residuals(
            pilot, self._expansion.pearson
        )
        return pilot, max(dispersion, event or _LEAST_SHARE * unit), curvature

    def _adapt_weights(self, pilot: Fit) -> None:
        coef, effects = _parameters(pilot)
        smallest = _SMALLEST_PILOT * math.sqrt(self._total_weight)
        self._weights_of_groups = 1 / np.maximum(self._group_norms(coef), smallest)
        steps = abs(self._areas.steps(self._areas.interpolate(effects)))
        self._weights_of_edges = self._weights_of_edges / np.maximum(
            steps, _SMALLEST_PILOT
        )


def _parameters(fit: Fit) -> Parameters:
    return fit.problem.in_user_units(fit.theta, fit.effects.values)


def _best_constant(family: str, mean_y: float, mean_exposure: float) -> float:
    rest = mean_exposure - mean_y if family == "binomial" else mean_exposure
    if mean_y <= 0 or rest <= 0:
        what = "no events" if mean_y <= 0 else "only successes"
        raise ValueError(f"y has {what}, so the effects would be infinite")
    return math.log(mean_y) - math.log(rest)
