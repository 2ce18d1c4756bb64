"""Total variation on graphs, images and volumes."""

import subprocess
import sys
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import Delaunay

from fusedprox import Graph, GraphSolver, prox_tv_graph, prox_tv_grid

from .common import (
    Row,
    best_times,
    geometric_mean,
    optional_peer,
    race,
    required_peer,
    yardstick,
)

CAMERA_LAMS = (0.05, 0.2, 1.0)
CASES = [("camera", lam) for lam in CAMERA_LAMS]
CASES += [("Delaunay", lam) for lam in (0.05, 0.3, 2.0)]


def noise(*shape: int) -> Any:
    return np.random.default_rng(0).standard_normal(shape)


def noisy_camera(zoom: int = 1) -> Any:
    from skimage.data import camera

    image = np.kron(camera() / 255, np.ones((zoom, zoom)))
    return image + 0.1 * noise(*image.shape)


def uniform_points(n: int) -> tuple[Any, Any]:
    """Return points in the unit square, and six noisy steps over them."""
    points = np.random.default_rng(1).random((n, 2))
    return points, np.floor(points * [3, 2]).sum(axis=1) + 0.5 * noise(n)


def delaunay(n: int) -> tuple[Any, Graph]:
    points, y = uniform_points(n)
    corners = Delaunay(points).simplices
    return y, Graph(np.vstack([corners[:, :2], corners[:, 1:], corners[:, ::2]]))


@cache
def workload(name: str) -> tuple[Any, Any]:
    """Return the data and a plain list of edges, as both libraries take them."""
    if name == "camera":
        y, graph = noisy_camera().ravel(), Graph.grid((512, 512))
    else:
        y, graph = delaunay(100_000)
    return y, graph.edges.astype(np.int64)


def large_regions(name: str) -> tuple[Any, Graph]:
    kind, size = name.split()
    if kind == "Delaunay":
        y, graph = delaunay({"10⁴": 10**4, "10⁵": 10**5, "10⁶": 10**6}[size])
    elif kind == "volume":
        y, graph, _ = other_kind(name)
    else:
        side = int(size.rstrip("²"))
        u, v = np.mgrid[:side, :side] / side
        smooth = u + v if kind == "plane" else np.sin(7 * u) * np.cos(5 * v)
        image = smooth + 0.5 * noise(side, side)
        y = (noisy_camera(side // 512) if kind == "camera" else image).ravel()
        graph = Graph.grid((side, side))
    return y, graph


def lam_max(y: Any, graph: Graph) -> float:
    return GraphSolver(graph, n_threads=1).lam_max(y)


LARGE_REGIONS = [
    "Delaunay 10⁴",
    "Delaunay 10⁵",
    "Delaunay 10⁶",
    "camera 512²",
    "plane 512²",
    "waves 512²",
    "waves 2048²",
    "volume 64³",
]
# asv runs these too. The comparison table leaves them out, to save time.
MORE_REGIONS = ["plane 2048²", "volume 128³"]


def path_workload(n: int = 10_000) -> tuple[Any, Any, Any]:
    y, graph = delaunay(n)
    lams = GraphSolver(graph).lam_max(y) * 0.75 ** np.arange(100)
    return y, graph.edges.astype(np.int64), lams


def our_path(y: Any, edges: Any, lams: Any) -> Any:
    return GraphSolver(edges, n_threads=1).path(y, lams)


def peer_solve(fastprox: Any, y: Any, edges: Any, lam: float) -> Any:
    return fastprox.graph_tv(y, edges, lam, threads=1)[0]


def peer_path(fastprox: Any, y: Any, edges: Any, lams: Any) -> Any:
    return [peer_solve(fastprox, y, edges, lam) for lam in lams]


def other_kind(name: str) -> tuple[Any, Graph, float]:
    """Return data, a graph, and a lam that leaves plateaus of many sizes."""
    rng, n = np.random.default_rng(2), 100_000
    if name.startswith("image"):
        side = int(name.split()[1].rstrip("²"))
        return noisy_camera(side // 512).ravel(), Graph.grid((side, side)), 0.2
    if name.startswith("volume"):
        side = int(name.split()[1].rstrip("³"))
        square = np.linspace(-1, 1, side) ** 2
        ball = square[:, None, None] + square[:, None] + square < 0.5
        return ball.ravel() + 0.5 * noise(side**3), Graph.grid(ball.shape), 0.3
    if name == "10 nearest neighbours":
        points, y = uniform_points(n)
        return y, Graph.knn(points, 10), 0.1
    if name == "hubs":
        favourites = (n * rng.random(3 * n) ** 4).astype(int)
        edges = np.column_stack([np.arange(3 * n) % n, favourites])
        return noise(n), Graph(edges, n), 0.2
    parents = (rng.random(n - 1) * np.arange(1, n)).astype(int)
    return noise(n), Graph(np.column_stack([parents, np.arange(1, n)])), 1.0


KINDS = [
    "image 512²",
    "image 2048²",
    "volume 64³",
    "volume 128³",
    "10 nearest neighbours",
    "hubs",
    "random tree",
]

# A new process, so that the peak is this call's. Only Linux can reset the peak.
PEAK_BYTES = """
import sys
sys.path.append(sys.argv[1])
from asv_benches.common import resident_peak_bytes
from asv_benches.graph import prox_tv_graph, workload

y, edges = workload(sys.argv[2])
peak, _ = resident_peak_bytes(lambda: prox_tv_graph(y, edges, 0.2, n_threads=1))
print(peak / len(edges))
"""


def bytes_an_edge(name: str) -> float:
    root = str(Path(__file__).resolve().parents[1])
    command = [sys.executable, "-P", "-c", PEAK_BYTES, root, name]
    return float(subprocess.check_output(command))


class OneSolve:
    params = [CASES]
    param_names = ["case"]

    def setup(self, case: tuple[str, float]) -> None:
        self.arguments = (*workload(case[0]), case[1])

    def time_one_thread(self, case: tuple[str, float]) -> None:
        prox_tv_graph(*self.arguments, n_threads=1)

    def time_two_threads(self, case: tuple[str, float]) -> None:
        prox_tv_graph(*self.arguments, n_threads=2)


class OneSolvePeer:
    params = [CASES]
    param_names = ["case"]
    timeout = 300

    def setup(self, case: tuple[str, float]) -> None:
        self.arguments = (required_peer("fastprox"), *workload(case[0]), case[1])

    def time_fastprox(self, case: tuple[str, float]) -> None:
        peer_solve(*self.arguments)


def image_call(library: str, module: Any, y: Any, lam: float) -> Any:
    if library == "fastprox":
        return module.tv_aniso(y, lam, threads=1)[0]
    if library == "prox_tv":
        return module.tv1_2d(y, lam)
    return prox_tv_grid(y, lam, n_threads=1)


class Image:
    params = [["fusedprox", "fastprox", "prox_tv"], CAMERA_LAMS]
    param_names = ["library", "lam"]

    def setup(self, library: str, lam: float) -> None:
        self.module, self.y = required_peer(library), noisy_camera()

    def time_camera(self, library: str, lam: float) -> None:
        image_call(library, self.module, self.y, lam)


class LargeRegions:
    params = [LARGE_REGIONS + MORE_REGIONS, [1, 2]]
    param_names = ["graph", "n_threads"]
    timeout = 1800

    def setup(self, name: str, n_threads: int) -> None:
        self.y, self.graph = large_regions(name)
        self.lam_max = lam_max(self.y, self.graph)

    def time_small_lam(self, name: str, n_threads: int) -> None:
        prox_tv_graph(self.y, self.graph, 0.05, n_threads=n_threads)

    def time_half_of_lam_max(self, name: str, n_threads: int) -> None:
        prox_tv_graph(self.y, self.graph, self.lam_max / 2, n_threads=n_threads)

    def time_lam_max(self, name: str, n_threads: int) -> None:
        GraphSolver(self.graph, n_threads=n_threads).lam_max(self.y)


class LamPath:
    params = [[10**4, 10**5, 10**6]]
    param_names = ["n_nodes"]
    timeout = 3600

    def setup(self, n_nodes: int) -> None:
        self.y, self.edges, self.lams = path_workload(n_nodes)

    def time_path(self, n_nodes: int) -> None:
        our_path(self.y, self.edges, self.lams)


class LamPathPeer:
    timeout = 300

    def setup(self) -> None:
        self.arguments = (required_peer("fastprox"), *path_workload())

    def time_fastprox(self) -> None:
        peer_path(*self.arguments)


class KindsOfGraph:
    params = [KINDS]
    param_names = ["kind"]
    timeout = 300

    def setup(self, kind: str) -> None:
        self.arguments = other_kind(kind)

    def time_solve(self, kind: str) -> None:
        prox_tv_graph(*self.arguments, n_threads=1)


class Memory:
    params = [["camera", "Delaunay"]]
    param_names = ["graph"]
    unit = "bytes an edge"

    def setup(self, name: str) -> None:
        if sys.platform != "linux":
            raise NotImplementedError("the peak is read from /proc")

    def track_peak(self, name: str) -> float:
        return bytes_an_edge(name)


def graph_rows() -> Iterator[Row]:
    fastprox, rows = optional_peer("fastprox"), []
    for name, lam in CASES:
        arguments = (*workload(name), lam)
        rows += race(
            f"prox_tv_graph, {name}, lam {lam:g}",
            partial(prox_tv_graph, *arguments, n_threads=1),
            {"fastprox": fastprox and partial(peer_solve, fastprox, *arguments)},
            target=3,
        )
        yield rows[-1]
    yield geometric_mean("prox_tv_graph, geometric mean", rows, 6)


def thread_rows() -> Iterator[Row]:
    rows = []
    for name, lam in CASES:
        solve = partial(prox_tv_graph, *workload(name), lam)
        rows += race(
            f"two threads: prox_tv_graph, {name}, lam {lam:g}",
            partial(solve, n_threads=2),
            {"One thread": partial(solve, n_threads=1)},
            tolerance=0,
        )
    yield from rows
    yield geometric_mean("two threads: prox_tv_graph, geometric mean", rows, 1.6)
    y, graph = large_regions("Delaunay 10⁵")
    solve = partial(prox_tv_graph, y, graph, lam_max(y, graph) / 2)
    yield from race(
        "two threads: prox_tv_graph, Delaunay, lam_max / 2",
        partial(solve, n_threads=2),
        {"One thread": partial(solve, n_threads=1)},
        target=1.6,
        tolerance=0,
    )


def large_region_rows() -> Iterator[Row]:
    for name in LARGE_REGIONS:
        y, graph = large_regions(name)
        (finding,), (lam,) = best_times([partial(lam_max, y, graph)], seconds=1)
        solve = partial(prox_tv_graph, y, graph, n_threads=1)
        (half, small), _ = best_times([partial(solve, lam / 2), partial(solve, 0.05)])
        other = "a solve at lam 0.05"
        yield yardstick(f"solve at lam_max / 2, {name}", other, half, small, target=8)
        yield yardstick(f"lam_max, {name}", other, finding, small)


def memory_rows() -> Iterator[Row]:
    for name in ("camera", "Delaunay") if sys.platform == "linux" else ():
        title, peak = f"peak memory, {name}", bytes_an_edge(name)
        other = "the list of edges"
        yield yardstick(title, other, peak, 16, target=100 / 16, unit="bytes an edge")


def image_rows() -> Iterator[Row]:
    y = noisy_camera()
    modules = {name: optional_peer(name) for name in ("fastprox", "prox_tv")}
    for lam in CAMERA_LAMS:
        peers = {
            name.replace("_", "-"): module and partial(image_call, name, module, y, lam)
            for name, module in modules.items()
        }
        ours = partial(prox_tv_grid, y, lam, n_threads=1)
        yield from race(
            f"prox_tv_grid, camera, lam {lam:g}", ours, peers, target=1, tolerance=1
        )


def path_rows() -> Iterator[Row]:
    fastprox, arguments = optional_peer("fastprox"), path_workload()
    yield from race(
        "GraphSolver.path, Delaunay 10⁴, 100 lams",
        partial(our_path, *arguments),
        {"fastprox": fastprox and partial(peer_path, fastprox, *arguments)},
        target=10,
    )


def kind_rows() -> Iterator[Row]:
    """Compare each kind of graph, edge for edge, with the camera."""
    first = None
    for kind in KINDS:
        y, graph, lam = other_kind(kind)
        solve = partial(prox_tv_graph, y, graph, lam, n_threads=1)
        (seconds,), _ = best_times([solve], seconds=2)
        each = 1e9 * seconds / graph.n_edges
        if first is not None:
            title, target = f"{kind}, lam {lam:g}", 3 if kind == "hubs" else None
            yield yardstick(title, KINDS[0], each, first, None, target, "ns an edge")
        first = first or each


def comparisons() -> Iterator[Row]:
    for rows in (
        graph_rows,
        thread_rows,
        large_region_rows,
        memory_rows,
        image_rows,
        path_rows,
        kind_rows,
    ):
        yield from rows()
