"""Segmentation beside ruptures, trend filtering, and total variation's other losses."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solveh_banded
from scipy.spatial import Delaunay

from fusedprox import Graph, segment, trend_filter, tv_fit

from .common import (
    Row,
    beside,
    best_times,
    optional_peer,
    race,
    required_peer,
    yardstick,
)

Array = NDArray[np.float64]
N_LAMS = 20
# The options of each loss, for a photograph from 0 to 1.
ROBUST: dict[str, dict[str, Any]] = {
    "absolute": {"lam": 0.6, "loss": "absolute"},
    "Huber": {"lam": 0.06, "loss": "huber", "delta": 0.1},
}


def steps(n: int, n_levels: int) -> Array:
    rng = np.random.default_rng(0)
    return rng.normal(0, 2, n_levels).repeat(n // n_levels) + rng.normal(size=n)


def doppler(n: int, order: int) -> tuple[Array, Array]:
    """Return a series, and lams from its lam_max to 1e-5 of that."""
    t = np.linspace(0, 1, n)
    y = np.sin(4 / (t + 0.15)) + np.random.default_rng(0).normal(0, 0.2, n)
    dual = y - np.polynomial.Polynomial.fit(t, y, order)(t)
    for _ in range(order + 1):
        dual = dual.cumsum()
    return y, abs(dual).max() * np.geomspace(1, 1e-5, N_LAMS)


def salt_and_pepper(data: Any) -> Array:
    draws = np.random.default_rng(0).random((512, 512))
    return np.where(draws < 0.2, draws < 0.1, data.camera() / 255)


def counts(n: int) -> tuple[Array, Array, Graph]:
    rng = np.random.default_rng(0)
    points, exposure = rng.random((n, 2)), rng.uniform(2, 6, n)
    triangles = Delaunay(points).simplices
    edges = np.concatenate([triangles[:, pair] for pair in ([0, 1], [1, 2], [0, 2])])
    rates = 1 + np.floor(points * [3, 2]).sum(axis=1)
    return rng.poisson(exposure * rates).astype(float), exposure, Graph(edges, n)


def trend(y: Array, lams: Any, order: int) -> float:
    """Fit, and return the relative gap."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fit = trend_filter(y, lams, order=order)
    return fit.gap / fit.objective


class Segment:
    params = [[10**5, 10**6], [10, 1000], ["squared", "biweight"]]
    param_names = ["n", "levels", "loss"]

    def setup(self, n: int, levels: int, loss: str) -> None:
        self.y = steps(n, levels)

    def time_segment(self, n: int, levels: int, loss: str) -> None:
        segment(self.y, loss=loss)


class Trend:
    params = [[10**4, 10**5, 10**6], [1, 2]]
    param_names = ["n", "order"]

    def setup(self, n: int, order: int) -> None:
        self.y, self.lams = doppler(n, order)

    def time_grid(self, n: int, order: int) -> None:
        trend(self.y, self.lams, order)

    def time_one_lam(self, n: int, order: int) -> None:
        trend(self.y, self.lams[-1], order)


class RobustLoss:
    params = [list(ROBUST)]
    param_names = ["loss"]

    def setup(self, loss: str) -> None:
        self.y = salt_and_pepper(required_peer("skimage.data"))

    def time_camera(self, loss: str) -> None:
        tv_fit(self.y, **ROBUST[loss])


def compare_segments(n_levels: int, target: float) -> Iterator[Row]:
    ruptures, y = optional_peer("ruptures"), steps(10**5, n_levels)
    fit = segment(y)
    penalty = fit.penalty * fit.sigma**2
    yield from race(
        f"segment, 100,000 values, {n_levels:,} levels",
        lambda: segment(y).breaks,
        {
            "ruptures": ruptures
            and (
                lambda: ruptures.KernelCPD(min_size=1).fit(y).predict(pen=penalty)[:-1]
            )
        },
        target=target,
        difference=lambda ours, theirs: len(set(ours) ^ set(theirs)),
    )
    large = partial(segment, steps(10**6, n_levels))
    workload = f"segment, 1,000,000 values, {n_levels:,} levels"
    yield beside(workload, large, "100,000 values", partial(segment, y), 14)


def compare_trends(n: int, order: int) -> Iterator[Row]:
    y, lams = doppler(n, order)
    bands = np.array([[1.0], [-4.0], [7.0]]).repeat(n, axis=1)
    calls = [partial(trend, y, some, order) for some in (lams, lams[-1])]
    (unit, grid, alone), (_, *gaps) = best_times(
        [partial(solveh_banded, bands, y), *calls], seconds=0.5
    )
    assert max(gaps) <= 1e-9
    name, units = f"trend_filter, order {order}, n = {n:,}", 15 if order == 1 else 25
    for what, seconds, budget, gap in (
        ("mean of 20 lams", grid / N_LAMS, units, gaps[0]),
        ("the least lam alone", alone, 50, gaps[1]),
    ):
        yield yardstick(f"{name}, {what}", "a banded solve", seconds, unit, gap, budget)


def compare_losses() -> Iterator[Row]:
    fit = partial(tv_fit, n_threads=1)
    if data := optional_peer("skimage.data"):
        y = salt_and_pepper(data)
        for loss, options in ROBUST.items():
            calls = partial(fit, y, **options), partial(fit, y, options["lam"])
            workload = f"tv_fit, {loss}, camera, lam {options['lam']}"
            yield beside(workload, calls[0], "the squared loss", calls[1], 6)
    y, exposure, graph = counts(10**5)
    yield beside(
        "tv_fit, Poisson, Delaunay 10⁵",
        partial(fit, y, 2, graph=graph, loss="poisson", exposure=exposure),
        "the squared loss",
        partial(fit, y / exposure, 2 / exposure.mean(), graph=graph),
        1.3,
    )


def comparisons() -> Iterator[Row]:
    yield from compare_segments(10, 200)
    yield from compare_segments(1000, 5)
    for n in (10**4, 10**5, 10**6):
        for order in (1, 2):
            yield from compare_trends(n, order)
    yield from compare_losses()
