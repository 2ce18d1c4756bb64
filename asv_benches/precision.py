"""The degree operator and the graphical model."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import fusedprox

from .common import (
    Row,
    best_times,
    largest_difference,
    optional_peer,
    race,
    required_peer,
    yardstick,
)
from .hubs import hub_correlations, hub_samples

# The lams at which each h finds about 3,500 edges among 500 variables.
LAMS = {"linear": 0.1, "sqrt": 0.159}


def lasso_objective(S: Any, precision: Any) -> float:
    penalty = LAMS["linear"] * (np.abs(precision).sum() - precision.trace())
    return float(np.vdot(S, precision) - np.linalg.slogdet(precision)[1] + penalty)


def scikit_learn_precision(peer: Any, S: Any, **options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return peer.graphical_lasso(S, LAMS["linear"], **options)[1]


class DegreeOperator:
    params = [60, 500, 2000]
    param_names = ["p"]

    def setup(self, p: int) -> None:
        self.Z = hub_correlations(p)
        self.weights = LAMS["sqrt"] * fusedprox.concave_weights(p - 1)

    def time_prox_degree(self, p: int) -> None:
        fusedprox.prox_degree(self.Z, self.weights)


class Precision:
    params = [[60, 500, 2000], list(LAMS)]
    param_names = ["p", "h"]
    timeout = 300

    def setup(self, p: int, h: str) -> None:
        self.S = hub_correlations(p)

    def time_fit(self, p: int, h: str) -> None:
        fusedprox.scale_free_precision(self.S, LAMS[h], h=h)

    def peakmem_fit(self, p: int, h: str) -> None:
        fusedprox.scale_free_precision(self.S, LAMS[h], h=h)


class Solvers:
    params = [["auto", "admm", "nested"], [500, 20]]
    param_names = ["solver", "n_samples"]

    def setup(self, solver: str, n_samples: int) -> None:
        self.S = hub_correlations(200, n_samples)

    def time_fit(self, solver: Any, n_samples: int) -> None:
        fusedprox.scale_free_precision(self.S, LAMS["sqrt"], solver=solver)


class PrecisionPath:
    def setup(self) -> None:
        self.S = hub_correlations(200)

    def time_path(self) -> None:
        fusedprox.scale_free_path(self.S, n_samples=500)


class GraphicalLasso:
    params = [[(1500, 500, 0.13), (200, 20, 0.15)]]
    param_names = ["p, n_samples, lam"]

    def setup(self, case: tuple[int, int, float]) -> None:
        self.S = hub_correlations(*case[:2])

    def time_fit(self, case: tuple[int, int, float]) -> None:
        fusedprox.scale_free_precision(self.S, case[2], h="linear")


def class_correlations() -> Any:
    """Return 3 classes of 200 samples on one tree; two have lost some of its edges."""
    rng = np.random.default_rng(0)
    classes = hub_samples(200, 600)[0].reshape(3, 200, 200)
    for k in 1, 2:
        columns = rng.choice(200, 20, replace=False)
        classes[k][:, columns] = rng.normal(size=(200, 20))
    return np.array([np.corrcoef(rows.T) for rows in classes])


class JointPrecision:
    def setup(self) -> None:
        self.S = class_correlations()

    def time_fit(self) -> None:
        fusedprox.joint_precision(self.S, 0.1, 0.05)


class ScikitLearn:
    def setup(self) -> None:
        self.peer = required_peer("sklearn.covariance")
        self.S = hub_correlations(500)

    def time_graphical_lasso(self) -> None:
        scikit_learn_precision(self.peer, self.S, enet_tol=1e-7)


def lasso_rows(S: Any) -> Iterator[Row]:
    """Race scikit-learn. The difference is how far our objective is above its own."""
    peer = optional_peer("sklearn.covariance")
    workload = "graphical lasso, p = 500, tol=1e-12"

    def ours() -> Any:
        fit = fusedprox.scale_free_precision(S, LAMS["linear"], h="linear", tol=1e-12)
        return fit.precision

    def excess(ours: Any, theirs: Any) -> float:
        return max(lasso_objective(S, ours) - lasso_objective(S, theirs), 0.0)

    # Only with a tighter inner tolerance does scikit-learn meet its outer one here.
    tuned = peer and partial(scikit_learn_precision, peer, S, enet_tol=1e-7)
    peers = {"scikit-learn": tuned}
    yield from race(workload, ours, peers, target=10, difference=excess, tolerance=0)


def joint_rows() -> Iterator[Row]:
    """Race gglasso, whose fused model is ours on a chain, to at least its accuracy."""
    peer, S = optional_peer("gglasso.solver.admm_solver"), class_correlations()
    chain = fusedprox.Graph.chain(len(S))

    def ours(lam: float, tol: float) -> Any:
        return fusedprox.joint_precision(
            S, lam, lam / 2, graph=chain, tol=tol
        ).precisions

    def theirs(lam: float) -> Any:
        assert peer is not None
        start = np.array([np.eye(len(each)) for each in S])
        with contextlib.redirect_stdout(io.StringIO()):
            fit, _ = peer.ADMM_MGL(S, lam, lam / 2, "FGL", start, tol=1e-8, rtol=1e-5)
        return fit["Theta"]

    def difference(exact: Any, ours: Any, theirs: Any) -> float:
        if largest_difference(ours, exact) > largest_difference(theirs, exact):
            raise AssertionError("joint precision: gglasso is the more accurate")
        return largest_difference(ours, theirs)

    if peer:
        theirs(0.15)  # compiles on first use
    for lam, tol in (0.15, 1e-11), (0.05, 1e-9):
        yield from race(
            f"joint_precision, 3 × 200, lam {lam}, tol={tol:g}",
            partial(ours, lam, tol),
            {"gglasso": peer and partial(theirs, lam)},
            target=10,
            difference=partial(difference, ours(lam, 1e-13)),
            tolerance=1e-3,
        )


def comparisons() -> Iterator[Row]:
    S = hub_correlations(500)
    yield from lasso_rows(S)
    yield from joint_rows()

    calls = [partial(fusedprox.scale_free_precision, S, LAMS[h], h=h) for h in LAMS]
    (linear, sqrt), fits = best_times(calls)
    counts = [f"{len(fit.edges):,} edges" for fit in fits]
    workload = f"scale_free_precision, p = 500, {counts[1]}"
    yield yardstick(workload, f"graphical lasso, {counts[0]}", sqrt, linear, target=4)

    for n in (500, 20):
        fit = partial(
            fusedprox.scale_free_precision, hub_correlations(200, n), LAMS["sqrt"]
        )
        yield from race(
            f"scale_free_precision, p = 200 from {n} samples",
            fit,
            {f'solver="{s}"': partial(fit, solver=s) for s in ("admm", "nested")},
            difference=lambda a, b: abs(a.covariance - b.covariance).max(),
            tolerance=1e-3,
        )
