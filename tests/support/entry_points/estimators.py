from functools import cache, partial

import numpy as np

import fusedprox
from fusedprox import estimators

from support.entry_points import EntryPoint, whole_numbers, whole_weights

CHAIN = fusedprox.Graph.chain(3)
AREAS = np.arange(12) % 3


def fitted(estimator, attribute):
    def fit(**arguments):
        names = arguments.keys() & {"X", "y", "sample_weight"}
        data = {name: arguments.pop(name) for name in names}
        return getattr(estimator(**arguments).fit(**data), attribute)

    return fit


def rows(n, **options):
    data = {"X": whole_numbers(n, 3), "y": whole_numbers(n, seed=3)}
    return data | {"sample_weight": whole_weights(n)} | options


@cache
def model(name, **options):
    return getattr(estimators, name)(**options).fit(**rows(12))


def predict(name, X, **options):
    return model(name, **options).predict(X)


@cache
def regression():
    options = {"areas": AREAS, "graph": CHAIN, "lam_group": 0.5, "lam_fuse": 2}
    return fusedprox.fused_regression(**rows(12, **options))


@cache
def network():
    return estimators.ScaleFreeGraphicalLasso(0.1).fit(whole_numbers(12, 3))


def long_search():
    X = np.random.default_rng(0).normal(size=(60_000, 2))
    return partial(estimators.ConvexClustering(5, n_neighbors=8, n_threads=1).fit, X)


def long_hierarchy():
    X = np.random.default_rng(0).normal(size=(300_000, 2))
    return partial(estimators.HierarchicalConvexClustering(5).fit, X)


def long_cross_validation():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(500, 8000)).cumsum(axis=1), rng.normal(size=500)
    return partial(estimators.FusedLassoCV([1e-9], tol=0, max_iter=10**5).fit, X, y)


SUPERVISED = {
    "data": ("y", "X"),
    "weights": ("sample_weight",),
    "sized": ("sample_weight",),
    "traits": {"sklearn"},
}
X_ALONE = {"data": ("X",), "penalties": ()}

ENTRY_POINTS = [
    EntryPoint(
        "ConvexClustering.fit",
        fitted(estimators.ConvexClustering, "cluster_centers_"),
        lambda n: {
            "X": whole_numbers(n, 2),
            "sample_weight": whole_weights(n),
            "alpha": 0.01,
        },
        data=("X",),
        penalties=("alpha",),
        weights=("sample_weight",),
        sized=("sample_weight",),
        choices={"norm": 2},
        traits={"sklearn", "n_threads", "scale", "shift"},
        long_call=long_search,
    ),
    EntryPoint(
        "HierarchicalConvexClustering.fit",
        fitted(partial(estimators.HierarchicalConvexClustering, 3), "labels_"),
        lambda n: {"X": whole_numbers(n, 2), "sample_weight": whole_weights(n)},
        weights=("sample_weight",),
        sized=("sample_weight",),
        choices={"norm": 2, "min_cluster_size": "auto"},
        traits={"sklearn", "n_threads"},
        long_call=long_hierarchy,
        **X_ALONE,
    ),
    EntryPoint(
        "FusedLasso.fit",
        fitted(estimators.FusedLasso, "coef_"),
        partial(rows, alpha=2.0, l1=1.0),
        penalties=("alpha", "l1"),
        on_nodes={"X": 1},
        **SUPERVISED,
    ),
    EntryPoint(
        "FusedLassoCV.fit",
        fitted(partial(estimators.FusedLassoCV, cv=2), "coef_"),
        partial(rows, alphas=np.array([2.0, 9.0]), l1=1.0),
        penalties=("alphas", "l1"),
        on_nodes={"X": 1},
        long_call=long_cross_validation,
        **SUPERVISED,
    ),
    EntryPoint(
        "FusedAreaRegressor.fit",
        fitted(estimators.FusedAreaRegressor, "coef_"),
        partial(rows, alpha_group=0.1, alpha_fuse=0.1),
        penalties=("alpha_group", "alpha_fuse"),
        choices={"criterion": "egcv", "solver": "cda"},
        **SUPERVISED,
    ),
    EntryPoint(
        "ScaleFreeGraphicalLasso.fit",
        fitted(estimators.ScaleFreeGraphicalLasso, "precision_"),
        lambda n: {"X": whole_numbers(n, 3), "alpha": 0.05},
        data=("X",),
        choices={"h": "sqrt", "solver": "admm", "covariance": "precomputed"},
        penalties=(),
        traits={"sklearn"},
    ),
    EntryPoint(
        "JointGraphicalLasso.fit",
        fitted(estimators.JointGraphicalLasso, "precisions_"),
        lambda n: {
            "X": whole_numbers(n, 3),
            "y": np.arange(n) % 2,
            "alpha": 0.05,
            "alpha_fuse": 0.05,
        },
        sized=("y",),
        choices={"missing": "pairwise"},
        traits={"sklearn"},
        also=("JointGraphicalLasso.score",),
        **X_ALONE,
    ),
    EntryPoint(
        "ScaleFreeGraphicalLasso.score",
        lambda X: np.array([network().score(X)]),
        lambda n: {"X": whole_numbers(n, 3, seed=5)},
        traits={"sklearn"},
        **X_ALONE,
    ),
    *(
        EntryPoint(
            f"{name}.predict",
            partial(predict, name, **options),
            lambda n: {"X": whole_numbers(n, 3, seed=5)},
            traits={"sklearn", "product"},
            **X_ALONE,
        )
        for name, options in [
            ("FusedLasso", {}),
            ("HierarchicalConvexClustering", {"n_clusters": 3}),
            ("FusedAreaRegressor", {"alpha_group": 0.1}),
        ]
    ),
    EntryPoint(
        "FusedRegressionResult.predict",
        lambda X, areas: regression().predict(X, areas),
        lambda n: {"X": whole_numbers(n, 3, seed=5), "areas": np.arange(n) % 3},
        sized=("X", "areas"),
        traits={"product"},
        **X_ALONE,
    ),
    EntryPoint(
        "FusedRegressionResult.design",
        lambda X, areas: regression().design(X, areas),
        lambda n: {"X": whole_numbers(n, 3, seed=5), "areas": np.arange(n) % 3},
        sized=("X", "areas"),
        **X_ALONE,
    ),
]
