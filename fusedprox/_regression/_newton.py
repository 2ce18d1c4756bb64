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
from fusedprox._graph._graph import Graph
from fusedprox._regression._effects import SOLVERS, AreaGraph, EffectSolver
from fusedprox._regression._families import Expansion, RowSource
from fusedprox._regression._reduced import ReducedProblem
from fusedprox._regression._tuning import Fit, Tuner

_MAX_STEPS, _MAX_HALVINGS = 100, 20
# Steps end when they promise less than this share of the null deviance.
_TOL, _PILOT_TOL = 1e-10, 1e-5
# No step moves an area's mean predictor further than this.
_LONGEST_STEP = 4.0
# The pilot's fusion is worth this many events an area, so that an area without any
# still has a finite effect.
_PILOT_EVENTS = 0.5
# Pilot estimates below this, on the predictor's scale, count as that much.
_SMALLEST_PILOT = 1e-8


class NewtonTuner(Tuner):
    """A `Tuner` whose problem is the expansion of the deviance at the present fit.

    `summary` has the moments of [X, y, exposure]. The tuner begins at a nearly
    unpenalised pilot fit, which gives the adaptive weights and the dispersion.
    """

    _expansion: Expansion

    def __init__(
        self,
        source: RowSource,
        summary: Summary,
        graph: Graph,
        columns: Sequence[NDArray[np.intp]],
        settings: Any,
    ) -> None:
        self._source, self._graph, self._columns = source, graph, columns
        self._area_weights = summary.totals
        self._total_weight = total = summary.totals.sum()
        means = summary.totals @ summary.means / total
        centred = (summary.means - means)[:, :-2] * np.sqrt(summary.totals)[:, None]
        self._covariance = (summary.within[:-2, :-2] + centred.T @ centred) / total
        self._weights_of_groups = np.ones(len(columns))
        self._weights_of_edges = graph.weights[graph.weights > 0]
        self._solver_class, self._kappa, self._scale = EffectSolver, 0.0, 1.0

        constant = _best_constant(source.family, *means[-2:])
        null = np.zeros(len(means) - 2), np.full(graph.n_nodes, constant)
        self._move_to(*null, source.expand(*null, 0.0))
        self.null_deviance = self._expansion.deviance
        super().__init__(
            self.problem, self.solver, self.group_weights, settings.criterion
        )

        mean_weight = total / summary.n_rows
        ratio, typical_mean = self._fit_pilot(mean_weight)
        self._scale = mean_weight * max(ratio, 1e-12 if source.family == "gamma" else 1)
        if source.family != "negative_binomial":
            self.dispersion = self._scale = settings.dispersion or self._scale
        else:
            self._kappa, self._scale = settings.dispersion, mean_weight
            if self._kappa is None:
                self._kappa = max(ratio - 1, 0) / typical_mean
            self.dispersion = self._kappa
        if self._kappa:
            self.null_deviance = source.expand(*null, self._kappa).deviance
            self._expansion = source.expand(self._coef, self._effects, self._kappa)
        if settings.adaptive:
            self._adapt_weights()
        self._solver_class = SOLVERS[settings.solver]
        self._move_to(self._coef, self._effects, self._expansion)

    def present_theta(self) -> DoubleArray:
        """Return the present coefficients, in the coordinates of `problem`."""
        return self.problem.coordinates(self._coef)

    def fit(
        self, lam_group: float, lam_fuse: float, start: DoubleArray, tol: float = _TOL
    ) -> Fit:
        """Solve for coefficients and effects together. `rss` is then the deviance."""
        lams = lam_group, lam_fuse
        for _ in range(_MAX_STEPS):
            problem, fit = self.problem, super().fit(*lams, start)
            coef, effects = problem.in_user_units(fit.theta, fit.effects.values)
            deviance = self._deviance(fit.rss)
            now = self._objective(
                self._coef, self._effects, self._expansion.deviance, lams
            )
            promised = max(now - self._objective(coef, effects, deviance, lams), 0)
            fit = fit._replace(rss=max(deviance, 0), gap=fit.gap + promised)
            rounding = 1e-12 * problem.scale**2 + 1e-24 * problem.totals.sum()
            if promised <= tol * self.null_deviance + rounding:
                return fit
            if not self._search_line(coef, effects, now, lams):
                break
            start = self.problem.coordinates(coef)
        return fit._replace(solved=False)

    def _search_line(
        self, coef: DoubleArray, effects: DoubleArray, objective: float, lams: Any
    ) -> bool:
        """Move toward the given point as far as lowers the objective, if at all."""
        back_coef, back_effects = self._coef - coef, self._effects - effects
        moves = back_effects + self._expansion.summary.means[:, :-1] @ back_coef
        longest = abs(moves[self.problem.observed]).max()
        # Short of the given point, an infinite penalty would stay infinite.
        length = 1 / max(longest / _LONGEST_STEP, 1) if objective < math.inf else 1.0
        for _ in range(_MAX_HALVINGS):
            trial = (
                coef + (1 - length) * back_coef,
                effects + (1 - length) * back_effects,
            )
            expansion = self._source.expand(*trial, self._kappa)
            if self._objective(*trial, expansion.deviance, lams) < objective:
                self._move_to(*trial, expansion)
                return True
            length /= 2
        return False

    def _move_to(self, coef: DoubleArray, effects: DoubleArray, at: Expansion) -> None:
        if at.deviance == math.inf:
            raise ValueError(
                "the deviance overflows: rescale y, exposure or the weights"
            )
        self._coef, self._effects, self._expansion = coef, effects, at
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

    def _objective(
        self, coef: DoubleArray, effects: DoubleArray, deviance: float, lams: Any
    ) -> float:
        size = float(self._weights_of_groups @ self._group_norms(coef))
        penalty = (lams[0] * size if size else 0) + self.solver.penalty(
            effects, lams[1]
        )
        return deviance / 2 + penalty

    def _deviance(self, rss: Any) -> Any:
        return self._expansion.deviance + (rss - self._expansion.rss)

    def _score(self, rss: Any, df: Any) -> Any:
        n = self.problem.n_rows
        cost = 2 if self.criterion in ("aic", "gcv") else math.log(n)
        return np.where(df < n, self._deviance(rss) / self._scale + cost * df, np.inf)

    def _has_settled(self, new: Fit) -> bool:
        # A pair that repeats at once is a cycle of one round.
        return False

    def _fit_pilot(self, mean_weight: float) -> tuple[float, float]:
        """Fit the pilot. Return the variance over the family's, and a typical mean."""
        n, estimate = self.problem.n_rows, None
        n_free = len(self.problem.gram) + np.count_nonzero(self.problem.observed)
        if n_free > 0.75 * n:
            # The pilot will leave too few residuals, so use a fit without regions.
            plain = self.fit(0.0, math.inf, self.present_theta(), _PILOT_TOL)
            estimate = self._compare_neighbours(plain, mean_weight) or self._pearson(
                plain
            )
        degree = 2 * self._weights_of_edges.sum() / self._graph.n_nodes
        lam = _PILOT_EVENTS * mean_weight / degree if degree else 0.0
        # A gamma response has no zeros, and may have far less noise than a count.
        lam *= 1e-6 if self._source.family == "gamma" else 1
        pilot = self.fit(0.0, lam, self.present_theta(), _PILOT_TOL)
        self._pilot = pilot.problem.in_user_units(pilot.theta, pilot.effects.values)
        return estimate or self._pearson(pilot)

    def _pearson(self, fit: Fit) -> tuple[float, float]:
        n = self.problem.n_rows
        ratio = self._expansion.pearson / self._total_weight * n / max(n - fit.df, 1)
        return ratio, self.problem.totals.sum() / self._total_weight

    def _compare_neighbours(self, fit: Fit, mean_weight: float) -> Any:
        """Estimate the same from the differences between neighbours' residuals."""
        problem, edges = self.problem, self._areas.edges
        edges = edges[problem.observed[edges].all(axis=1)]
        if not len(edges):
            return None
        residuals, totals = problem.area_residuals(fit.theta), problem.totals
        if self._source.family == "gamma":
            # Its observed curvature is y / μ, and the expected one is 1.
            residuals = (residuals - fit.effects.values) * totals / self._area_weights
            totals = self._area_weights
        variances = mean_weight * (1 / totals[edges]).sum(axis=1)
        squares = (residuals[edges[:, 0]] - residuals[edges[:, 1]]) ** 2
        return float(np.mean(squares / variances)), float(np.mean(2 / variances))

    def _adapt_weights(self) -> None:
        coef, effects = self._pilot
        smallest = _SMALLEST_PILOT * math.sqrt(self._total_weight)
        self._weights_of_groups = 1 / np.maximum(self._group_norms(coef), smallest)
        steps = abs(self._areas.steps(self._areas.interpolate(effects)))
        self._weights_of_edges = self._weights_of_edges / np.maximum(
            steps, _SMALLEST_PILOT
        )


def _best_constant(family: str, mean_y: float, mean_exposure: float) -> float:
    rest = mean_exposure - mean_y if family == "binomial" else mean_exposure
    if mean_y <= 0 or rest <= 0:
        what = "no events" if mean_y <= 0 else "only successes"
        raise ValueError(f"y has {what}, so the effects would be infinite")
    return math.log(mean_y) - math.log(rest)
