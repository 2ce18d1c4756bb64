"""Print how time and memory grow from each usual size to ten times that. Linux only.

From the checkout's root: python -P asv_benches/compare.py --growth [word ...]
"""

import multiprocessing
import os
import timeit
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import fusedprox

from . import clustering, direct, graph, paths, precision, regression, signals, slope
from .common import Call, required_peer, resident_peak_bytes
from .hubs import hub_correlations, hub_samples
from .weighted_clustering import LAMS, blobs

# A call is repeated for about this long, which keeps the table near five minutes.
REPEAT_SECONDS = 1.5


class Case(NamedTuple):
    name: str
    unit: str
    size: int
    order: str  # of the time, as the manual states it
    prepare: Callable[[int], Call]


def estimator(name: str, *args: Any, **options: Any) -> Any:
    return getattr(required_peer("fusedprox.estimators"), name)(*args, **options)


def clusterpath(n: int) -> Call:
    X = clustering.three_clusters(n)
    return partial(clustering.solve, "cpaint", X, clustering.ten_lams(X))


def cluster_tree(n: int) -> Call:
    return partial(fusedprox.cluster_tree, clustering.three_clusters(n), n_threads=1)


def neighbors(norm: int, n: int) -> Call:
    X = clustering.three_clusters(n)
    options = {"graph": fusedprox.Graph.knn(X, 10), "norm": norm, "n_threads": 1}
    return partial(fusedprox.clusterpath, X, LAMS, **options)


def missing_cells(n: int) -> Call:
    X = clustering.three_clusters(n)
    lams = clustering.ten_lams(X)
    X[np.random.default_rng(0).random(X.shape) < 0.1] = np.nan
    return partial(fusedprox.clusterpath, X, lams, missing="ignore", n_threads=1)


def knn(p: int, n: int) -> Call:
    return partial(fusedprox.Graph.knn, blobs(n, p), 10, phi="local")


def neighbor_tree(norm: int, n: int) -> Call:
    options = {"graph": knn(2, n)(), "norm": norm, "n_threads": 1}
    return partial(fusedprox.cluster_tree, blobs(n, 2), **options)


def hierarchical(n: int) -> Call:
    model = estimator("HierarchicalConvexClustering", 5, n_threads=1)
    return partial(model.fit, blobs(n, 2))


def chain(signal: str, n: int) -> Call:
    return partial(fusedprox.prox_tv1d, *direct.chain_problem(signal, n))


def sorted_l1(n: int) -> Call:
    return partial(fusedprox.prox_sorted_l1, *direct.sorted_l1_problem(n, 0.2))


def group_l2(n: int) -> Call:
    return partial(fusedprox.prox_group_l2, paths.noise(n), np.arange(n) // 10, 3.0)


def noisy_image(n: int) -> Any:
    from skimage.data import camera

    side = round(n**0.5)
    nearest = np.arange(side) * 512 // side
    return camera()[np.ix_(nearest, nearest)] / 255 + 0.1 * graph.noise(side, side)


def image(n: int) -> Call:
    return partial(fusedprox.prox_tv_grid, noisy_image(n), 0.2, n_threads=1)


def isotropic(n: int) -> Call:
    return partial(fusedprox.prox_tv_isotropic, noisy_image(n), 0.07, n_threads=1)


def torch_gradient(n: int) -> Call:
    torch, operators = required_peer("torch"), required_peer("fusedprox.torch")
    torch.set_num_threads(1)
    y = torch.tensor(paths.noise(n), requires_grad=True)
    return lambda: torch.autograd.grad(operators.prox_tv1d(y, 0.5).square().sum(), y)


def jax_gradient(n: int) -> Call:
    jax, operators = required_peer("jax"), required_peer("fusedprox.jax")
    y = jax.numpy.asarray(paths.noise(n))
    gradient = jax.jit(jax.grad(lambda y: (operators.prox_tv1d(y, 0.5) ** 2).sum()))
    compiled = gradient.lower(y).compile()
    return lambda: compiled(y).block_until_ready()


def chain_segments(n: int) -> Call:
    return partial(fusedprox.segment, signals.steps(n, 10))


def map_segments(n: int) -> Call:
    y, edges = graph.delaunay(n)
    return partial(fusedprox.segment, y, graph=edges, n_threads=1)


def trend(n: int) -> Call:
    return partial(signals.trend, *signals.doppler(n, 1), 1)


def robust_image(n: int) -> Call:
    return partial(fusedprox.tv_fit, noisy_image(n), **signals.ROBUST["absolute"])


def rates(n: int) -> Call:
    y, exposure, edges = signals.counts(n)
    options = {"graph": edges, "loss": "poisson", "exposure": exposure}
    return partial(fusedprox.tv_fit, y, 2, **options, n_threads=1)


def delaunay(n: int) -> Call:
    return partial(fusedprox.prox_tv_graph, *graph.delaunay(n), 0.3, n_threads=1)


def lam_path(n: int) -> Call:
    y, edges = graph.delaunay(n)
    lams = fusedprox.GraphSolver(edges).lam_max(y) * 0.75 ** np.arange(100)
    return partial(graph.our_path, y, edges, lams)


def chain_path(n: int) -> Call:
    return partial(fusedprox.tv_path, paths.noise(n))


def grid_path(n: int) -> Call:
    side = round(n**0.5)
    grid = fusedprox.Graph.grid((side, side))
    return partial(fusedprox.tv_path, paths.noise(side**2), grid)


def generalized_path(n: int) -> Call:
    side = round(n**0.25)
    D = paths.edge_differences(fusedprox.Graph.grid((side, side)))
    return partial(fusedprox.generalized_lasso_path, paths.noise(side**2), D)


def more_rows(n: int) -> Call:
    return partial(fusedprox.fused_regression, *regression.workload(n))


def more_areas(n: int) -> Call:
    edges, effects = regression.city(n)
    rows = regression.draw_rows(n * regression.ROWS // regression.AREAS, effects)
    return partial(fusedprox.fused_regression, *rows, edges)


def more_counts(n: int) -> Call:
    X, y, areas, edges = regression.workload(n)
    counts = np.random.default_rng(2).poisson(np.exp(0.5 + y / 3))
    return partial(
        fusedprox.fused_regression, X, counts, areas, edges, family="poisson"
    )


def fused_lasso(loss: str, p: int) -> Call:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, p))
    y = X @ np.repeat([0, 1, 0, 0, 0, -2, -2, 0, 0, 0], p // 10) + rng.normal(size=100)
    if loss == "logistic":
        return partial(estimator("FusedLassoClassifier", 0.1, l1=0.01).fit, X, y > 0)
    if loss == "poisson":
        y = rng.poisson(np.exp(y / y.std()))
    return partial(estimator("FusedLasso", 0.1, l1=0.01, loss=loss).fit, X, y)


def sorted_l1_model(loss: str, p: int) -> Call:
    return partial(slope.fit_ours, *slope.make_problem((200, p), loss, 10))


def tuned_slope(p: int) -> Call:
    X, y, *_ = slope.make_problem((200, p), "squared", 10)
    return partial(estimator("SlopeCV").fit, X, y)


def graphical_model(n: int) -> Call:
    S = hub_correlations(round(n**0.5))
    return partial(fusedprox.scale_free_precision, S, precision.LAMS["sqrt"])


def tuned_network(n: int) -> Call:
    X = hub_samples(round(n**0.5), 500)[0]
    return partial(estimator("ScaleFreeGraphicalLasso", "bic").fit, X)


def joint_networks(n: int) -> Call:
    classes = np.split(hub_samples(round(n**0.5), 600)[0], 3)
    S = [np.corrcoef(rows.T) for rows in classes]
    return partial(fusedprox.joint_precision, S, 0.15, 0.075)


def tuned_joint_networks(n: int) -> Call:
    X = hub_samples(round(n**0.5), 600)[0]
    return partial(estimator("JointGraphicalLasso").fit, X, np.arange(600) % 3)


STEPS = "edges, and the steps in lam"
PRODUCTS, CUBE = "np an iteration", "p³ an iteration"
REGIONS = "edges, and the regions' size"
CASES = [
    Case("clusterpath", "rows", 10**6, "n", clusterpath),
    Case("cluster_tree", "rows", 10**6, "n log n", cluster_tree),
    Case("clusterpath, neighbours, L1", "rows", 10**4, REGIONS, partial(neighbors, 1)),
    Case(
        "clusterpath, neighbours, L2",
        "rows",
        10**4,
        "the factor, and the iterations",
        partial(neighbors, 2),
    ),
    Case("clusterpath, missing cells", "rows", 10**4, "n log n", missing_cells),
    Case("Graph.knn, 2 columns", "rows", 20_000, "n log n", partial(knn, 2)),
    Case("Graph.knn, 50 columns", "rows", 2_000, "n²", partial(knn, 50)),
    Case(
        "cluster_tree, neighbours, L1", "rows", 5_000, STEPS, partial(neighbor_tree, 1)
    ),
    Case(
        "cluster_tree, neighbours, L2", "rows", 5_000, STEPS, partial(neighbor_tree, 2)
    ),
    Case("HierarchicalConvexClustering", "rows", 5_000, STEPS, hierarchical),
    Case("prox_tv1d, steps", "entries", 10**6, "n", partial(chain, "steps")),
    Case("prox_tv1d, worst", "entries", 10**6, "n", partial(chain, "worst")),
    Case("prox_sorted_l1, few zeros", "entries", 10**6, "n", sorted_l1),
    Case("prox_group_l2", "entries", 10**6, "n", group_l2),
    Case("prox_tv_grid, camera, lam 0.2", "pixels", 512**2, REGIONS, image),
    Case("prox_tv_isotropic, camera", "pixels", 256**2, "n an iteration", isotropic),
    Case("torch.prox_tv1d, gradient", "entries", 10**6, "n", torch_gradient),
    Case("jax.prox_tv1d, gradient", "entries", 10**6, "n", jax_gradient),
    Case("prox_tv_graph, Delaunay, lam 0.3", "nodes", 10**5, REGIONS, delaunay),
    Case("GraphSolver.path, Delaunay", "nodes", 10**4, REGIONS, lam_path),
    Case("tv_path, chain", "nodes", 10**6, "n log n", chain_path),
    Case("tv_path, grid", "nodes", 100**2, REGIONS, grid_path),
    Case("generalized_lasso_path, grid", "p²", 400**2, "p² a knot", generalized_path),
    Case("segment, 10 levels", "values", 10**5, "about n", chain_segments),
    Case("segment, Delaunay", "nodes", 10**4, REGIONS, map_segments),
    Case("trend_filter, 20 lams", "values", 10**4, "n an iteration", trend),
    Case("tv_fit, absolute, camera", "pixels", 128**2, "log n cuts", robust_image),
    Case("tv_fit, Poisson, Delaunay", "nodes", 10**4, REGIONS, rates),
    Case("fused_regression", "rows", regression.ROWS, "one pass", more_rows),
    Case("fused_regression, 73 rows an area", "areas", 852, REGIONS, more_areas),
    Case("fused_regression, Poisson", "rows", 20_000, "a pass a step", more_counts),
    *(
        Case(f"{name}, 100 rows", "columns", 1000, PRODUCTS, partial(fused_lasso, loss))
        for name, loss in [
            ("FusedLasso", "squared"),
            ("FusedLasso, Poisson", "poisson"),
            ("FusedLassoClassifier", "logistic"),
        ]
    ),
    *(
        Case(
            f"{name}, 200 rows",
            "columns",
            2000,
            PRODUCTS,
            partial(sorted_l1_model, loss),
        )
        for name, loss in [("Slope", "squared"), ("SlopeClassifier", "logistic")]
    ),
    Case("SlopeCV, 200 rows", "columns", 200, PRODUCTS, tuned_slope),
    Case("scale_free_precision", "p²", 500**2, CUBE, graphical_model),
    Case('ScaleFreeGraphicalLasso, "bic"', "p²", 60**2, CUBE, tuned_network),
    Case("joint_precision, 3 classes", "p²", 150**2, CUBE, joint_networks),
    Case("JointGraphicalLasso, 3 classes", "p²", 20**2, CUBE, tuned_joint_networks),
]


def seconds_and_bytes(call: Call) -> tuple[float, int]:
    peak, seconds = resident_peak_bytes(call)
    repeats = min(int(REPEAT_SECONDS / seconds), 5)
    seconds = min([seconds, *timeit.repeat(call, number=1, repeat=repeats)])
    return seconds, peak


def line(index: int) -> str:
    case = CASES[index]
    try:
        case.prepare(case.size // 10)()  # loads what the call imports
    except NotImplementedError:  # from `required_peer`
        return f"| {case.name} | | {case.order} | skipped | | | |"
    (seconds, peak), (usual_seconds, usual_peak) = (
        seconds_and_bytes(case.prepare(n)) for n in (10 * case.size, case.size)
    )
    return (
        f"| {case.name} | {10 * case.size:,} {case.unit} | {case.order} "
        f"| {seconds:.2f} s | {seconds / usual_seconds:.1f}× "
        f"| {peak / 1e6:,.0f} MB | {peak / max(usual_peak, 1):.1f}× |"
    )


def lines(words: list[str]) -> Iterator[str]:
    yield "| Call | Size | Time follows | Time | Growth | Peak memory | Growth |"
    yield "|---|--:|---|--:|--:|--:|--:|"
    chosen = [
        index
        for index, case in enumerate(CASES)
        if not words or any(word in case.name for word in words)
    ]
    # By default glibc gives other threads their own heaps, whose free ends
    # `malloc_trim` does not release. A call that works on such a thread would reuse
    # that memory, uncounted. Only a new process reads the setting that prevents it.
    os.environ["MALLOC_ARENA_MAX"] = "1"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        yield from process.map(line, chosen)
