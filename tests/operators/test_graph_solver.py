"""The exact graph engine, through prox_tv_graph and GraphSolver."""

import itertools
import math
import os
import pickle
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fusedprox import (
    Graph,
    GraphSolution,
    GraphSolver,
    prox_tv1d,
    prox_tv_complete,
    prox_tv_graph,
)
from fusedprox._kernels.graph_tv.engine import GraphEngine
from fusedprox._operators import _graph_rows

from support.campaigns.graph import draw_any_graph
from support.graph import (
    EPS,
    assert_certified,
    delaunay_graph,
    king_graph,
    objective,
    random_tree,
    with_weights,
)


def hubs(rng, n):
    others = (n * rng.random((3 * n, 1)) ** 4).astype(int)
    return Graph(np.hstack([np.arange(3 * n)[:, None] % n, others]), n)


def ring(n):
    return Graph(np.column_stack([np.arange(n), np.roll(np.arange(n), 1)]))


GRAPHS = {
    "grid": lambda rng: Graph.grid((45, 40)),
    "odd grid": lambda rng: Graph.grid((41, 37)),
    "narrow grid": lambda rng: Graph.grid((400, 3)),
    "volume": lambda rng: Graph.grid((9, 11, 13)),
    "king": lambda rng: king_graph(40, 35),
    "delaunay": lambda rng: delaunay_graph(rng.random((1500, 2))),
    "hubs": lambda rng: hubs(rng, 1200),
    "clique": lambda rng: Graph.complete(70),
    "ring": lambda rng: ring(1000),
    "scraps": lambda rng: Graph(rng.integers(0, 1500, (900, 2)), 1500),
    "chain": lambda rng: Graph.chain(1500),
    "tree": lambda rng: random_tree(rng, 1500),
    "star": lambda rng: random_tree(rng, 1500, 1e6),
    "no edges": lambda rng: Graph([], 5),
}
on_each_graph = pytest.mark.parametrize("kind", GRAPHS)


def steps_with_noise(rng, n):
    return np.arange(n) * 5 // n + rng.normal(size=n)


@pytest.mark.parametrize(
    ("y", "lam", "expected"),
    [
        ([5, 3, 5, 2, 2, 2], 1, [10 / 3] * 3 + [3] * 3),
        ([1, 4, 6, 1, 3, 6], 2, [3, 3.5, 4] * 2),
    ],
)
def test_cases_where_coordinate_descent_stops_short(y, lam, expected):
    grid = Graph.grid((2, 3))
    x = prox_tv_graph(y, grid, lam)
    assert_allclose(x, expected, rtol=1e-15)
    stopped = prox_tv_graph(y, grid, lam, solver="cda")
    assert objective(grid, y, lam, stopped) > objective(grid, y, lam, x) + 0.01


@on_each_graph
@pytest.mark.parametrize("weighted", [False, True])
def test_certificate(kind, weighted):
    rng = np.random.default_rng(0)
    graph, masses = GRAPHS[kind](rng), None
    if weighted:
        graph = with_weights(graph, rng.integers(0, 4, graph.n_edges))
        masses = rng.integers(0, 6, graph.n_nodes) / 2
    solver = GraphSolver(graph, sample_weight=masses)
    y = steps_with_noise(rng, graph.n_nodes)
    for data, lam in itertools.product([y, y.round()], [1, 0.02, 0.25, 8, np.inf, 0]):
        solution = solver.solve(data, lam)
        assert_certified(graph, data, lam, solution, masses)
        # The gap is of second order in the rounding, except beside a node without mass,
        # where an edge between regions may be an ulp short of full.
        loose = (masses[graph.edges] == 0).any(axis=1) if weighted else []
        drops = np.diff(solution.x[graph.edges[loose]]).ravel()
        first_order = 4 * EPS * abs(solution.dual[loose]) @ abs(drops)
        assert solution.gap <= (graph.n_nodes * EPS) ** 2 * (data @ data) + first_order


@on_each_graph
def test_edge_weights_of_every_scale(kind):
    rng = np.random.default_rng(1)
    graph = GRAPHS[kind](rng)
    graph = with_weights(graph, 10.0 ** rng.integers(-12, 13, graph.n_edges))
    y, solver = steps_with_noise(rng, graph.n_nodes), GraphSolver(graph)
    for lam in (1e-11, 1e-6, 1, 1e9):
        assert_certified(graph, y, lam, solver.solve(y, lam))


@on_each_graph
def test_an_outlier_costs_no_digits_then_or_later(kind):
    rng = np.random.default_rng(2)
    graph = GRAPHS[kind](rng)
    y, solver = steps_with_noise(rng, graph.n_nodes), GraphSolver(graph)
    mild, wild = y.copy(), y.copy()
    mild[:2], wild[:2] = (1e6, -1e6), (1e15, -1e100)
    expected = solver.solve(mild, 0.3).x
    assert_allclose(solver.solve(wild, 0.3).x[2:], expected[2:], rtol=0, atol=1e-14)
    solver.solve(wild, np.inf)
    assert_certified(graph, y, 1e20, solver.solve(y, 1e20))


@on_each_graph
def test_ties_in_decimals_are_not_split_by_rounding(kind):
    rng = np.random.default_rng(3)
    graph = GRAPHS[kind](rng)
    y, solver = rng.integers(0, 6, graph.n_nodes), GraphSolver(graph)
    for lam in (0.25, 0.5, 1):
        whole = solver.solve(y, lam)
        assert_array_equal(solver.solve(y / 10, lam / 10).labels, whole.labels)
        steps = abs(np.diff(whole.x[graph.edges]))
        assert steps[steps > 0].min(initial=1) > 1e-7


@pytest.mark.parametrize("seed", range(6))
def test_against_cvxpy(seed):
    rng = np.random.default_rng(seed)
    graph = delaunay_graph(rng.random((40, 2))) if seed % 2 else random_tree(rng, 40)
    graph = with_weights(graph, rng.random(graph.n_edges))
    y, masses, lam, l1 = rng.normal(size=40), rng.uniform(0.2, 3, 40), 0.4, seed / 20
    z = cp.Variable(40)
    steps = cp.abs(z[graph.edges[:, 0]] - z[graph.edges[:, 1]])
    cost = (
        masses @ (cp.square(z - y) / 2 + l1 * cp.abs(z)) + lam * graph.weights @ steps
    )
    cp.Problem(cp.Minimize(cost)).solve(
        cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12
    )
    x = prox_tv_graph(y, graph, lam, sample_weight=masses, l1=l1)
    assert_allclose(x, z.value, atol=1e-6)
    assert_array_equal(x == 0, abs(z.value) < 1e-6)


@given(st.data(), st.integers(1, 7), st.sampled_from([0.1, 0.5, 1, 1.5, 3]))
def test_small_graphs_full_of_ties(data, n, lam):
    def whole(top, size):
        return np.array(
            data.draw(st.lists(st.integers(0, top), min_size=size, max_size=size))
        )

    graph = Graph.complete(n)
    graph = with_weights(graph, whole(2, graph.n_edges))
    y, masses = whole(4, n), whole(2, n)
    solution = GraphSolver(graph, sample_weight=masses).solve(y, lam)
    assert_certified(graph, y, lam, solution, masses)


def test_agrees_with_the_chain_and_complete_operators():
    rng = np.random.default_rng(4)
    y = steps_with_noise(rng, 200)
    assert_allclose(GraphSolver(Graph.chain(200)).solve(y, 2).x, prox_tv1d(y, 2))
    complete = prox_tv_graph(y, Graph.complete(200), 0.008)
    assert_allclose(complete, prox_tv_complete(y, 0.008), rtol=0, atol=1e-13)


@pytest.mark.parametrize("kind", ["grid", "delaunay", "tree"])
def test_relabelling_the_nodes(kind):
    rng = np.random.default_rng(5)
    graph = GRAPHS[kind](rng)
    y, new = steps_with_noise(rng, graph.n_nodes), rng.permutation(graph.n_nodes)
    edges = rng.permutation(new[graph.edges]).astype(np.uint16)
    x = prox_tv_graph(y[np.argsort(new)], edges, 0.6)
    assert_allclose(x[new], prox_tv_graph(y, graph, 0.6), rtol=0, atol=1e-14)


def test_long_chain_of_doubling_values():
    # Each cut at the mean removes only a few nodes: the deepest splitting there is.
    y = 2.0 ** np.arange(-400, 400)
    masses = np.arange(800) % 2.0
    solution = GraphSolver(ring(800), sample_weight=masses).solve(y, 1e-130)
    assert_certified(ring(800), y, 1e-130, solution, masses)


def test_nodes_without_weight_get_the_lowest_optimal_value():
    edges = [(0, 1), (1, 2), (0, 3), (3, 2), (4, 5)]
    y, masses = [0, np.nan, 10, np.nan, np.nan, 7], [1, 0, 1, 0, 0, 0]
    solver = GraphSolver(edges, sample_weight=masses)
    assert_array_equal(solver.solve(y, 1).x, [2, 2, 8, 2, 0, 0])
    assert_array_equal(solver.solve(-np.array(y), 1).x, [-2, -8, -8, -8, 0, 0])
    assert_array_equal(solver.solve(np.array(y) + 1, 0).x, [1, 1, 11, 1, 0, 0])


def test_the_kernel_adds_repeated_edges_and_ignores_loops():
    edges = np.array([(1, 0), (0, 1), (1, 1), (2, 1)], np.int32)
    engine, x = GraphEngine(3, edges, None, None), np.empty(3)
    engine.solve(np.array([0.0, 10, 20]), 1, x)
    assert_array_equal(x, [2, 9, 19])
    assert_array_equal(engine.dual(), [1, -1, 0, 1])


@pytest.mark.parametrize("solver", ["exact", "cda"])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_batches(axis, solver):
    y = np.random.default_rng(6).normal(size=(5, 6, 7))
    graph = ring(y.shape[axis])
    expected = np.apply_along_axis(prox_tv_graph, axis, y, graph, 0.4, solver=solver)
    assert_array_equal(prox_tv_graph(y, graph, 0.4, solver=solver, axis=axis), expected)


def test_lam_max_is_the_largest_ratio_of_any_set():
    assert GraphSolver(Graph.chain(4)).lam_max([0, 0, 4, 4]) == 4
    rng = np.random.default_rng(7)
    sets = np.array(list(itertools.product([0, 1], repeat=8)))[1:-1]
    for _ in range(30):
        graph = with_weights(Graph.complete(8), rng.random(28) ** 6)
        y, masses = rng.normal(size=8), rng.random(8)
        supplies = sets @ (masses * (y - np.average(y, weights=masses)))
        boundaries = abs(np.diff(sets[:, graph.edges]))[..., 0] @ graph.weights
        lam_max = GraphSolver(graph, sample_weight=masses).lam_max(y)
        assert_allclose(lam_max, (supplies / boundaries).max(), rtol=1e-12)


@on_each_graph
def test_path_from_lam_max(kind):
    rng = np.random.default_rng(8)
    graph = GRAPHS[kind](rng)
    y, solver = steps_with_noise(rng, graph.n_nodes), GraphSolver(graph)
    lams = solver.lam_max(y) * np.array([0.1, 1, 1 - 1e-9, 0.5, 0.1, np.e, 0.001])
    path = solver.path(y, lams)
    assert_array_equal(solver.path(y, lams), path)
    for x, lam in zip(path, lams, strict=True):
        assert_allclose(x, prox_tv_graph(y, graph, lam), rtol=0, atol=1e-12)
    tails, heads = graph.edges.T
    assert_array_equal(path[1, tails], path[1, heads])
    assert graph.n_edges == 0 or np.any(path[2, tails] != path[2, heads])


@pytest.mark.parametrize("n", [40, 300, 5000])
def test_a_hub_fuses_at_lam_max_despite_its_long_sum(n):
    star = Graph(np.column_stack([np.zeros(n - 1, int), np.arange(1, n)]))
    solver = GraphSolver(star)
    for height in np.linspace(1, 2, 12):
        y = height * (np.arange(n) == 0)
        assert_allclose(solver.lam_max(y), height / n, rtol=1e-15)
        assert solver.solve(y, height / n).labels.max() == 0


def test_the_flow_of_a_light_component_is_right_in_its_own_scale():
    graph, masses = Graph([(0, 1), (2, 3)]), np.array([1, 1e-4, 1e4, 1e4])
    solver = GraphSolver(graph, sample_weight=masses)
    solver.solve([0, 50, 0, 1], 3)
    flow = solver.solve([0, 1e-3, 0, 1], 3).dual[0]
    assert_allclose(flow, -1e-7 / 1.0001, rtol=1e-14)


@pytest.mark.parametrize("n_light", [1, 3])
@pytest.mark.parametrize("weights", [(3, 2, 1), (0.3, 0.2, 0.1)])
def test_light_nodes_whose_pulls_cancel_keep_their_digits(n_light, weights):
    # Heavy node 0 pulls a light chain up at one end, and 1 and 2 down at the other.
    last = 2 + n_light
    chain = [(i, i + 1) for i in range(3, last)]
    graph = Graph(
        [(0, 3), (1, last), (2, last), *chain], weights=[*weights, *[9] * len(chain)]
    )
    y, masses = [5, -4, -5] + [-0.42] * n_light, [1e6] * 3 + [1e-6] * n_light
    solver = GraphSolver(graph, sample_weight=masses)
    up, *down = map(Fraction, weights)
    for lam in 47125 * np.linspace(1, 2, 14):
        expected = -0.42 + float(Fraction(lam) * (up - sum(down))) / (1e-6 * n_light)
        assert_allclose(solver.solve(y, lam).x[3:], expected, rtol=4 * EPS)


@on_each_graph
@pytest.mark.parametrize("max_rounds", [1, 2])
def test_whole_components_are_solved_when_the_guesses_run_out(kind, max_rounds):
    rng = np.random.default_rng(12)
    graph = GRAPHS[kind](rng)
    graph = with_weights(graph, rng.integers(0, 4, graph.n_edges))
    n, y = graph.n_nodes, steps_with_noise(rng, graph.n_nodes)
    for masses in None, rng.integers(0, 3, n) / 2:
        engine, x = GraphEngine(n, graph.edges, graph.weights, masses), np.empty(n)
        engine.limit_rounds(max_rounds)
        for data, lam in itertools.product([y, y.round()], [1, 0.25, 0.13]):
            engine.solve(data, lam, x)
            solution = GraphSolution(x, engine.dual(), engine.gap(), engine.labels()[0])
            assert_certified(graph, data, lam, solution, masses)


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
@pytest.mark.parametrize("n_rows", [0, 1, 4], ids=["solver", "signal", "batch"])
def test_ctrl_c_does_not_wait_for_a_large_layout(monkeypatch, n_rows, ctrl_c_raises):
    graph = Graph.grid((700, 700))
    once, answered, finished = threading.Lock(), threading.Event(), threading.Event()

    def slow_layout(*_):
        # Like the kernel, it takes no notice of the signal.
        if once.acquire(blocking=False):
            try:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
                answered.wait(10)
            finally:
                finished.set()

    monkeypatch.setattr(_graph_rows, "GraphEngine", slow_layout)
    y = np.zeros((max(n_rows, 1), graph.n_nodes))
    solve = partial(prox_tv_graph, y, graph, n_threads=2)
    if n_rows == 0:
        solve = partial(GraphSolver(graph).solve, y[0])
    with pytest.raises(KeyboardInterrupt):
        solve(1)
    waited = finished.is_set()
    answered.set()
    assert not waited


def test_the_gap_where_the_objective_overflows():
    unit = 2.0**460
    solver = GraphSolver([(0, 1)], sample_weight=[unit, unit])
    solution = solver.solve([0, 4 * unit], unit**2)
    assert_array_equal(solution.x, [unit, 3 * unit])
    assert solution.gap == 0


def test_path_of_no_lams():
    assert GraphSolver(ring(4)).path([1, 2, 3, 4], []).shape == (0, 4)


@pytest.mark.parametrize("shape", [(260, 257), (14_000, 5)], ids=["grid", "strip"])
def test_threads_within_a_solve_change_no_bit(shape):
    rng = np.random.default_rng(9)
    graph = Graph.grid(shape)
    y = steps_with_noise(rng, graph.n_nodes)
    one, two, four = (
        GraphSolver(graph, n_threads=count).solve(y, 0.7) for count in (1, 2, 4)
    )
    assert_certified(graph, y, 0.7, one)
    for other in (two, four):
        assert_array_equal(other.x, one.x)
        assert_array_equal(other.dual, one.dual)


@pytest.mark.parametrize("kind", ["grid", "delaunay"])
def test_threads_change_no_bit_where_regions_are_large(kind):
    rng = np.random.default_rng(13)
    points = np.argwhere(np.ones((1000, 32))) + rng.random((32_000, 2))
    graph = Graph.grid((1000, 32)) if kind == "grid" else delaunay_graph(points)
    y = (points[:, 1] > 16) + 0.5 * rng.normal(size=32_000)
    one, two = (GraphSolver(graph, n_threads=count) for count in (1, 2))
    lam_max = one.lam_max(y)
    assert two.lam_max(y) == lam_max
    solution = one.solve(y, lam_max / 2)
    assert_certified(graph, y, lam_max / 2, solution)
    assert_array_equal(two.solve(y, lam_max / 2).dual, solution.dual)


def test_lam_max_of_large_components_is_that_of_the_hardest():
    # Each half of a grid supplies height / 2 a node, through one edge for each row.
    grid, step = Graph.grid((50, 60)), np.tile(np.arange(60) >= 30, 50)
    graph = Graph(np.vstack([grid.edges, grid.edges + 3000, [(6000, 6001)]]))
    solver = GraphSolver(graph)
    for first, second, pair, expected in (1, 2, 1, 30), (3, 2, 1, 45), (1, 0, 80, 40):
        y = np.concatenate([first * step, 100 + second * step, [0, pair]])
        assert_allclose(solver.lam_max(y), expected, rtol=4 * EPS)
    assert solver.lam_max(np.ones(6002)) == 0


def test_a_large_region_keeps_the_digits_of_a_small_mean():
    y = np.random.default_rng(14).normal(size=10_000)
    y[0] = 50
    y -= y.mean()
    x = prox_tv_graph(y, Graph.grid((100, 100)), np.inf)
    assert_allclose(x, math.fsum(y) / len(y), rtol=0, atol=EPS / 10)


def test_one_solver_from_several_threads():
    rng = np.random.default_rng(10)
    graph = GRAPHS["delaunay"](rng)
    solver, ys = GraphSolver(graph), rng.normal(size=(16, graph.n_nodes))
    with ThreadPoolExecutor(4) as pool:
        solutions = list(pool.map(lambda y: solver.solve(y, 0.3), ys))
    for y, solution in zip(ys, solutions, strict=True):
        assert_certified(graph, y, 0.3, solution)


PRINT_LOOPS_AND_FLOWS = """
import hashlib, numpy as np
from fusedprox import Graph
from fusedprox._kernels.graph_tv.engine import GraphEngine
y = np.random.default_rng(0).normal(size=1200)
hub = Graph([(i, j) for i in range(1, 1200) for j in (0, i // 2, i - 1)])
for graph in Graph.grid((30, 40)), Graph.grid((300, 4)), hub:
    for weights in None, y * y:
        engine = GraphEngine(1200, graph.edges, None, weights)
        engine.solve(y, 0.5, np.empty(1200))
        print(engine.widest_loop(), hashlib.sha256(engine.dual()).hexdigest())
y = np.random.default_rng(0).normal(size=35 * 203) + np.arange(35 * 203) % 203 / 50
for weights in None, y * y:
    engine = GraphEngine(len(y), Graph.grid((35, 203)).edges, None, weights)
    engine.solve(y, 60, np.empty(len(y)))
    assert engine.swept_lines()
    print(engine.widest_loop(), hashlib.sha256(engine.dual()).hexdigest())
"""


def loops_and_flows(disabled):
    flags = {
        f"FUSEDPROX_DISABLE_{name}": "01"[name == disabled]
        for name in ("AVX2", "AVX512")
    }
    command = [sys.executable, "-P", "-c", PRINT_LOOPS_AND_FLOWS]
    words = subprocess.check_output(command, env=os.environ | flags, text=True).split()
    return words[::2], words[1::2]


def test_each_width_of_loop_runs_and_gives_the_same_bits():
    umath = pytest.importorskip("numpy._core._multiarray_umath")
    has = {} if sys.platform == "win32" else umath.__cpu_features__
    narrow = "AVX2" if has.get("AVX2") else "portable"
    wide = "AVX512" if has.get("AVX512F") else narrow
    # Only the first graph and the last are lattices, which have AVX-512 loops.
    loops, flows = loops_and_flows(None)
    assert loops == [wide] * 2 + [narrow] * 4 + [wide] * 2
    assert loops_and_flows("AVX512") == ([narrow] * 8, flows)
    assert loops_and_flows("AVX2") == (["portable"] * 8, flows)


def test_pickling():
    rng = np.random.default_rng(11)
    graph = draw_any_graph(rng)
    y, masses = rng.normal(size=(2, graph.n_nodes)) ** 2
    solver = GraphSolver(graph, sample_weight=masses)
    solution = pickle.loads(pickle.dumps(solver.solve(y, 0.2)))
    assert_certified(graph, y, 0.2, solution, masses)
    assert_array_equal(pickle.loads(pickle.dumps(solver)).solve(y, 0.2).x, solution.x)


def test_the_solver_keeps_its_own_weights():
    masses = np.ones(2)
    solver = GraphSolver([(0, 1)], sample_weight=masses)
    masses[:] = 5
    assert_array_equal(solver.solve([0, 4], 1).x, [1, 3])


def test_sample_weight_gives_an_edge_list_its_isolated_nodes():
    solver = GraphSolver([(0, 1)], sample_weight=np.ones(3))
    assert_array_equal(solver.solve([0, 4, 9], 1).x, [1, 3, 9])


def test_a_graph_that_does_not_fit_the_data():
    with pytest.raises(ValueError, match="1-based"):
        prox_tv_graph([1, 2, 3], [(1, 2), (2, 3), (1, 3)], 1)
    with pytest.raises(ValueError, match="graph"):
        prox_tv_graph([1, 2, 3], Graph.chain(4), 1)
