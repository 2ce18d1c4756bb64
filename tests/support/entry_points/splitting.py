from functools import partial

import numpy as np

import fusedprox

from support.entry_points import EntryPoint, whole_numbers, whole_weights


def centroids(**arguments):
    return fusedprox.clusterpath(tol=1e-14, **arguments).centroids


def arguments(n, on_graph):
    return {
        "X": whole_numbers(n, 2),
        "lams": np.array([4, 2.0]) if on_graph else np.array([0.5, 0.25]),
        "graph": fusedprox.Graph.grid((2, n // 2) if n > 2 else n)
        if on_graph
        else None,
        "sample_weight": whole_weights(n),
    }


def long_path(method, norm, on_graph):
    side = 400 if on_graph else 40 if method == "flsa" else 60
    X = np.random.default_rng(0).normal(size=(side**2, 2))
    graph = fusedprox.Graph.grid((side, side)) if on_graph else None
    lams = np.geomspace(0.1, 10, 100) / (1 if on_graph else len(X))
    return partial(
        fusedprox.clusterpath, X, lams, graph=graph, norm=norm, method=method
    )


def tree_centroids(lam, **arguments):
    return fusedprox.cluster_tree(**arguments).centroids(lam)[None]


def tree_arguments(n):
    problem = arguments(n, on_graph=True)
    problem["lam"] = problem.pop("lams")[0].item()
    return problem


def long_tree(norm):
    X = np.random.default_rng(0).normal(size=(500**2, 6))
    return partial(
        fusedprox.cluster_tree, X, graph=fusedprox.Graph.grid((500, 500)), norm=norm
    )


def long_wide_path():
    X = np.random.default_rng(0).normal(size=(200**2, 8))
    graph, lams = fusedprox.Graph.grid((200, 200)), np.geomspace(1, 10, 20)
    return partial(fusedprox.clusterpath, X, lams, graph=graph, norm=2, method="ama")


TRAITS = {"n_threads", "float32", "tiny", "prox", "scale", "shift"}

ENTRY_POINTS = [
    EntryPoint(
        f"clusterpath-{method}-L{norm}-{'graph' if on_graph else 'pairs'}",
        partial(centroids, method=method, norm=norm),
        partial(arguments, on_graph=on_graph),
        data=("X",),
        penalties=("lams",),
        weights=("sample_weight",),
        sized=("sample_weight",),
        on_nodes={"X": 0, "sample_weight": 0} if on_graph else {},
        node_axis=1,
        traits=TRAITS | ({"outlier"} if method in ("maxflow", "flsa") else set()),
        # A gap bounds the square of the error.
        tolerance=1e-12 if norm == 1 else 1e-7,
        long_call=partial(long_path, method, norm, on_graph),
    )
    for method, norm, on_graph in [
        ("maxflow", 1, True),
        ("flsa", 1, False),
        ("admm", 2, True),
        ("ama", 1, False),
        ("carp", 2, False),
    ]
]

ON_A_GRAPH = {
    "data": ("X",),
    "weights": ("sample_weight",),
    "sized": ("sample_weight",),
    "on_nodes": {"X": 0, "sample_weight": 0},
    "node_axis": 1,
}


def wide_arguments(n):
    return arguments(n, on_graph=True) | {"X": whole_numbers(n, 5)}


ENTRY_POINTS += [
    EntryPoint(
        "clusterpath-ama-L2-wide",
        partial(centroids, method="ama", norm=2),
        wide_arguments,
        penalties=("lams",),
        traits=TRAITS,
        tolerance=1e-7,
        long_call=long_wide_path,
        **ON_A_GRAPH,
    ),
    *(
        EntryPoint(
            f"cluster_tree-L{norm}-graph",
            partial(tree_centroids, norm=norm),
            tree_arguments,
            traits=TRAITS,
            # The centroids of L2 are solved to a relative gap of 1e-8.
            tolerance=1e-12 if norm == 1 else 1e-4,
            long_call=partial(long_tree, norm),
            **ON_A_GRAPH,
        )
        for norm in (1, 2)
    ),
]
