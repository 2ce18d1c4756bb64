"""Graphs for tests, and checks of a solution that use no solver of the library."""

import math
from fractions import Fraction
from itertools import pairwise

import numpy as np
from scipy.spatial import Delaunay

from fusedprox import Graph

EPS = np.finfo(float).eps


def delaunay_graph(points):
    corners = Delaunay(points).simplices
    return Graph(np.vstack([corners[:, :2], corners[:, 1:], corners[:, ::2]]))


def random_tree(rng, n, bias=1.0):
    """A large bias gives nearly a star, and a small one nearly a chain."""
    children = np.arange(1, n)
    parents = (rng.random(n - 1) ** bias * children).astype(int)
    return Graph(rng.permutation(n)[np.column_stack([parents, children])], n)


def king_graph(height, width):
    """Join each pixel to its eight neighbours."""
    index = np.arange(height * width).reshape(height, width)
    diagonals = [(index[:-1, :-1], index[1:, 1:]), (index[:-1, 1:], index[1:, :-1])]
    pairs = [np.column_stack([a.ravel(), b.ravel()]) for a, b in diagonals]
    return Graph(np.vstack([Graph.grid((height, width)).edges, *pairs]), index.size)


def with_weights(graph, weights):
    return Graph(graph.edges, graph.n_nodes, weights=weights)


def objective(graph, y, lam, x, sample_weight=1.0):
    steps = abs(np.diff(x[graph.edges])).ravel()
    return 0.5 * np.sum(sample_weight * (x - y) ** 2) + lam * graph.weights @ steps


def components(n, edges):
    """Number the components by their first nodes; SciPy is slow on small graphs."""
    nodes, roots = np.arange(n), np.arange(n)
    tails, heads = np.asarray(edges, int).reshape(-1, 2).T
    while (tails != heads).any():
        np.minimum.at(roots, np.maximum(tails, heads), np.minimum(tails, heads))
        while (roots[roots] != roots).any():
            roots = roots[roots]
        tails, heads = roots[tails], roots[heads]
    return np.cumsum(roots == nodes)[roots] - 1


def solve_in_fractions(graph, y, lam, masses):
    """Minimise without rounding, by cuts at the mean. All masses are positive."""
    masses = [Fraction(mass) for mass in masses]
    held = [mass * Fraction(value) for mass, value in zip(masses, y, strict=True)]
    room = [{} for _ in y]
    for (i, j), weight in zip(graph.edges.tolist(), graph.weights, strict=True):
        room[i][j] = room[j][i] = Fraction(lam) * Fraction(weight)
    x, parts = np.empty(len(y), object), [set(range(len(y)))]
    while parts:
        part = parts.pop()
        level = sum(held[i] for i in part) / sum(masses[i] for i in part)
        excess = {i: held[i] - level * masses[i] for i in part}
        above = _drain(excess, room)
        for i in part:
            x[i], held[i] = level, excess[i] + level * masses[i]
        parts += [above, part - above] if above else []
    return x


def _drain(excess, room):
    """Augment along shortest paths, and return the nodes that the rest can reach."""
    while True:
        paths = {i: [i] for i in excess if excess[i] > 0}
        queue = list(paths)
        for i in queue:
            for j in room[i].keys() & excess.keys() - paths.keys():
                if room[i][j] > 0:
                    paths[j] = [*paths[i], j]
                    queue.append(j)
        path = next((paths[i] for i in queue if excess[i] < 0), None)
        if path is None:
            return set(queue)
        rooms = [room[i][j] for i, j in pairwise(path)]
        amount = min(excess[path[0]], -excess[path[-1]], *rooms)
        excess[path[0]] -= amount
        excess[path[-1]] += amount
        for i, j in pairwise(path):
            room[i][j] -= amount
            room[j][i] += amount


def sum_by_group(groups, terms, count):
    """Sum as `np.bincount` does, but round a long sum only once."""
    sums = np.bincount(groups, terms, count)
    for group in np.flatnonzero(np.bincount(groups) > 100):
        sums[group] = math.fsum(terms[groups == group])
    return sums


def assert_certified(graph, y, lam, solution, sample_weight=None):
    """Check the conditions for a minimum, to rounding."""
    n, x, flow = graph.n_nodes, solution.x, solution.dual
    masses = np.ones(n) if sample_weight is None else sample_weight
    y = np.where(masses > 0, y, 0)
    tails, heads = graph.edges.T
    capacity = graph.weights * np.where(graph.weights > 0, lam, 0)
    assert np.all(abs(flow) <= capacity)

    drop = x[tails] - x[heads]
    cut = drop != 0
    assert np.all(flow[cut] * np.sign(drop[cut]) >= capacity[cut] * (1 - 1e-10))

    regions = components(n, graph.edges[~cut & (graph.weights > 0)])
    assert np.array_equal(solution.labels, regions)

    def imbalance(groups):
        """Return what each group fails to balance, and the size of the terms."""
        count = groups.max(initial=-1) + 1
        crossing = groups[tails] != groups[heads]
        ends, across = groups[graph.edges[crossing]].T, flow[crossing]
        error = sum_by_group(groups, masses * (y - x), count)
        size = np.bincount(groups, masses * (abs(y) + abs(x)), count)
        for end, sign in zip(ends, (-1, 1), strict=True):
            error = error + sign * sum_by_group(end, across, count)
            size = size + np.bincount(end, abs(across), count)
        return abs(error), size

    # A region's level is right in its own scale, or that of a neighbour it nearly ties.
    error, size = imbalance(regions)
    nearby = size.copy()
    np.maximum.at(nearby, regions[graph.edges], size[regions[graph.edges[:, ::-1]]])
    assert np.all(error <= 64 * EPS * nearby)
    # The flow inside it was rounded on its way through the whole component.
    error, size = imbalance(np.arange(n))
    component = components(n, graph.edges[graph.weights > 0])
    accumulated = np.zeros(n)
    np.hypot.at(accumulated, component, size)
    assert np.all(error <= 64 * EPS * accumulated[component])
    assert solution.gap >= 0
