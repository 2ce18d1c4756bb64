from functools import partial

import numpy as np

import fusedprox

from support.entry_points import EntryPoint, whole_numbers


def symmetric(n):
    values = whole_numbers(n, n)
    return np.maximum(values, values.T)


def covariance(n):
    root = whole_numbers(n, n) % 2
    return root @ root.T + 2 * np.eye(n)


def singular_correlations(p):
    return np.corrcoef(np.random.default_rng(0).normal(size=(p, 20)))


def long_prox():
    weights = 0.2 * fusedprox.concave_weights(1999, beta=0.01)
    return partial(fusedprox.prox_degree, singular_correlations(2000), weights, tol=0)


def long_fit():
    # So large that one call of LAPACK may outlast the second. The path's are short.
    S = singular_correlations(1800)
    return partial(fusedprox.scale_free_precision, S, 0.01, solver="admm")


def path_covariances(**arguments):
    path = fusedprox.scale_free_path(**arguments)
    return [path.result(index).covariance for index in range(len(path.lams))]


def joint_covariances(covariances, **penalties):
    # Frames have two dimensions, so the suite varies one class, which is given twice.
    fit = fusedprox.joint_precision([covariances] * 2, **penalties, n_samples=[10, 30])
    return fit.covariances


def long_joint_fit():
    S = [singular_correlations(700)] * 2
    return partial(fusedprox.joint_precision, S, 0.01, 0.01)


ENTRY_POINTS = [
    EntryPoint(
        "joint_precision",
        joint_covariances,
        lambda n: {"covariances": covariance(n), "lam": 1.0, "lam_fuse": 0.25},
        data=("covariances",),
        penalties=("lam", "lam_fuse"),
        sized=("covariances",),
        traits={"scale"},
        tolerance=1e-9,
        long_call=long_joint_fit,
    ),
    EntryPoint(
        "prox_degree",
        fusedprox.prox_degree,
        lambda n: {"Z": symmetric(n), "weights": np.arange(n, 1, -1.0)},
        data=("Z",),
        penalties=("weights",),
        sized=("Z", "weights"),
        traits={"float32", "tiny", "prox", "scale"},
        tolerance=1e-9,
        long_call=long_prox,
    ),
    EntryPoint(
        "scale_free_precision",
        lambda **arguments: fusedprox.scale_free_precision(**arguments).covariance,
        lambda n: {"S": covariance(n), "lam": 1.0},
        data=("S",),
        sized=("S",),
        choices={"h": "sqrt", "solver": "admm"},
        traits={"scale"},
        tolerance=1e-9,
        long_call=long_fit,
    ),
    EntryPoint(
        "scale_free_path",
        path_covariances,
        lambda n: {"S": covariance(n), "lams": np.array([1.0, 3.0])},
        data=("S",),
        penalties=("lams",),
        sized=("S",),
        choices={"h": "sqrt", "solver": "admm"},
        traits={"scale"},
        tolerance=1e-9,
        long_call=lambda: partial(
            fusedprox.scale_free_path, singular_correlations(550)
        ),
    ),
    EntryPoint(
        "scale_free_lam_max",
        fusedprox.scale_free_lam_max,
        lambda n: {"S": covariance(n)},
        data=("S",),
        penalties=(),
        sized=("S",),
        choices={"h": "sqrt"},
        traits={"scale"},
    ),
]
