"""Graph construction, and the regression with fused area effects."""

import runpy
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import Delaunay

from fusedprox import Graph, fused_regression

from .common import Row, beside, required_peer, traced_peak_bytes

ROWS, AREAS, COLUMNS = 61_999, 852, 30


def city(n_areas: int = AREAS) -> tuple[Any, Any]:
    """Return a Delaunay graph's edges, and effects that are constant on 36 squares."""
    rng = np.random.default_rng(0)
    points = rng.random((n_areas, 2))
    triangles = Delaunay(points).simplices
    edges = triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    squares = (6 * points).astype(int)
    return edges, rng.normal(size=(6, 6))[squares[:, 0], squares[:, 1]]


def draw_rows(n: int, effects: Any, seed: int = 1) -> tuple[Any, Any, Any]:
    """Return X, whose columns have correlation 0.5 and half matter, y and the areas."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, COLUMNS))
    X += rng.normal(size=(n, 1))
    areas = rng.integers(len(effects), size=n)
    coef = np.linspace(-1, 1, COLUMNS) * (np.arange(COLUMNS) % 2)
    return X, X @ coef + effects[areas] + rng.normal(size=n), areas


def workload(n: int = ROWS) -> tuple[Any, ...]:
    edges, effects = city()
    return *draw_rows(n, effects), edges


def count_workload() -> tuple[Any, ...]:
    """Return the same rows with Poisson counts, of which the mean is about 3."""
    X, y, areas, edges = workload()
    # A third of the Gaussian response, noise included, is the logarithm of the rate.
    rates = np.exp(0.5 + y / 3)
    return X, np.random.default_rng(2).poisson(rates), areas, edges


class PoissonAreaRegression:
    def setup(self) -> None:
        self.rows = count_workload()

    def time_tuned(self) -> None:
        fused_regression(*self.rows, family="poisson")


class AreaRegression:
    params = [[ROWS, 10 * ROWS], ["exact", "cda"]]
    param_names = ["rows", "solver"]

    def setup(self, rows: int, solver: str) -> None:
        self.fit = partial(fused_regression, *workload(rows), solver=solver)

    def time_tuned(self, rows: int, solver: str) -> None:
        self.fit()

    def time_given_penalties(self, rows: int, solver: str) -> None:
        self.fit(lam_group=1.0, lam_fuse=1.0)

    def track_peak_bytes(self, rows: int, solver: str) -> int:
        return traced_peak_bytes(self.fit)

    track_peak_bytes.unit = "bytes"  # type: ignore[attr-defined]


class Simulation:
    """Case 1 of the paper's simulation, with 10 areas and correlation 0.5."""

    params = [[100, 1000], ["exact", "cda"]]
    param_names = ["rows_an_area", "solver"]
    unit = "percent"

    def track_variables_and_joins(self, rows_an_area: int, solver: str) -> float:
        path = Path(__file__).parents[1] / "examples" / "area_simulation.py"
        script = runpy.run_path(str(path))
        setting = script["Setting"](1, 10, 0.5, rows_an_area)
        found = script["simulate"](setting, runs=20)
        return float(found[script["SOLVERS"].index(solver), 2])


class LargerThanMemory:
    """A tuned fit to 2 GB of rows, made on two workers that may hold 0.4 GB each."""

    timeout = 300
    number, repeat, rounds, warmup_time = 1, 1, 1, 0
    PARTITIONS, ROWS_A_PARTITION = 160, 50_000

    def setup(self) -> None:
        dask, da = required_peer("dask"), required_peer("dask.array")
        # The workers inherit the path, and import this module to make their rows.
        sys.path.append(str(Path(__file__).resolve().parents[1]))
        self.client = required_peer("distributed").Client(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="400MB",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        )
        self.edges, effects = city()
        n, draw = self.ROWS_A_PARTITION, dask.delayed(draw_rows, nout=3)
        parts = [draw(n, effects, seed) for seed in range(self.PARTITIONS)]
        layouts = [((n, COLUMNS), float), ((n,), float), ((n,), np.int64)]
        self.rows = [
            da.concatenate([da.from_delayed(part[k], *layout) for part in parts])
            for k, layout in enumerate(layouts)
        ]

    def teardown(self) -> None:
        self.client.shutdown()

    def time_fit(self) -> None:
        fused_regression(*self.rows, self.edges)

    def time_making_the_rows(self) -> None:
        self.rows[1].sum().compute()

    def track_peak_worker_bytes(self) -> int:
        self.time_fit()
        samples = self.client.run(lambda dask_worker: dask_worker.monitor.quantities)
        return max(max(worker["memory"]) for worker in samples.values())

    track_peak_worker_bytes.unit = "bytes"  # type: ignore[attr-defined]


class GraphConstruction:
    def setup(self) -> None:
        rng = np.random.default_rng(0)
        self.edges = rng.integers(10**5, size=(300_000, 2))
        self.points = rng.normal(size=(10**5, 2))

    def time_edge_list(self) -> None:
        Graph(self.edges)

    def time_grid(self) -> None:
        Graph.grid((2048, 2048))

    def time_knn(self) -> None:
        Graph.knn(self.points, 10, phi=1.0)


def comparisons() -> Iterator[Row]:
    for name, rows, options, target in (
        ("measurements", workload(), {}, 15),
        ("counts", count_workload(), {"family": "poisson"}, 30),
    ):
        yield beside(
            f"fused_regression, {name}",
            partial(fused_regression, *rows, **options),
            "one np.linalg.lstsq(X, y)",
            partial(np.linalg.lstsq, *rows[:2], rcond=None),
            target,
        )
