"""The area effects for fixed coefficients: total variation on the graph of areas."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._validation import DoubleArray
from fusedprox._graph._components import cut_off_from_data, without_idle_edges
from fusedprox._graph._graph import Graph
from fusedprox._kernels.graph_tv.cda import CoordinateDescent
from fusedprox._kernels.regression.areas import label_regions
from fusedprox._operators._graph_rows import GraphProblem
from fusedprox._runtime._interruptible import interruptible


class Effects(NamedTuple):
    """Area effects and their regions. Only regions that have rows are counted."""

    values: DoubleArray
    labels: NDArray[np.int32]
    n_regions: int


class AreaGraph:
    """The edges of positive weight, and the weight of each area's rows."""

    def __init__(self, graph: Graph, totals: DoubleArray) -> None:
        graph = without_idle_edges(graph)
        self.edges, self.weights, self.totals = graph.edges, graph.weights, totals
        is_stranded = cut_off_from_data(graph, totals)
        #: The areas from which no path leads to a row.
        self.stranded = np.flatnonzero(is_stranded)
        self._empty = np.flatnonzero(~is_stranded & (totals == 0))

    def steps(self, values: DoubleArray) -> DoubleArray:
        """Return the difference across each edge."""
        return values[self.edges[:, 0]] - values[self.edges[:, 1]]

    def interpolate(self, values: DoubleArray) -> DoubleArray:
        """Return `values` with each area that has no rows at its neighbours' mean."""
        if not len(self._empty):
            return values
        from scipy.sparse.csgraph import laplacian
        from scipy.sparse.linalg import spsolve

        plain = Graph._from_canonical(
            self.edges, np.ones(len(self.edges)), range(len(values))
        )
        matrix: Any = laplacian(plain.to_sparse())
        rows = matrix.tocsr()[self._empty]
        filled = np.where(self.totals > 0, values, 0)
        system = rows[:, self._empty].tocsc(), -(rows @ filled)
        filled[self._empty] = interruptible(spsolve)(*system)
        return filled


class EffectSolver:
    """Minimises ½ Σ_j totals_j (ν_j − residuals_j)² + lam Σ w_jl |ν_j − ν_l|."""

    #: Whether the last solve came to rest.
    converged = True

    def __init__(self, graph: AreaGraph, weights: DoubleArray) -> None:
        self._graph, self._weights = graph, weights
        problem = GraphProblem(len(graph.totals), graph.edges, weights, graph.totals)
        (self._engine,) = problem.new_engines(1)

    def solve(self, residuals: DoubleArray, lam: float) -> Effects:
        """Return the effects. Areas that no path joins to a row get the mean."""
        graph, values = self._graph, np.empty_like(residuals)
        self._minimise(residuals, lam, values)
        if len(graph.stranded):
            values[graph.stranded] = np.average(residuals, weights=graph.totals)
        return Effects(values, *label_regions(graph.edges, values, graph.totals))

    def path(
        self, residuals: DoubleArray, lams: DoubleArray
    ) -> tuple[DoubleArray, NDArray[np.intp]]:
        """Return the weighted squared misfit and the regions at each falling lam."""
        graph, free = self._graph, self.solve(residuals, 0.0)
        misfits, n_regions = np.zeros(len(lams)), np.full(len(lams), free.n_regions)
        for k, lam in enumerate(lams[lams > 0].tolist()):
            values, _, n_regions[k] = self.solve(residuals, lam)
            misfits[k] = graph.totals @ (residuals - values) ** 2
            # Once neighbours are ordered as at lam = 0, the path runs straight there.
            if n_regions[k] == free.n_regions and np.array_equal(
                np.sign(graph.steps(values)), np.sign(graph.steps(free.values))
            ):
                misfits[k + 1 :] = misfits[k] * (lams[k + 1 :] / lam) ** 2
                break
        return misfits, n_regions

    def _minimise(self, residuals: DoubleArray, lam: float, out: DoubleArray) -> None:
        self._engine.solve(residuals, lam, out)

    def lam_max(self, residuals: DoubleArray) -> float:
        """Return the smallest lam at which each connected component is one region."""
        return self._engine.lam_max(residuals)

    def penalty(self, values: DoubleArray, lam: float) -> float:
        """Return the penalty's value, which is zero for equal effects at any lam."""
        variation = float(self._weights @ np.abs(self._graph.steps(values)))
        return float(lam) * variation if variation else 0.0

    def last_gap(self) -> float:
        """Return the duality gap of the last exact solve."""
        return self._engine.gap()

    def exact(self) -> "EffectSolver":
        """Return an exact solver of the same problem."""
        return self


class DescentSolver(EffectSolver):
    """The same by coordinate descent, which can stop short.

    Each solve starts from the residuals. A warm start from a larger lam would keep
    regions that the method cannot split.
    """

    def __init__(self, graph: AreaGraph, weights: DoubleArray) -> None:
        super().__init__(graph, weights)
        self._descent = CoordinateDescent(graph.edges, weights, graph.totals)

    def _minimise(self, residuals: DoubleArray, lam: float, out: DoubleArray) -> None:
        self.converged = self._descent.solve(residuals, lam, out)

    def exact(self) -> EffectSolver:
        """Return an exact solver of the same problem."""
        return EffectSolver(self._graph, self._weights)


SOLVERS = {"exact": EffectSolver, "cda": DescentSolver}
