"""Convex clustering on a graph of ten nearest neighbours, with either norm."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import fusedprox

from . import clustering
from .common import Row, beside, optional_peer, race, traced_peak_bytes

# From few merges to few clusters, for standardised data.
LAMS = np.array([0.01, 0.1, 1, 10, 100])


class NeighborPath:
    params = ([1, 2], [10**4, 10**5])
    param_names = ("norm", "n")
    warmup_time = 0
    repeat = (1, 5, 20.0)
    rounds = 1
    timer = time.process_time

    def setup(self, norm: int, n: int) -> None:
        X = clustering.three_clusters(n)
        graph = fusedprox.Graph.knn(X, 10)
        self.solve = partial(fusedprox.clusterpath, X, LAMS, graph=graph, norm=norm)

    def time_path(self, norm: int, n: int) -> None:
        self.solve()

    def peakmem_path(self, norm: int, n: int) -> None:
        self.solve()


class SplittingMethods:
    """The L2 norm, where few columns favour ADMM and many favour AMA."""

    params = (["admm", "ama", "carp"], [2, 10])
    param_names = ("method", "p")

    def setup(self, method: str, p: int) -> None:
        X = np.random.default_rng(0).normal(size=(2_000, p))
        options = {"graph": fusedprox.Graph.knn(X, 10), "norm": 2, "method": method}
        self.solve = partial(fusedprox.clusterpath, X, LAMS, **options)

    def time_path(self, method: str, p: int) -> None:
        self.solve()

    def track_iterations(self, method: str, p: int) -> int:
        return int(self.solve().n_iter.sum())

    def track_allocated(self, method: str, p: int) -> int:
        return traced_peak_bytes(self.solve)

    track_iterations.unit = "iterations"
    track_allocated.unit = "bytes"


def blobs(n: int, p: int) -> clustering.Array:
    rng = np.random.default_rng(0)
    return rng.normal(0, 5, (5, p))[rng.integers(5, size=n)] + rng.normal(size=(n, p))


def neighbor_tree(X: clustering.Array, norm: int) -> fusedprox.ClusterTree:
    graph = fusedprox.Graph.knn(X, 10, phi="local")
    return fusedprox.cluster_tree(X, graph=graph, norm=norm, n_threads=1)


class NeighborTree:
    """The whole tree, with the search for neighbours."""

    params = ([1, 2], [(50_000, 2), (20_000, 7)])
    param_names = ("norm", "shape")
    warmup_time = 0
    repeat = (1, 3, 20.0)
    rounds = 1

    def setup(self, norm: int, shape: tuple[int, int]) -> None:
        self.X = blobs(*shape)

    def time_tree(self, norm: int, shape: tuple[int, int]) -> None:
        neighbor_tree(self.X, norm)


def wide_path() -> Callable[..., fusedprox.ClusterPath]:
    """Return an L2 path in seven dimensions, as a function of `n_threads`."""
    X = blobs(20_000, 7)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    lams, graph = np.geomspace(0.01, 100, 20), fusedprox.Graph.knn(X, 10)
    return partial(fusedprox.clusterpath, X, lams, graph=graph, norm=2)


class WidePath:
    """The aim is five times the speed of 0.1.0."""

    params = ([1, 2],)
    param_names = ("n_threads",)
    warmup_time = 0
    repeat = (1, 3, 20.0)
    rounds = 1
    timeout = 300

    def setup(self, n_threads: int) -> None:
        self.solve = wide_path()

    def time_path(self, n_threads: int) -> None:
        self.solve(n_threads=n_threads)


def tree_comparisons(n: int, p: int, target: float) -> Iterator[Row]:
    cluster, X = optional_peer("sklearn.cluster"), blobs(n, p)

    def ward() -> object:
        graph = fusedprox.Graph.knn(X, 10).to_sparse()
        return cluster.ward_tree(X, connectivity=graph)

    name, ours = f"{n:,} × {p}", partial(neighbor_tree, X)
    peers = {"scikit-learn's Ward": cluster and ward}
    yield from race(
        f"cluster_tree, L1, {name}",
        partial(ours, 1),
        peers,
        target=target,
        difference=None,
    )
    l2, l1 = partial(ours, 2), partial(ours, 1)
    yield beside(f"cluster_tree, L2, {name}", l2, "the L1 tree", l1, 4)


def comparisons() -> Iterator[Row]:
    cp = optional_peer("cvxpy")
    X, lam = clustering.three_clusters(2_000), 0.3
    graph = fusedprox.Graph.knn(X, 10)

    def ours(norm: int) -> clustering.Array:
        path = fusedprox.clusterpath(X, lam, graph=graph, norm=norm, n_threads=1)
        return path.centroids[0]

    def theirs(norm: int) -> clustering.Array:
        A = cp.Variable(X.shape)
        lengths = cp.norm(A[graph.edges[:, 0]] - A[graph.edges[:, 1]], norm, axis=1)
        cost = cp.sum_squares(A - X) / 2 + lam * cp.sum(lengths)
        cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
        return A.value

    for norm in (1, 2):
        yield from race(
            f"clusterpath, L{norm}, n = 2,000",
            partial(ours, norm),
            {"CVXPY": cp and partial(theirs, norm)},
            tolerance=1e-3,
        )
    yield from tree_comparisons(50_000, 2, target=5)
    yield from tree_comparisons(20_000, 7, target=2)
    large, small = (partial(neighbor_tree, blobs(n, 2), 1) for n in (10**6, 50_000))
    yield beside("cluster_tree, L1, 1,000,000 × 2", large, "50,000 × 2", small, 30)
    solve = wide_path()
    yield from race(
        "two threads: clusterpath, L2, 20,000 × 7",
        lambda: solve(n_threads=2).centroids,
        {"One thread": lambda: solve(n_threads=1).centroids},
        tolerance=0,
    )
