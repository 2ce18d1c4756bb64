import warnings

import numpy as np
from numpy.testing import assert_allclose

import fusedprox
from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._kernels.covariance.joint_penalty import GraphFusion

from support.campaigns import draw_lam, draw_values, draw_weights
from support.precision import (
    assert_is_degree_prox,
    every_edge_set,
    objective,
)


def draw_degree(rng):
    p = rng.integers(2, 6)
    upper = np.triu(draw_values(rng, p * p).reshape(p, p))
    weights = np.sort(draw_weights(rng, p - 1))[::-1] * draw_lam(rng)
    return {"Z": upper + np.triu(upper, 1).T, "weights": weights}


def check_degree(Z, weights):
    assert_is_degree_prox(Z, weights, fusedprox.prox_degree(Z, weights))


def draw_lam_max(rng):
    p = rng.integers(2, 6)
    root = draw_values(rng, p * p).reshape(p, p)
    steps = np.sort(np.append(draw_weights(rng, p - 2), 1))[::-1]
    return {"S": root @ root.T + np.eye(p), "steps": steps}


def check_lam_max(S, steps):
    h = np.append(0, np.cumsum(steps)).__getitem__
    pulls, costs = every_edge_set(S, steps)
    lam_max = fusedprox.scale_free_lam_max(S, h=h)
    assert_allclose(lam_max, (pulls / costs).max(), rtol=1e-6)
    assert len(fusedprox.scale_free_precision(S, lam_max, h=h).edges) == 0


def draw_joint(rng):
    n_classes, p = rng.integers(2, 7), rng.integers(2, 4)
    roots = rng.integers(-2, 3, (n_classes, p, p))
    pairs = np.transpose(np.triu_indices(n_classes, 1))
    edges = pairs if rng.integers(2) else pairs[pairs[:, 1] == pairs[:, 0] + 1]
    return {
        "S": roots @ roots.transpose(0, 2, 1) + np.eye(p),
        "lams": (draw_lam(rng), draw_lam(rng)),
        "sizes": rng.integers(1, 4, n_classes),
        "edges": edges,
        "weights": draw_weights(rng, len(edges)) if rng.integers(2) else None,
    }


def check_joint(S, lams, sizes, edges, weights):
    """A gradient step, and then the operator for any graph, must leave the answer."""
    graph = fusedprox.Graph(edges, len(S), weights=weights)
    fit = fusedprox.joint_precision(S, *lams, n_samples=sizes, graph=graph, tol=1e-12)
    x, c = fit.precisions, (sizes / sizes.mean())[:, None, None]
    operator = GraphFusion(np.ones(S.shape[:2]), *lams, graph.edges, graph.weights)
    moved = operator.apply(x - c * (S - np.linalg.inv(x)), Interrupt())
    assert fit.converged
    assert_allclose(moved, np.triu(x), atol=1e-4)


def draw_correlations(rng):
    """Return a matrix with a unit diagonal that is often singular or indefinite."""
    p = rng.integers(2, 6)
    upper = np.triu(rng.integers(-10, 11, (p, p)) / 10, 1)
    return {"S": np.eye(p) + upper + upper.T, "lam": rng.uniform(0.02, 0.7)}


def check_lasso(S, lam):
    """An answer must have a dual point that closes its gap, or else a lam be named."""
    try:
        fit = fusedprox.scale_free_precision(S, lam, h="linear")
    except ValueError as error:
        # S soft-thresholded would be a dual point if it were definite.
        assert np.linalg.eigvalsh(nearest_dual(S, lam, np.eye(len(S))))[0] < 1e-9
        enough = float(str(error).split()[-3])
        assert enough > lam
        lam, fit = enough, fusedprox.scale_free_precision(S, enough, h="linear")
    # Complementary slackness fixes the dual point on the edges.
    guess = np.where(fit.precision == 0, fit.covariance, S + np.sign(fit.precision))
    root = np.linalg.cholesky(polished_dual(S, lam, guess, fit.precision == 0))
    bound = 2 * np.log(root.diagonal()).sum() + len(S)
    assert fit.converged
    assert objective(S, fit.precision, np.full(len(S) - 1, lam)) - bound < 1e-6


def nearest_dual(S, lam, matrix):
    room = lam * (1 - np.eye(len(S)))
    return np.clip(matrix, S - room, S + room)


def polished_dual(S, lam, guess, is_free):
    """Raise log det by Newton steps in the free entries, and stay feasible.

    The inverse of a nearly optimal precision is a poor dual point if it is nearly
    singular, since its error grows with the condition number.
    """
    dual = nearest_dual(S, lam, guess)
    i, j = np.nonzero(np.triu(is_free))
    for _ in range(10):
        inverse = np.linalg.inv(dual)
        cross = inverse[np.ix_(i, j)]
        hessian = inverse[np.ix_(i, i)] * inverse[np.ix_(j, j)] + cross * cross.T
        step = np.zeros_like(dual)
        step[i, j] = step[j, i] = np.linalg.solve(hessian, inverse[i, j])
        # Damping by the Newton decrement keeps the step in the definite cone.
        decrement = np.sqrt(abs(np.sum(step * inverse)))
        dual = nearest_dual(S, lam, dual + step / (1 + decrement))
        if decrement < 1e-6:
            break
    return dual


def draw_refit(rng):
    p = rng.integers(2, 7)
    root = rng.integers(-2, 3, (p, p))
    return {"S": root @ root.T + np.eye(p), "lam": rng.uniform(0.1, 4)}


def check_refit(S, lam):
    """A maximum of the likelihood has the covariances of S wherever it is free."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the (best|extended)|most of the edges")
        path = fusedprox.scale_free_path(
            S, [2 * lam, lam], n_samples=50, h="linear", refit=True, tol=1e-13
        )
    refit, is_free = path.result(1, refit=True), path.result(1).precision != 0
    assert not refit.precision[~is_free].any()
    assert_allclose(np.linalg.inv(refit.precision)[is_free], S[is_free], atol=1e-4)


CAMPAIGNS = [
    (draw_degree, check_degree),
    (draw_lam_max, check_lam_max),
    (draw_joint, check_joint),
    (draw_correlations, check_lasso),
    (draw_refit, check_refit),
]
