from functools import partial

import numpy as np

import fusedprox
from fusedprox import Graph, GraphSolver

from support.entry_points import EntryPoint, whole_numbers, whole_weights


def ring_with_chords(n):
    nodes = np.arange(n)
    pairs = [np.column_stack([nodes, (nodes + step) % max(n, 1)]) for step in (1, 5)]
    return Graph(np.vstack(pairs), n)


def binary_tree(n):
    children = np.arange(1, n)
    return Graph(np.column_stack([(children - 1) // 2, children]), n)


def on(make_graph, **penalty):
    return lambda n: {
        "y": whole_numbers(n),
        "graph": make_graph(n),
        "sample_weight": whole_weights(n),
        **(penalty or {"lam": 2.5}),
    }


def on_image(n):
    shape = (n, 9 if n > 2 else 1)
    weights = whole_weights(*shape)
    return {"y": whole_numbers(*shape), "lam": 2.5, "sample_weight": weights}


def solver_x(y, lam, graph, **options):
    return GraphSolver(graph, **options).solve(y, lam).x


def solver_path(y, lams, graph, **options):
    return GraphSolver(graph, **options).path(y, lams)


def solver_lam_max(y, graph, **options):
    return GraphSolver(graph, **options).lam_max(y)


def noisy_ramp(side):
    noise = np.random.default_rng(0).normal(size=(side, side))
    return noise + np.linspace(0, 1, side)


def long_grid():
    return partial(fusedprox.prox_tv_grid, noisy_ramp(1500), 20)


def long_batch():
    y = np.random.default_rng(0).normal(size=(40_000, 500))
    return partial(fusedprox.prox_tv_graph, y, ring_with_chords(500), 1)


def long_descent():
    graph, y = Graph.grid((900, 900)), noisy_ramp(900).ravel()
    return partial(fusedprox.prox_tv_graph, y, graph, 0.5, solver="cda")


def long_path():
    solver = GraphSolver(Graph.grid((400, 400)))
    return partial(solver.path, noisy_ramp(400).ravel(), np.geomspace(1, 50, 60))


def long_lam_max():
    # A new solver each time, since one that has its workspace allocates nothing.
    graph, y = Graph.grid((1200, 1200)), noisy_ramp(1200).ravel()
    return lambda: GraphSolver(graph).lam_max(y)


ON_NODES = {"y": 0, "sample_weight": 0}
WEIGHTED = {
    "on_nodes": ON_NODES,
    "weights": ("sample_weight",),
    "sized": ("y", "sample_weight"),
}
TRAITS = {"n_threads", "float32", "tiny", "prox", "scale", "shift", "outlier"}

ENTRY_POINTS = [
    *(
        EntryPoint(
            f"prox_tv_graph-{make_graph.__name__}",
            fusedprox.prox_tv_graph,
            on(make_graph),
            weights=("sample_weight",),
            sized=("sample_weight",),
            on_nodes=ON_NODES,
            choices={"solver": "exact"},
            traits=TRAITS | {"out"},
            long_call=long_batch if make_graph is ring_with_chords else None,
        )
        for make_graph in (ring_with_chords, binary_tree, Graph.chain)
    ),
    EntryPoint(
        "prox_tv_graph-cda",
        partial(fusedprox.prox_tv_graph, solver="cda"),
        on(ring_with_chords),
        weights=("sample_weight",),
        sized=("sample_weight",),
        traits=TRAITS | {"out"},
        long_call=long_descent,
    ),
    EntryPoint(
        "prox_tv_grid",
        fusedprox.prox_tv_grid,
        on_image,
        weights=("sample_weight",),
        sized=("sample_weight",),
        traits=TRAITS | {"out"},
        long_call=long_grid,
    ),
    EntryPoint(
        "GraphSolver.solve",
        solver_x,
        on(ring_with_chords),
        traits=TRAITS,
        also=("GraphSolver",),
        **WEIGHTED,
    ),
    EntryPoint(
        "GraphSolver.path",
        solver_path,
        on(ring_with_chords, lams=np.array([1, 2.5])),
        penalties=("lams",),
        traits=TRAITS,
        long_call=long_path,
        **WEIGHTED,
    ),
    EntryPoint(
        "GraphSolver.lam_max",
        solver_lam_max,
        on(ring_with_chords, n_threads=None),
        penalties=(),
        traits={"scale"},
        node_axis=None,
        long_call=long_lam_max,
        **WEIGHTED,
    ),
]
