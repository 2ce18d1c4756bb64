import numpy as np
from numpy.testing import assert_allclose

import fusedprox

from support.campaigns import draw_lam, draw_values, draw_weights


def draw_clustering(rng):
    n = rng.integers(1, 14)
    edges = np.argwhere(np.triu(rng.random((n, n)) < rng.random(), 1))
    graph = fusedprox.Graph(edges, n, weights=draw_weights(rng, len(edges)))
    return {
        "X": np.column_stack([draw_values(rng, n), draw_values(rng, n)]),
        "lams": [draw_lam(rng) for _ in range(3)],
        "graph": graph if rng.random() < 0.7 else None,
        "sample_weight": rng.integers(1, 4, n),
        "method": str(rng.choice(["flsa", "admm", "ama"])),
    }


def check_clustering(X, lams, method, **options):
    exact = fusedprox.clusterpath(X, lams, **options).centroids
    path = fusedprox.clusterpath(X, lams, method=method, tol=1e-13, **options)
    # The gap is at least half the squared error, and is rounded as the scatter is.
    scatter = options["sample_weight"] @ ((X - X.mean(axis=0)) ** 2).sum(axis=1)
    bound = 0 if path.gaps is None else np.sqrt(2 * path.gaps.max() + 1e-15 * scatter)
    assert_allclose(path.centroids, exact, rtol=0, atol=bound + 1e-11 * abs(X).max())


def draw_missing(rng):
    problem = draw_clustering(rng)
    problem["X"][1:][rng.random(problem["X"][1:].shape) < 0.3] = np.nan
    return {name: problem[name] for name in ("X", "lams", "sample_weight")}


def check_missing(X, lams, sample_weight):
    options = {"sample_weight": sample_weight, "missing": "ignore"}
    pooled, cut = (
        fusedprox.clusterpath(X, lams, method=method, **options).centroids[
            :, ~np.isnan(X)
        ]
        for method in ("cpaint", "maxflow")
    )
    assert_allclose(pooled, cut, rtol=0, atol=1e-11 * np.nanmax(abs(X)))


CAMPAIGNS = [(draw_clustering, check_clustering), (draw_missing, check_missing)]
