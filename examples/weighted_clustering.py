"""
Clustering with neighbours
==========================

Convex clustering on all pairs cannot separate two moons, but on neighbours it can.

Usage: ``python examples/weighted_clustering.py [picture.png]``
"""

# sphinx_gallery_thumbnail_path = "images/weighted-clustering.png"

import sys

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import make_moons

import fusedprox
from fusedprox.estimators import ConvexClustering


def main(picture: str) -> None:
    X, _ = make_moons(150, noise=0.05, random_state=0)
    neighbours = fusedprox.Graph.knn(X, 8, phi=2)
    figure, axes = plt.subplots(1, 3, figsize=(11, 2.4), layout="constrained")
    for ax, graph, norm in zip(
        axes, (None, neighbours, neighbours), (1, 1, 2), strict=True
    ):
        model = ConvexClustering(2, n_neighbors=graph and 8, phi=2, norm=norm).fit(X)
        lams = model.alpha_ * len(X) * np.linspace(0, 1, 60) ** 3
        path = fusedprox.clusterpath(X, lams, graph=graph, norm=norm)
        ax.plot(*path.centroids.transpose(2, 0, 1), color="0.6", linewidth=0.5)
        ax.scatter(*X.T, c=model.labels_, s=12, cmap="tab10", vmax=9, zorder=3)
        ax.scatter(*model.cluster_centers_.T, c="black", marker="*", s=70, zorder=4)
        title = f"{'All pairs' if graph is None else '8 neighbours'}, L{norm} norm"
        ax.set(title=title, xticks=[], yticks=[], aspect="equal")
        print(f"{title}: clusters of {np.bincount(model.labels_).tolist()} points")
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "weighted-clustering.png")
