"""The exact piecewise-linear paths."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

import fusedprox

from .common import Call, Row, beside, race, traced_peak_bytes


def noise(n: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=n)


def edge_differences(graph: fusedprox.Graph) -> scipy.sparse.csr_array:
    """Return the D for which the generalized lasso is total variation on `graph`."""
    values = np.outer(graph.weights, [1, -1]).ravel()
    starts = 2 * np.arange(graph.n_edges + 1)
    shape = graph.n_edges, graph.n_nodes
    return scipy.sparse.csr_array((values, graph.edges.ravel(), starts), shape=shape)


class ChainPath:
    params = [10**4, 10**5, 10**6]
    param_names = ["n"]

    def setup(self, n: int) -> None:
        self.y = noise(n)
        self.path = fusedprox.tv_path(self.y)

    def time_path(self, n: int) -> None:
        fusedprox.tv_path(self.y)

    def time_at(self, n: int) -> None:
        self.path.at(1.0)


class GridPath:
    params = [[30, 100, 300], ["normal", "whole"]]
    param_names = ["side", "data"]

    def setup(self, side: int, data: str) -> None:
        self.y = noise(side**2) if data == "normal" else noise(side**2).round()
        self.graph = fusedprox.Graph.grid((side, side))

    def time_path(self, side: int, data: str) -> None:
        fusedprox.tv_path(self.y, self.graph)


class GeneralizedPath:
    params = ["grid 20x20", "grid 30x30", "linear trend 1000", "dense 200x100 with X"]
    param_names = ["problem"]

    def setup(self, problem: str) -> None:
        rng = np.random.default_rng(1)
        self.X = None
        if problem.startswith("grid"):
            side = int(problem[-2:])
            self.y = noise(side**2)
            self.D = edge_differences(fusedprox.Graph.grid((side, side)))
        elif problem.startswith("linear"):
            self.y = np.sin(np.linspace(0, 9, 1000)) + 0.3 * noise(1000)
            self.D = fusedprox.trend_filtering_matrix(1000)
        else:
            self.y, self.D = noise(500), rng.normal(size=(200, 100))
            self.X = rng.normal(size=(500, 100))
        # The first call loads BLAS.
        fusedprox.generalized_lasso_path([0, 1], [[1, -1]])

    def time_path(self, problem: str) -> None:
        fusedprox.generalized_lasso_path(self.y, self.D, X=self.X)

    def track_peak_bytes(self, problem: str) -> int:
        return traced_peak_bytes(lambda: self.time_path(problem))

    track_peak_bytes.unit = "bytes"  # type: ignore[attr-defined]


def area_effect_methods(n_areas: int, rows_an_area: int) -> dict[str, Call]:
    """The area step of Ohishi et al.'s simulation: from the rows to 100 solutions.

    The areas are a triangulated strip in runs of equal effects, with adaptive weights.
    As in the paper, the generalized lasso takes the rows' area indicators as its X.
    """
    areas = np.repeat(np.arange(n_areas), rows_an_area)
    y = 1 + areas * (3 * n_areas // 10) // n_areas + noise(len(areas))
    indicators = np.eye(n_areas)[areas]

    def pool() -> tuple[np.ndarray, np.ndarray]:
        counts = np.bincount(areas)
        return np.bincount(areas, y) / counts, counts

    means, counts = pool()
    edges = np.array([(i - k, i) for k in (1, 2) for i in range(k, n_areas)])
    weights = 1 / abs(means[edges[:, 0]] - means[edges[:, 1]])
    graph = fusedprox.Graph(edges, weights=weights)
    D = edge_differences(graph)
    lam_max = fusedprox.GraphSolver(graph, sample_weight=counts).lam_max(means)
    lams = lam_max * 0.75 ** np.arange(100)

    def exact() -> Any:
        means, counts = pool()
        return fusedprox.GraphSolver(graph, sample_weight=counts).path(means, lams)

    def cda() -> Any:
        means, counts = pool()
        return [
            fusedprox.prox_tv_graph(
                means, graph, lam, sample_weight=counts, solver="cda"
            )
            for lam in lams
        ]

    def events() -> Any:
        means, counts = pool()
        return fusedprox.tv_path(means, graph, sample_weight=counts).at(lams)

    def dual() -> Any:
        return fusedprox.generalized_lasso_path(y, D, X=indicators).at(lams)

    return {
        "generalized_lasso_path": dual,
        "GraphSolver.path": exact,
        "cda": cda,
        "tv_path": events,
    }


class AreaEffects:
    params = [
        ["generalized_lasso_path", "GraphSolver.path", "cda", "tv_path"],
        [10, 20],
        [100, 200, 500, 1000],
    ]
    param_names = ["method", "areas", "rows_an_area"]

    def setup(self, method: str, n_areas: int, rows_an_area: int) -> None:
        methods = area_effect_methods(n_areas, rows_an_area)
        self.solve, self.exact = methods[method], methods["GraphSolver.path"]()
        self.solve()

    def time_100_lams(self, method: str, n_areas: int, rows_an_area: int) -> None:
        self.solve()

    def track_error(self, method: str, n_areas: int, rows_an_area: int) -> float:
        return float(abs(self.solve() - self.exact).max())


def comparisons() -> Iterator[Row]:
    y = noise(10**6)
    path, solve = partial(fusedprox.tv_path, y), partial(fusedprox.prox_tv1d, y, 0.5)
    yield beside("tv_path, noise, n = 1,000,000", path, "one prox_tv1d", solve)
    for n_areas in (10, 20):
        for rows_an_area in (100, 1000):
            methods = area_effect_methods(n_areas, rows_an_area)
            # Coordinate descent may stop short, so its difference is shown, not judged.
            yield from race(
                f"generalized_lasso_path, {n_areas} areas of {rows_an_area} rows",
                methods.pop("generalized_lasso_path"),
                methods,
                tolerance=np.inf,
            )
