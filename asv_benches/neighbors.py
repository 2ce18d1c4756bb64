"""`Graph.knn` beside scikit-learn's `NearestNeighbors`, which builds no graph."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import fusedprox

from .common import Row, optional_peer, race

N_POINTS, N_NEIGHBORS = 20_000, 10


def points(kind: str, p: int) -> NDArray[np.float64]:
    """Return unit noise, around five far centres for "blobs"."""
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(N_POINTS, p))
    if kind == "normal":
        return noise
    return noise + rng.normal(0, 5, (5, p))[rng.integers(5, size=N_POINTS)]


class Neighbors:
    params = (["normal", "blobs"], [2, 10, 50])
    param_names = ("kind", "p")

    def setup(self, kind: str, p: int) -> None:
        self.X = points(kind, p)

    def time_knn(self, kind: str, p: int) -> None:
        fusedprox.Graph.knn(self.X, N_NEIGHBORS)

    def peakmem_knn(self, kind: str, p: int) -> None:
        fusedprox.Graph.knn(self.X, N_NEIGHBORS)


def missing_neighbors(graph: fusedprox.Graph, neighbors: NDArray[np.intp]) -> float:
    rows = np.repeat(np.arange(N_POINTS), N_NEIGHBORS)
    return float(np.sum(graph.to_sparse().tocsr()[rows, neighbors.ravel()] == 0))


def comparisons() -> Iterator[Row]:
    sklearn = optional_peer("sklearn.neighbors")

    def theirs(X: NDArray[np.float64]) -> Any:
        search = sklearn.NearestNeighbors(n_neighbors=N_NEIGHBORS).fit(X)
        return search.kneighbors(return_distance=False)

    for kind, p in [*(("normal", p) for p in (2, 3, 10, 50)), ("blobs", 50)]:
        X = points(kind, p)
        yield from race(
            f"Graph.knn, {kind}, 20,000 × {p}",
            partial(fusedprox.Graph.knn, X, N_NEIGHBORS),
            {"scikit-learn": sklearn and partial(theirs, X)},
            target=1,
            difference=missing_neighbors,
        )
