import numpy as np
from numpy.testing import assert_allclose

from fusedprox import Graph, GraphSolver, prox_tv_graph, prox_tv_grid

from support.campaigns import draw_lam, draw_values, draw_weights
from support.graph import (
    EPS,
    assert_certified,
    components,
    delaunay_graph,
    king_graph,
    random_tree,
    solve_in_fractions,
    with_weights,
)


def draw_any_graph(rng):
    kind, n = rng.integers(6), int(rng.integers(1, rng.choice([7, 25, 90])))
    if kind == 0:
        return random_tree(rng, n, rng.choice([0.01, 1, 10]))
    if kind == 1:
        return Graph.grid(rng.integers(1, 14, 2))
    if kind == 2:
        return king_graph(rng.integers(2, 5), rng.integers(2, 14))
    if kind == 3:
        return Graph.complete(min(n, 40))
    return Graph(rng.integers(0, n, (rng.integers(0, 3 * n), 2)), n)


def draw_graph(rng):
    graph = draw_any_graph(rng)
    n = graph.n_nodes
    return {
        "graph": with_weights(graph, draw_weights(rng, graph.n_edges)),
        "weights": draw_weights(rng, n),
        "solves": [(draw_values(rng, n), draw_lam(rng)) for _ in range(2)],
    }


def check_graph(graph, weights, solves):
    """The first solve is cold, and the second starts from a flow for other data."""
    solver = GraphSolver(graph, sample_weight=weights)
    for y, lam in solves:
        solution = solver.solve(y, lam)
        assert_certified(graph, y, lam, solution, weights)
    cold = prox_tv_graph(y, graph, lam, sample_weight=weights)
    assert_allclose(solution.x, cold, rtol=0, atol=1e-9 * abs(y).max())


def draw_light_nodes(rng):
    """Weights span 1e12, and light nodes lie very near the values of heavy ones."""
    n = int(rng.integers(3, 11))
    graph = Graph(rng.integers(0, n, (rng.integers(n, 2 * n), 2)), n)
    graph = with_weights(graph, rng.integers(1, rng.choice([2, 4]), graph.n_edges) / 10)
    weights = 10.0 ** rng.choice([-6, -6, rng.uniform(-6, 6), 6], n)
    y, lam = rng.normal(size=n), 10 ** rng.uniform(0, 6)
    x = solve_in_fractions(graph, y, lam, weights).astype(float)
    near = rng.choice(x, n) + rng.normal(size=n) * 10 ** rng.uniform(-14, -3, n)
    y = np.where(weights < 1e-5, near, y)
    return {"graph": graph, "weights": weights, "y": y, "lam": lam}


def check_graph_digits(graph, weights, y, lam):
    """Hold each value to the bound in docs/graphs.md."""
    exact = solve_in_fractions(graph, y, lam, weights)
    regions = components(len(y), graph.edges[np.equal(*exact[graph.edges.T])])
    at_node = np.bincount(graph.edges.ravel(), graph.weights.repeat(2), len(y))
    shift = lam * np.bincount(regions, at_node) / np.bincount(regions, weights)
    bound = 8 * EPS * (abs(y).max() + shift[regions])
    solver = GraphSolver(graph, sample_weight=weights)
    cold = solver.solve(y, lam).x
    solver.solve(y, 1.3 * lam)
    for x in cold, solver.solve(y, lam).x:
        assert np.all(abs(x - exact.astype(float)) <= bound)


def draw_lam_max(rng):
    problem = draw_graph(rng)
    return {"y": problem.pop("solves")[0][0], **problem}


def check_graph_lam_max(graph, weights, y):
    solver = GraphSolver(graph, sample_weight=weights)
    lam_max = solver.lam_max(y)
    fused = solver.solve(y, np.inf).labels
    assert np.array_equal(solver.solve(y, lam_max).labels, fused)
    if lam_max > 0:
        assert solver.solve(y, lam_max * (1 - 1e-4)).labels.max() > fused.max()


def draw_large_regions(rng):
    """A signal spans the graph, which at times is large enough for continuation."""
    side = int(rng.integers(55, 70) if rng.random() < 0.15 else rng.integers(8, 20))
    n, kind = side**2, rng.integers(4)
    points = (
        np.argwhere(np.ones((side, side))) / side if kind < 2 else rng.random((n, 2))
    )
    if kind < 2:
        graph = king_graph(side, side) if kind else Graph.grid((side, side))
    else:
        graph = delaunay_graph(points)
    if rng.random() < 0.1:
        # A box so long that it is swept by lines, with enough nodes for scaled flows.
        shape = rng.permutation([rng.integers(192, 230), rng.integers(16, 30)])
        graph, n = Graph.grid(shape), shape.prod()
        points = np.argwhere(np.ones(shape)) / shape.max()
    elif kind == 3:
        spokes = np.column_stack([np.zeros(n // 20, int), rng.integers(0, n, n // 20)])
        graph = Graph(np.vstack([graph.edges, spokes]), n)
    u, v = points.T
    signals = [u + v, np.floor(3 * u) + np.floor(2 * v), np.sin(7 * u) * np.cos(5 * v)]
    if rng.random() < 0.4:
        graph = with_weights(graph, draw_weights(rng, graph.n_edges))
    return {
        "graph": graph,
        "weights": draw_weights(rng, n) if rng.random() < 0.4 else np.ones(n),
        "y": signals[rng.integers(3)] + rng.choice([0, 0.1, 0.5]) * rng.normal(size=n),
        "shares": rng.uniform(0.2, 1) * rng.uniform(0.4, 2) ** np.arange(2),
    }


def check_graph_large_regions(graph, weights, y, shares):
    """Solve cold and then warm, at these shares of a lam_max that is checked too."""
    solver = GraphSolver(graph, sample_weight=weights)
    lam_max = solver.lam_max(y)
    for lam in shares * lam_max:
        assert_certified(graph, y, lam, solver.solve(y, lam), weights)
    fused = solver.solve(y, lam_max)
    assert_certified(graph, y, lam_max, fused, weights)
    n_components = components(len(y), graph.edges[graph.weights > 0]).max() + 1
    assert fused.labels.max() + 1 == n_components
    if lam_max > 0:
        assert solver.solve(y, lam_max * (1 - 1e-4)).labels.max() + 1 > n_components


def draw_grid(rng):
    shape = tuple(rng.integers(1, rng.choice([4, 11]), rng.integers(1, 4)))
    size = np.prod(shape)
    return {
        "y": draw_values(rng, size).reshape(shape),
        "lams": [draw_lam(rng) for _ in shape],
        "mask": rng.random(shape) < rng.choice([0.5, 0.9, 1]),
        "weights": draw_weights(rng, size, zeros=False).reshape(shape),
    }


def check_grid(y, lams, mask, weights):
    x = prox_tv_grid(y, lams, mask=mask, sample_weight=weights)
    assert np.array_equal(x[~mask], y[~mask])
    graph = Graph.grid(y.shape, mask)
    steps = np.diff(np.argwhere(mask)[graph.edges], axis=1)[:, 0]
    graph = with_weights(graph, steps @ np.array(lams))
    solution = GraphSolver(graph, sample_weight=weights[mask]).solve(y[mask], 1)
    assert_certified(graph, y[mask], 1, solution, weights[mask])
    assert_allclose(x[mask], solution.x, rtol=0, atol=1e-9 * abs(y).max())


CAMPAIGNS = [
    (draw_graph, check_graph),
    (draw_light_nodes, check_graph_digits),
    (draw_lam_max, check_graph_lam_max),
    (draw_large_regions, check_graph_large_regions),
    (draw_grid, check_grid),
]
