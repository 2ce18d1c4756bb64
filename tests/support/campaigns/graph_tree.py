"""cluster_tree on a graph, beside exact solves with its clusters held together."""

import numpy as np

from fusedprox import Graph, cluster_tree, prox_tv_graph

from support.campaigns import draw_values, draw_weights
from support.complete import assert_valid_linkage, cut_linkage
from support.graph import components


def draw_graph_tree(rng):
    n = int(rng.integers(2, 9))
    edges = np.argwhere(np.triu(rng.random((n, n)) < rng.choice([0.3, 0.6, 1]), 1))
    return {
        "X": np.column_stack([draw_values(rng, n) for _ in range(rng.integers(1, 3))]),
        "graph": Graph(edges, n, weights=draw_weights(rng, len(edges))),
        "weights": draw_weights(rng, n, zeros=False),
        "share": rng.random(),
    }


def solve_held(X, graph, weights, labels, lam):
    """Return each row's centroid, given that the rows of one label are equal."""
    totals = np.bincount(labels, weights)
    means = [np.bincount(labels, weights * column) / totals for column in X.T]
    between = np.zeros((len(totals), len(totals)))
    np.add.at(between, tuple(np.sort(labels[graph.edges]).T), graph.weights)
    edges = np.argwhere(np.triu(between, 1))
    smaller = Graph(edges, len(totals), weights=between[tuple(edges.T)])
    return prox_tv_graph(means, smaller, lam, sample_weight=totals).T[labels]


def check_graph_tree(X, graph, weights, share):
    """Check the last cut, and that one merge is neither early nor late."""
    tree = cluster_tree(X, graph=graph, sample_weight=weights)
    Z, edges = tree.linkage, graph.edges[graph.weights > 0]
    assert_valid_linkage(Z)
    assert np.array_equal(cut_linkage(Z, tree.lam_max), components(len(X), edges))
    heights = np.unique(Z[(Z[:, 2] > 0) & (Z[:, 2] <= tree.lam_max), 2])
    if len(heights) == 0:
        return
    height = heights[int(share * len(heights))]
    earlier = height * (1 - 1e-6)
    before, after = cut_linkage(Z, earlier), cut_linkage(Z, height)
    assert np.array_equal(after, components(len(X), edges[np.equal(*after[edges.T])]))
    tails, heads = edges[np.not_equal(*before[edges.T])].T
    merging = after[tails] == after[heads]
    early, late = (
        solve_held(X, graph, weights, before, lam) for lam in (earlier, height)
    )
    assert abs(late[tails] - late[heads])[merging].max() <= 1e-7 * abs(X).max()
    assert (early[tails] != early[heads]).any(axis=1).all()


CAMPAIGNS = [(draw_graph_tree, check_graph_tree)]
