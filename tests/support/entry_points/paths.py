from functools import partial

import numpy as np

import fusedprox

from support.entry_points import EntryPoint, whole_numbers, whole_weights


def tv(lam, **arguments):
    return fusedprox.tv_path(**arguments).at(lam)


def graph_arguments(n):
    edges = [(i, j) for i in range(n) for j in (i + 1, i + 3) if j < n]
    graph = fusedprox.Graph(np.array(edges, int).reshape(-1, 2), n)
    return tv_arguments(n) | {"graph": graph}


def tv_arguments(n):
    return {"y": whole_numbers(n), "lam": 2.5, "sample_weight": whole_weights(n)}


def generalized(y, D, lam, X=None):
    return fusedprox.generalized_lasso_path(y, D, X=X).at(lam)


def noise(n):
    return np.random.default_rng(0).normal(size=n)


def long_chain():
    return partial(fusedprox.tv_path, noise(8 * 10**6))


def long_graph():
    return partial(fusedprox.tv_path, noise(400**2), fusedprox.Graph.grid((400, 400)))


def long_replay():
    return partial(fusedprox.tv_path(noise(10**6)).at, np.linspace(0, 5, 200))


def long_design():
    # A wider X would leave the calling thread, whose processor time the tests read.
    X, D = noise((600, 590)), fusedprox.trend_filtering_matrix(590, 2)
    return partial(fusedprox.generalized_lasso_path, noise(len(X)), D, X=X)


def long_generalized():
    D = fusedprox.trend_filtering_matrix(2500)
    return partial(fusedprox.generalized_lasso_path, noise(2500), D)


TV = {
    "weights": ("sample_weight",),
    "sized": ("sample_weight",),
    "traits": {"tiny", "prox", "scale", "shift", "outlier"},
}

ENTRY_POINTS = [
    EntryPoint("tv_path", tv, tv_arguments, long_call=long_chain, **TV),
    EntryPoint(
        "TVPath.at",
        tv,
        lambda n: {"y": whole_numbers(n), "lam": np.array([4, 2.5, 4])},
        traits={"tiny", "prox", "scale", "shift"},
        long_call=long_replay,
    ),
    EntryPoint(
        "tv_path-graph",
        tv,
        graph_arguments,
        on_nodes={"y": 0, "sample_weight": 0},
        long_call=long_graph,
        **TV,
    ),
    EntryPoint(
        "generalized_lasso_path",
        generalized,
        lambda n: {"y": whole_numbers(n), "D": np.diff(np.eye(n), axis=0), "lam": 2.5},
        data=("y", "D"),
        sized=("y",),
        traits={"tiny", "prox", "scale", "shift", "outlier"},
        long_call=long_generalized,
        also=("GeneralizedLassoPath.at",),
    ),
    EntryPoint(
        "generalized_lasso_path-X",
        generalized,
        lambda n: {
            "y": whole_numbers(n),
            "D": np.diff(np.eye(4), axis=0),
            "X": whole_numbers(n, 4, seed=2),
            "lam": 25.0,
        },
        data=("y", "D", "X"),
        sized=("X",),
        traits={"scale"},
        long_call=long_design,
    ),
]
