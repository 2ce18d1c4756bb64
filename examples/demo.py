"""
Finding clusters
================

Cluster two moons and a blob, draw the clusters and their tree, and time 10⁶ points.

Usage: ``python examples/demo.py [picture.png]``
"""

# sphinx_gallery_thumbnail_path = "images/clusters.png"

import sys
import time

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score

import fusedprox
import fusedprox.plot
from fusedprox.estimators import HierarchicalConvexClustering


def cluster_shapes(picture: str) -> None:
    moons, shapes = make_moons(1600, noise=0.07, random_state=0)
    blob = np.random.default_rng(0).normal([1.9, 1.2], 0.15, (300, 2))
    X, shapes = np.vstack([moons, blob]), np.append(shapes, [2] * len(blob))
    model = HierarchicalConvexClustering(n_clusters=3).fit(X)
    print(
        f"{len(X):,} points in {model.n_clusters_} clusters, with an "
        f"adjusted Rand index of {adjusted_rand_score(shapes, model.labels_):.3f}"
    )

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    left.scatter(*X.T, s=6, c=[f"C{label}" for label in model.labels_], linewidths=0)
    left.set(aspect="equal", title="Three clusters, with no tuning")
    fusedprox.plot.dendrogram(model, ax=right)
    right.set(title="Their tree, and the cut")
    figure.savefig(picture, dpi=90)
    print(f"Saved the clusters and the dendrogram as {picture}")


def time_a_million_points() -> None:
    rng = np.random.default_rng(0)
    n = 10**6
    X = rng.normal(0, 11, (3, 2))[rng.integers(3, size=n)] + rng.normal(0, 1.4, (n, 2))
    start = time.perf_counter()
    path = fusedprox.clusterpath(X)
    seconds = time.perf_counter() - start
    print(
        f"{n:,} points, all pairs, exactly, at {len(path.lams)} lams: {seconds:.2f} s"
    )


if __name__ == "__main__":
    cluster_shapes(sys.argv[1] if sys.argv[1:] else "clusterpath.png")
    time_a_million_points()
