from functools import partial

import numpy as np

import fusedprox

from support.entry_points import EntryPoint, whole_numbers, whole_weights


def fitted_values(X, areas, **arguments):
    graph = fusedprox.Graph.chain(3)
    fit = fusedprox.fused_regression(X, areas=areas, graph=graph, **arguments)
    # At rows of one layout, since BLAS rounds a product by the layout of X.
    return fit.predict(whole_numbers(len(areas), len(fit.coef), seed=2), areas)


def family_rows(n, family):
    return {
        "X": whole_numbers(n, 2, seed=2),
        "y": whole_numbers(n) % 2 + whole_numbers(n) // 2 * (family == "poisson"),
        "areas": np.arange(n) % 3,
        "sample_weight": whole_weights(n),
        "exposure": whole_numbers(n, seed=4) + 41,
        "family": family,
        "dispersion": 1.0,
        "lam_group": 0.5,
        "lam_fuse": 2.0,
        "adaptive": False,
    }


def long_regression(**options):
    rng = np.random.default_rng(0)
    graph = fusedprox.Graph.grid((400, 400))
    areas = np.tile(np.arange(graph.n_nodes), 2)
    X, y = rng.normal(size=(len(areas), 10)), rng.poisson(5, len(areas))
    return partial(fusedprox.fused_regression, X, y, areas, graph, **options)


def long_knn():
    X = np.random.default_rng(0).normal(size=(200_000, 16))
    return partial(fusedprox.Graph.knn, X, 5)


ENTRY_POINTS = [
    EntryPoint(
        "fused_regression",
        fitted_values,
        lambda n: {
            "X": whole_numbers(n, 2, seed=2),
            "y": whole_numbers(n),
            "areas": np.arange(n) % 3,
            "sample_weight": whole_weights(n),
            "lam_group": 0.5,
            "lam_fuse": 2.0,
            "adaptive": False,
        },
        data=("y", "X"),
        penalties=("lam_group", "lam_fuse"),
        weights=("sample_weight",),
        sized=("X", "y", "areas", "sample_weight"),
        choices={"criterion": "egcv", "solver": "cda"},
        traits={"scale", "shift"},
        long_call=long_regression,
    ),
    *(
        EntryPoint(
            f"fused_regression-{family}",
            fitted_values,
            partial(family_rows, family=family),
            data=("y", "X"),
            penalties=("lam_group", "lam_fuse", "dispersion"),
            weights=("sample_weight", "exposure"),
            sized=("X", "y", "areas", "sample_weight", "exposure"),
            choices={"family": family},
            traits={"product"},
            long_call=partial(long_regression, family=family)
            if family == "poisson"
            else None,
        )
        for family in ("poisson", "binomial")
    ),
    EntryPoint(
        "Graph.knn",
        lambda X, phi: fusedprox.Graph.knn(X, 3, phi=phi).to_sparse().toarray(),
        lambda n: {"X": whole_numbers(n, 2), "phi": 0.01},
        data=("X",),
        penalties=("phi",),
        long_call=long_knn,
    ),
]
