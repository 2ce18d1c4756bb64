"""L1 convex clustering with all pairs: C-PAINT, FUSION and the SciPy recipe."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import isotonic_regression

import fusedprox

from .common import (
    Row,
    beside,
    best_times,
    largest_difference,
    race,
    traced_peak_bytes,
    yardstick,
)

Array = NDArray[np.float64]

SIZES = [100, 500, 1_000, 5_000, 10_000, 50_000]


def three_clusters(n: int, seed: int = 0) -> Array:
    """Return n points in the plane around three centres, columns standardised."""
    rng = np.random.default_rng(seed)
    X = rng.normal(0, 11, (3, 2))[rng.integers(3, size=n)] + rng.normal(0, 1.4, (n, 2))
    return (X - X.mean(axis=0)) / X.std(axis=0)


def ten_lams(X: Array) -> Array:
    """Return ten even steps up to the lam at which the rows of `X` are one cluster."""
    n = len(X)
    k = np.arange(1, n)[:, None]
    lowest_means = np.sort(X, axis=0).cumsum(axis=0)[:-1] / k
    lam_max = np.max((X.mean(axis=0) - lowest_means) / (n - k))
    return lam_max * np.arange(1, 11) / 10


def scipy_recipe(X: Array, lams: Array) -> Array:
    """Solve with one argsort for each column, and one isotonic regression a lam."""
    n, p = X.shape
    pull = 2.0 * np.arange(1, n + 1) - n - 1
    centroids = np.empty((len(lams), p, n))
    for j in range(p):
        order = np.argsort(X[:, j])
        column = X[order, j]
        for k, lam in enumerate(lams):
            centroids[k, j][order] = isotonic_regression(column - lam * pull).x
    return centroids.transpose(0, 2, 1)


def solve(method: str, X: Array, lams: Array, n_threads: int = 1) -> Array:
    if method == "scipy":
        return scipy_recipe(X, lams)
    return fusedprox.clusterpath(X, lams, method=method, n_threads=n_threads).centroids


class ClusterPath:
    params = (["cpaint", "fusion", "scipy"], SIZES)
    param_names = ("method", "n")

    def setup(self, method: str, n: int) -> None:
        self.X = three_clusters(n)
        self.lams = ten_lams(self.X)

    def time_path(self, method: str, n: int) -> None:
        solve(method, self.X, self.lams)

    def peakmem_path(self, method: str, n: int) -> None:
        solve(method, self.X, self.lams)

    def track_allocated(self, method: str, n: int) -> int:
        """The call's own peak, which the interpreter's size hides in peakmem."""
        return traced_peak_bytes(partial(solve, method, self.X, self.lams))

    track_allocated.unit = "bytes"


class LargeClusterPath:
    params = ([10**6, 10**7], [1, 2])
    param_names = ("n", "n_threads")
    repeat = 3

    def setup(self, n: int, n_threads: int) -> None:
        self.X = three_clusters(n)
        self.lams = ten_lams(self.X)

    def time_path(self, n: int, n_threads: int) -> None:
        solve("cpaint", self.X, self.lams, n_threads)


class ClusterTree:
    params = ([10**4, 10**5, 10**6],)
    param_names = ("n",)

    def setup(self, n: int) -> None:
        self.X = three_clusters(n)

    def time_tree(self, n: int) -> None:
        fusedprox.cluster_tree(self.X, n_threads=1)

    def peakmem_tree(self, n: int) -> None:
        fusedprox.cluster_tree(self.X, n_threads=1)


def hard_column(kind: str, n: int) -> Array:
    rng = np.random.default_rng(0)
    normal = rng.normal(size=n)
    return {
        "normal": normal,
        "cauchy": rng.standard_cauchy(n),
        "every magnitude": normal * 10 ** rng.uniform(-140, 140, n),
        "outlier": np.append(normal[1:], 1e15),
        "ties": rng.integers(0, 10, n).astype(float),
        "sorted": np.sort(normal),
        "reversed": -np.sort(normal),
    }[kind]


class HardColumns:
    """The operator, whose time is mostly the sort's, on data that troubles sorts."""

    params = (
        [
            "normal",
            "cauchy",
            "every magnitude",
            "outlier",
            "ties",
            "sorted",
            "reversed",
        ],
        [50_000, 10**6],
    )
    param_names = ("kind", "n")

    def setup(self, kind: str, n: int) -> None:
        self.y = hard_column(kind, n)

    def time_prox_tv_complete(self, kind: str, n: int) -> None:
        fusedprox.prox_tv_complete(self.y, 0.5 / n)


def largest_rows(n: int) -> Iterator[Row]:
    """Time the recipe once, and compare lam by lam to save memory."""
    X = three_clusters(n)
    lams = ten_lams(X)
    fill = partial(np.full, (len(lams), *X.shape), 1.0)
    (ours, floor), (answer, _) = best_times(
        [partial(solve, "cpaint", X, lams), fill], slow=10
    )
    start = time.perf_counter()
    expected = scipy_recipe(X, lams)
    recipe = time.perf_counter() - start
    apart = max(map(largest_difference, answer, expected))
    assert apart <= 1e-8
    name = f"clusterpath, n = {n:,}"
    yield Row(name, "SciPy recipe", ours, recipe, apart, target=5)
    yield yardstick(name, "filling its output", ours, floor)


def comparisons() -> Iterator[Row]:
    for n in [*SIZES, 10**6]:
        X = three_clusters(n)
        lams = ten_lams(X)
        ours = partial(solve, "cpaint", X, lams)
        name = f"clusterpath, n = {n:,}"
        target = 8 if n == 100 else 5 if n >= 5_000 else None
        peers = {"SciPy recipe": partial(scipy_recipe, X, lams)}
        yield from race(name, ours, peers, target=target)
        if n >= 5_000:
            fill = partial(np.full, (len(lams), *X.shape), 1.0)
            yield beside(name, ours, "filling its output", fill)
        if n == 10**6:
            two = partial(ours, n_threads=2)
            yield from race(
                f"two threads: {name}", two, {"One thread": ours}, target=1.4
            )
            sizes = traced_peak_bytes(ours) / 1e6, 10 * X.nbytes / 1e6
            name = f"{name}, peak memory"
            yield yardstick(name, "its output", *sizes, target=1.5, unit="MB")
    yield from largest_rows(10**7)

    large, small = (
        partial(fusedprox.cluster_tree, three_clusters(n), n_threads=1)
        for n in (10**6, 10**5)
    )
    yield beside("cluster_tree, n = 1,000,000", large, "n = 100,000", small, 20)
