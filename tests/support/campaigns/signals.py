import numpy as np

import fusedprox

from support.campaigns import draw_lam, draw_values, draw_weights
from support.graph import components
from support.signals import (
    least_costs,
    partition_cost,
    robust_slopes,
    steepest_descent,
)


def draw_segment(rng):
    loss = rng.choice(["squared", "poisson", "binomial", "biweight"])
    n = int(rng.integers(1, 11))
    shape = (n,) if loss == "biweight" or rng.random() < 0.7 else (n, 2)
    y, trials = draw_values(rng, np.prod(shape)).reshape(shape), None
    if loss in ("poisson", "binomial"):
        trials = rng.integers(1, rng.choice([2, 5, 500]), shape)
        y = rng.binomial(trials, rng.choice([0, 0.1, 0.5, 1], shape))
    return {
        "y": y,
        "loss": str(loss),
        "trials": trials,
        "weights": draw_weights(rng, n, zeros=False),
        "positions": np.cumsum(rng.random(n) < rng.choice([0.7, 1])),
        "sigma": rng.choice([0.1, 0.3, 1]),
        "penalty": 10 * draw_lam(rng),
        "min_size": min(int(rng.choice([1, 1, 2, 3, 4])), n),
        "count": int(rng.integers(1, n + 1)),
    }


def check_segment(y, loss, trials, weights, positions, sigma, penalty, min_size, count):
    options = {"loss": loss, "exposure": trials, "sample_weight": weights}
    options |= {"positions": positions, "sigma": sigma, "min_size": min_size}
    scaled = np.broadcast_to(weights / sigma**2, y.T.shape).T
    problem = (y, scaled) if trials is None else (y / trials, scaled * trials)
    problem += (loss, 3 * sigma / np.sqrt(weights.mean()))
    may_start = np.diff(positions, prepend=-1) > 0
    least = least_costs(*problem, min_size, may_start)
    slack = 1e-9 * (least[0] + 1)

    def cost_of(fit):
        assert fit.exact
        assert fit.table["size"].min() >= min_size
        assert may_start[fit.breaks].all()
        return partition_cost(*problem, fit.breaks)

    fit = fusedprox.segment(y, penalty=penalty, **options)
    best = (least + penalty * np.arange(len(y))).min()
    assert cost_of(fit) + penalty * len(fit.breaks) <= best + slack
    if least[count - 1] < np.inf:
        fit = fusedprox.segment(y, n_segments=count, **options)
        assert fit.n_segments == count
        assert cost_of(fit) <= least[count - 1] + slack


def draw_small_graph(rng, n):
    edges = np.argwhere(np.triu(rng.random((n, n)) < rng.choice([0.25, 0.6]), 1))
    return fusedprox.Graph(edges, n, weights=draw_weights(rng, len(edges)))


def draw_regions(rng):
    n = int(rng.integers(2, 20))
    return {
        "y": draw_values(rng, n),
        "graph": draw_small_graph(rng, n),
        "weights": draw_weights(rng, n, zeros=False),
        "penalty": 10 * draw_lam(rng) if rng.random() < 0.5 else None,
        "count": int(rng.integers(1, n + 1)),
    }


def check_segment_graph(y, graph, weights, penalty, count):
    """The search is not exact, but its regions are connected and at their means."""
    edges = graph.edges[graph.weights > 0]
    count = max(count, components(len(y), edges).max() + 1)
    choice = {"n_segments": count} if penalty is None else {"penalty": penalty}
    fit = fusedprox.segment(y, graph=graph, sample_weight=weights, sigma=1, **choice)
    assert penalty is not None or fit.n_segments == count
    inside = edges[np.equal(*fit.labels[edges.T])]
    assert np.array_equal(fit.labels, components(len(y), inside))
    means = np.bincount(fit.labels, weights * y) / np.bincount(fit.labels, weights)
    assert abs(fit.fitted - means[fit.labels]).max() <= 1e-13 * abs(y).max()


def draw_trend(rng):
    n = int(rng.integers(5, rng.choice([8, 30])))
    y = draw_values(rng, n)
    return {
        "y": np.cumsum(y) if rng.random() < 0.4 else y,
        "order": int(rng.integers(4)),
        "positions": np.cumsum(rng.choice([1, 1, rng.uniform(0.2, 3)], n)),
        "weights": draw_weights(rng, n, zeros=False).clip(1e-2, 1e2),
        "lam": draw_lam(rng),
    }


def check_trend(y, order, positions, weights, lam):
    fit = fusedprox.trend_filter(
        y, lam, order=order, positions=positions, sample_weight=weights
    )
    D = fusedprox.trend_filtering_matrix(len(y), order, positions=positions).toarray()
    forces, jumps = weights * (y - fit.fitted), D @ fit.fitted
    dual = np.linalg.lstsq(D.T, forces, rcond=1e-15)[0]
    scale = abs(y).max()
    slack = 1e-8 * (lam + scale * weights.max())
    is_knot = np.isin(positions[max(order, 1) :][: len(D)], fit.knots)
    assert np.all(abs(D.T @ dual - forces) <= slack)
    assert np.all(abs(dual) <= lam + slack)
    assert np.all(abs(dual - lam * np.sign(jumps))[is_knot] <= slack)
    assert np.all(abs(jumps[~is_knot]) <= 1e-10 * scale)


def draw_robust(rng):
    n = int(rng.integers(2, 10))
    weights = draw_weights(rng, n)
    weights[0] = weights[0] or 1
    return {
        "y": draw_values(rng, n),
        "graph": draw_small_graph(rng, n) if rng.random() < 0.8 else None,
        "weights": weights,
        "lam": draw_lam(rng),
        "loss": str(rng.choice(["absolute", "quantile", "huber"])),
        "parameter": float(rng.choice([0.01, 0.25, 0.5, 0.9])),
    }


def check_robust(y, graph, weights, lam, loss, parameter):
    name = {"quantile": "quantile", "huber": "delta"}.get(loss)
    options = {name: parameter} if name else {}
    x = fusedprox.tv_fit(
        y, lam, graph=graph, loss=loss, sample_weight=weights, **options
    )
    assert not np.isnan(x[weights > 0]).any()
    x = np.nan_to_num(x)
    if loss == "huber":
        # Levels that tie may differ by rounding.
        x = x[np.argmax(abs(x[:, None] - x) <= 1e-10 * abs(y).max(), axis=1)]
    else:
        assert np.isin(x[weights > 0], y).all()
    least, most = robust_slopes(y - x, loss, parameter)
    graph = graph or fusedprox.Graph.chain(len(y))
    descent = steepest_descent(
        x, weights * least, weights * most, graph.edges, lam * graph.weights
    )
    assert descent >= -1e-9 * weights.sum() * max(abs(y).max(), 1)


def draw_counts(rng):
    n, loss = int(rng.integers(2, 10)), rng.choice(["poisson", "binomial", "gamma"])
    trials = rng.integers(1, rng.choice([2, 5, 500]), n)
    y = rng.binomial(trials, rng.choice([0, 0.1, 0.5, 1], n))
    return {
        "y": abs(draw_values(rng, n)) + 0.1 if loss == "gamma" else y,
        "exposure": None if loss == "gamma" else trials,
        "graph": draw_small_graph(rng, n) if rng.random() < 0.8 else None,
        "weights": draw_weights(rng, n, zeros=False),
        "lam": draw_lam(rng),
        "loss": str(loss),
    }


def check_counts(y, exposure, graph, weights, lam, loss):
    """No set of nodes gains by moving along the link's scale, ordered as x is."""
    x = fusedprox.tv_fit(
        y, lam, graph=graph, loss=loss, exposure=exposure, sample_weight=weights
    )
    rising, falling = (1, y / x) if loss == "gamma" else (exposure * x, y)
    slopes = weights * (rising - falling)
    graph = graph or fusedprox.Graph.chain(len(y))
    descent = steepest_descent(x, slopes, slopes, graph.edges, lam * graph.weights)
    assert descent >= -1e-11 * (
        weights @ (rising + falling) + lam * graph.weights.sum()
    )


CAMPAIGNS = [
    (draw_segment, check_segment),
    (draw_regions, check_segment_graph),
    (draw_trend, check_trend),
    (draw_robust, check_robust),
    (draw_counts, check_counts),
]
