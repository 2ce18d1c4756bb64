import numpy as np
from numpy.testing import assert_allclose

import fusedprox

from support.campaigns import draw_lam, draw_values, draw_weights
from support.precision import assert_is_degree_prox, every_edge_set, joint_objective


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
    n_classes, p = rng.integers(2, 5), rng.integers(2, 5)
    roots = rng.integers(-2, 3, (n_classes, p, p))
    return {
        "S": roots @ roots.transpose(0, 2, 1) + np.eye(p),
        "lams": (draw_lam(rng), draw_lam(rng)),
        "sizes": rng.integers(1, 4, n_classes),
    }


def check_joint(S, lams, sizes):
    """The operator for all pairs must agree with the one for any graph."""
    graph = fusedprox.Graph.complete(len(S))
    nearly = fusedprox.Graph(graph.edges, weights=1 + 1e-13 * np.arange(graph.n_edges))
    fits = [
        fusedprox.joint_precision(S, *lams, n_samples=sizes, graph=each)
        for each in (graph, nearly)
    ]
    first, second = (joint_objective(S, fit, sizes, graph) for fit in fits)
    assert all(fit.converged for fit in fits)
    assert -fits[1].gap - 1e-11 <= first - second <= fits[0].gap + 1e-11


CAMPAIGNS = [
    (draw_degree, check_degree),
    (draw_lam_max, check_lam_max),
    (draw_joint, check_joint),
]
