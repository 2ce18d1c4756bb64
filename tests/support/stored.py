"""One of each public object that users pickle, with what it must still answer.

For a release, store them: python -P tests/support/stored.py tests/stored/VERSION.pickle
"""

import pickle
import sys
from pathlib import Path

import numpy as np

import fusedprox
from fusedprox import estimators

X = np.cos(np.arange(72.0) ** 2).reshape(24, 3)
AREAS = np.arange(24) % 4
Y = 2 * X[:, 0] + (AREAS > 1) + 0.1 * np.sin(np.arange(24.0) ** 2)
TABLE = np.column_stack([X, AREAS])
S = np.cov(X.cumsum(axis=1).T)
RING = [(0, 1), (1, 2), (2, 3), (3, 0)]

#: For each class: how to make one, and how to read it.
RECIPES = {
    "ClusterPath": (
        lambda: fusedprox.clusterpath(X, [0.02, 0.05]),
        lambda path: path.centroids[0] + path.labels(1)[:, None],
    ),
    "ClusterTree": (
        lambda: fusedprox.cluster_tree(X, sample_weight=AREAS + 1),
        lambda tree: tree.centroids(0.01) + tree.labels(n_clusters=3)[:, None],
    ),
    "Graph": (
        lambda: fusedprox.Graph([("a", "b"), ("b", "c")], weights=[2, 3]),
        lambda graph: graph.to_sparse().toarray() + list(graph.nodes).index("c"),
    ),
    "GraphSolver": (
        lambda: fusedprox.GraphSolver(RING, sample_weight=[1, 2, 3, 4]),
        lambda solver: solver.solve(Y[:4], 0.1).x,
    ),
    "GraphSolution": (
        lambda: fusedprox.GraphSolver(RING).solve(Y[:4], 0.1),
        lambda solution: solution.x + solution.labels,
    ),
    "TVPath": (lambda: fusedprox.tv_path(Y[:4], RING), lambda path: path.at(0.1)),
    "GeneralizedLassoPath": (
        lambda: fusedprox.generalized_lasso_path(
            Y, fusedprox.trend_filtering_matrix(24)
        ),
        lambda path: path.at(0.3),
    ),
    "SegmentResult": (
        lambda: fusedprox.segment(Y, by=AREAS, penalty=1),
        lambda fit: fit.table["level"][fit.labels],
    ),
    "TrendResult": (
        lambda: fusedprox.trend_filter(Y, 0.3),
        lambda fit: fit.predict([-1, 2.5]),
    ),
    "FusedRegressionResult": (
        lambda: fusedprox.fused_regression(X, Y, AREAS, RING),
        lambda fit: fit.predict(X, AREAS),
    ),
    "PrecisionResult": (
        lambda: fusedprox.scale_free_precision(S, 0.1),
        lambda fit: fit.partial_correlations,
    ),
    "PrecisionPath": (
        lambda: fusedprox.scale_free_path(S, [0.2, 0.1], n_samples=24),
        lambda path: path.result().precision,
    ),
    "JointPrecisionResult": (
        lambda: fusedprox.joint_precision([S, S + np.eye(3)], 0.1, 0.05),
        lambda fit: fit.partial_correlations,
    ),
    "JointGraphicalLasso": (
        lambda: estimators.JointGraphicalLasso(0.1, 0.1).fit(X, AREAS > 1),
        lambda model: model.precisions_,
    ),
    "ConvexClustering": (
        lambda: estimators.ConvexClustering(3).fit(X),
        lambda model: model.cluster_centers_[model.labels_],
    ),
    "HierarchicalConvexClustering": (
        lambda: estimators.HierarchicalConvexClustering(3).fit(X),
        lambda model: model.predict(X / 2) + model.labels_,
    ),
    "FusedLasso": (
        lambda: estimators.FusedLasso(0.01).fit(X, Y),
        lambda model: model.predict(X),
    ),
    "FusedLassoCV": (
        lambda: estimators.FusedLassoCV(alphas=[0.1, 0.01], cv=2).fit(X, Y),
        lambda model: model.predict(X),
    ),
    "FusedLassoClassifier": (
        lambda: estimators.FusedLassoClassifier(l1=0.01).fit(X, AREAS),
        lambda model: model.predict_proba(X),
    ),
    "Slope": (
        lambda: estimators.Slope(0.01, loss="gamma").fit(X, np.exp(Y)),
        lambda model: model.predict(X),
    ),
    "SlopeCV": (
        lambda: estimators.SlopeCV(alphas=[0.1, 0], cv=2).fit(X, Y),
        lambda model: model.predict(X),
    ),
    "SlopeClassifier": (
        lambda: estimators.SlopeClassifier().fit(X, Y > 0),
        lambda model: model.decision_function(X),
    ),
    "FusedLassoPath": (
        lambda: estimators.fused_lasso_path(X, Y, [0.1, 0.01]),
        lambda path: path.coefs,
    ),
    "FusedAreaRegressor": (
        lambda: estimators.FusedAreaRegressor(RING, area=3).fit(TABLE, Y),
        lambda model: model.predict(TABLE),
    ),
    "ScaleFreeGraphicalLasso": (
        lambda: estimators.ScaleFreeGraphicalLasso().fit(X.cumsum(axis=1)),
        lambda model: model.precision_,
    ),
}


def store():
    """Return a pickle of each class's object, with its answer."""
    objects = {name: make() for name, (make, _) in RECIPES.items()}
    answers = {
        name: read(objects[name]).tolist() for name, (_, read) in RECIPES.items()
    }
    return pickle.dumps((objects, answers), protocol=4)


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(store())
