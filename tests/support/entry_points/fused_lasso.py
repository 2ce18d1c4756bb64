from functools import partial

import numpy as np

from fusedprox.estimators import FusedLasso, fused_lasso_path

from support.entry_points import EntryPoint, whole_numbers, whole_weights


def coefficients(**arguments):
    return fused_lasso_path(**arguments).coefs


def long_fit():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 8000)).cumsum(axis=1)
    return partial(FusedLasso(1e-9, tol=0, max_iter=10**5).fit, X, rng.normal(size=500))


ENTRY_POINTS = [
    EntryPoint(
        "fused_lasso_path",
        coefficients,
        lambda n: {
            "y": whole_numbers(n, seed=3),
            "X": whole_numbers(n, 5),
            "alphas": np.array([2.0, 9.0]),
            "l1": 1.0,
            "sample_weight": whole_weights(n),
        },
        data=("y", "X"),
        penalties=("alphas", "l1"),
        weights=("sample_weight",),
        sized=("y", "X", "sample_weight"),
        on_nodes={"X": 1},
        traits={"scale"},
        long_call=long_fit,
    ),
]
