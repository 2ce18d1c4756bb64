import numpy as np
from scipy import sparse

from fusedprox import Graph, prox_tv_graph
from fusedprox.estimators import FusedLasso

from support.campaigns import draw_values, draw_weights


def draw_fused_lasso(rng):
    n, p = rng.integers(1, 25), rng.integers(1, rng.choice([5, 25]))
    X = draw_values(rng, n * p).reshape(n, p)
    X[:, rng.integers(p)] = X[:, 0] * rng.integers(2)
    edges = rng.integers(p, size=(rng.integers(2 * p), 2))
    y, weights = draw_values(rng, n), draw_weights(rng, n, zeros=False)
    # Penalties on the scale of the gradient, at which some features fuse and some not.
    scale = (
        abs(weights * (y - np.average(y, weights=weights)) @ X).max() / weights.sum()
    )
    alpha, l1 = max(scale, 1e-6) * 10 ** rng.uniform(-3, 0, 2)
    return {
        "X": X,
        "y": y,
        "alpha": alpha * (rng.random() < 0.95),
        "l1": l1 * rng.choice([0, 0.3]),
        "weights": weights,
        "edges": edges if rng.random() < 0.5 else None,
        "is_sparse": rng.random() < 0.3,
    }


def check_fused_lasso(X, y, alpha, l1, weights, edges, is_sparse):
    p = X.shape[1]
    graph = None if edges is None else Graph(edges, p)
    model = FusedLasso(alpha, l1=l1, graph=graph, tol=1e-10)
    model.fit(sparse.csr_array(X) if is_sparse else X, y, weights)
    shares = weights / weights.sum()
    residual = shares * (y - model.predict(X))
    # A minimiser is a fixed point of the proximal-gradient step, of any length. A long
    # step shows an error in the gradient, which is then compared with the penalty.
    terms = shares * (abs(y) + abs(X) @ abs(model.coef_) + abs(model.intercept_))
    tolerance = 1e-3 * max(alpha, l1) + 1e-10 * (terms @ abs(X)).max() + 1e-100
    step = (abs(model.coef_).max() or 1) / (1e3 * tolerance)
    moved = prox_tv_graph(
        model.coef_ + step * residual @ X,
        graph or Graph.chain(p),
        step * alpha,
        l1=step * l1,
    )
    assert abs(moved - model.coef_).max() <= step * tolerance
    assert abs(residual.sum()) <= 1e-9 * (1 + abs(model.coef_).max())


CAMPAIGNS = [(draw_fused_lasso, check_fused_lasso)]
