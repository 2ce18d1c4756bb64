"""clusterpath on graphs, with the L2 norm, and by the methods other than sorting."""

import os
import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fusedprox import ConvergenceWarning, Graph, clusterpath
from fusedprox._runtime._threads import run_workers

iterative = pytest.mark.parametrize("method", ["admm", "ama"])
both_norms = pytest.mark.parametrize("norm", [1, 2])
GENERAL = ["maxflow", "flsa", "admm", "ama", "carp"]


def blobs(n, p=2, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(0, 4, (3, p))[rng.integers(3, size=n)] + rng.normal(size=(n, p))


def objective(A, X, lam, graph, norm, weights):
    lengths = np.linalg.norm(A[graph.edges[:, 0]] - A[graph.edges[:, 1]], norm, axis=1)
    return weights @ ((A - X) ** 2).sum(axis=1) / 2 + lam * graph.weights @ lengths


def by_cvxpy(X, lam, graph, norm, weights):
    A = cp.Variable(X.shape)
    lengths = cp.norm(A[graph.edges[:, 0]] - A[graph.edges[:, 1]], norm, axis=1)
    cost = cp.sum(weights @ cp.square(A - X)) / 2 + lam * graph.weights @ lengths
    cp.Problem(cp.Minimize(cost)).solve(
        cp.CLARABEL, canon_backend="SCIPY", tol_gap_abs=1e-10, tol_gap_rel=1e-10
    )
    return A.value


@pytest.mark.parametrize("p", [2, 3])
@pytest.mark.parametrize("all_pairs", [False, True])
@both_norms
def test_matches_cvxpy(norm, all_pairs, p):
    X, weights = blobs(25, p), np.random.default_rng(1).uniform(0.5, 2, 25)
    graph = listed = Graph.knn(X, 4, phi=0.1)
    lam = 1.0
    if all_pairs:
        pairs = Graph.complete(25).edges
        graph, listed, lam = None, Graph(pairs, weights=weights[pairs].prod(1)), 0.1
    expected = by_cvxpy(X, lam, listed, norm, weights)
    optimum = objective(expected, X, lam, listed, norm, weights)
    for method in ["auto", "admm", "ama"] + ["maxflow", "flsa"] * (norm == 1):
        path = clusterpath(
            X, lam, graph=graph, norm=norm, method=method, sample_weight=weights
        )
        assert_allclose(path.centroids[0], expected, atol=5e-4)
        value = objective(path.centroids[0], X, lam, listed, norm, weights)
        assert value <= optimum * (1 + 1e-8)


@pytest.mark.parametrize("method", ["maxflow", "flsa", "admm", "ama"])
def test_all_pairs_match_cpaint(method):
    # More rows than one block of edges holds, for the methods that have blocks.
    X = blobs(300 if method in ("admm", "ama") else 40)
    exact = clusterpath(X)
    path = clusterpath(X, method=method, tol=1e-13)
    assert_array_equal(path.lams, exact.lams)
    assert_allclose(path.centroids, exact.centroids, atol=1e-9)
    assert_array_equal(path.n_clusters, exact.n_clusters)


@pytest.mark.parametrize("method", ["maxflow", "flsa", "admm", "ama"])
@pytest.mark.parametrize("unit", [1, 1e-200, 1e140])
@pytest.mark.parametrize("n_weighted", [0, 1, 8])
def test_all_pairs_match_cpaint_at_any_weights(method, unit, n_weighted):
    X, weights = blobs(14), np.zeros(14)
    weights[2 : 2 + n_weighted] = np.arange(1, n_weighted + 1) * unit
    X[0] = np.nan
    lams = [0, 0.01 / unit, 0.1 / unit, 0.3 / unit, 1e300, np.inf]
    exact = clusterpath(X, lams, sample_weight=weights)
    path = clusterpath(X, lams, sample_weight=weights, method=method, tol=1e-14)
    assert_allclose(path.centroids, exact.centroids, atol=1e-9)
    assert_array_equal(path.n_clusters, exact.n_clusters)


def test_max_iter_may_be_any_size():
    assert clusterpath(blobs(5), 0.1, norm=2, max_iter=10**30).converged[0]


@pytest.mark.parametrize("method", ["flsa", "admm", "ama"])
def test_graph_matches_the_engine(method):
    X = blobs(200)
    graph = Graph.knn(X, 5, phi=0.2)
    exact = clusterpath(X, graph=graph)
    path = clusterpath(X, graph=graph, method=method, tol=1e-13)
    assert_allclose(path.centroids, exact.centroids, atol=1e-9)
    assert_array_equal(path.n_clusters, exact.n_clusters)


@given(
    st.integers(0, 2**32),
    st.sampled_from(["admm", "ama", "carp"]),
    st.sampled_from([1e-2, 1e-5, 1e-9]),
    st.floats(0.01, 10),
)
def test_the_gap_bounds_the_true_one(seed, method, tol, lam):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 25)
    X, weights = rng.integers(0, 6, (n, 2)).astype(float), rng.uniform(0.3, 3, n)
    edges = np.argwhere(np.triu(rng.random((n, n)) < 0.2, 1))
    graph = Graph(edges, n, weights=rng.integers(0, 3, len(edges)))
    options = {"graph": graph, "sample_weight": weights}
    path = clusterpath(X, lam, method=method, tol=tol, **options)
    value, optimum = (
        objective(result.centroids[0], X, lam, graph, 1, weights)
        for result in (path, clusterpath(X, lam, **options))
    )
    assert value - optimum <= path.gaps[0] + 1e-13 * value
    assert path.gaps[0] >= 0
    assert method == "carp" or path.converged[0]
    assert not path.converged[0] or path.gaps[0] <= tol * value + 1e-24


def test_contraction_saves_iterations_and_keeps_the_answer(monkeypatch):
    X, weights = blobs(900), np.random.default_rng(1).uniform(0.5, 2, 900)
    graph = Graph.knn(X, 10, phi=0.1)
    options = {"graph": graph, "norm": 2, "sample_weight": weights, "tol": 1e-10}
    plain = clusterpath(X, [1, 3], **options)
    monkeypatch.setattr("fusedprox._clustering._contraction._FEWEST_EDGES", 1000)
    path = clusterpath(X, [1, 3], **options)
    assert path.n_iter.sum() < 0.8 * plain.n_iter.sum()
    distances = np.sqrt(((path.centroids - plain.centroids) ** 2).sum(2) @ weights)
    assert np.all(distances <= np.sqrt(2 * path.gaps) + np.sqrt(2 * plain.gaps))


@given(st.integers(0, 2**32), st.sampled_from([0.6, 0.999]), st.floats(0.05, 5))
def test_contraction_reaches_the_exact_answer(seed, slack, lam):
    rng = np.random.default_rng(seed)
    X, weights = blobs(40, seed=seed).round(1), 10 ** rng.uniform(-1, 1, 40)
    edges = Graph.knn(X, 4).edges
    sizes = rng.choice([5e-324, 1, 1, 1, 2, 3, 1e150], len(edges))
    options = {"graph": Graph(edges, 40, weights=sizes), "sample_weight": weights}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fusedprox._clustering._contraction._FEWEST_EDGES", 0)
        patch.setattr("fusedprox._clustering._contraction._SLACK", slack)
        path = clusterpath(X, lam, method="admm", tol=1e-13, **options)
    assert_allclose(path.centroids, clusterpath(X, lam, **options).centroids, atol=1e-4)


@pytest.mark.parametrize("on_graph", [False, True])
def test_the_gap_has_the_units_of_the_objective(on_graph):
    X = blobs(12)
    graph = Graph.knn(X, 3) if on_graph else None

    def gap(scale, weight):
        lam = 0.1 * scale * (weight if on_graph else 1 / weight)
        options = {"graph": graph, "sample_weight": np.full(12, weight), "tol": 0.1}
        path = clusterpath(scale * X, lam, norm=2, method="ama", **options)
        return path.gaps[0]

    assert gap(1, 1) > 0
    assert gap(32, 8) == pytest.approx(32**2 * 8 * gap(1, 1))


@iterative
def test_l2_turns_with_the_data(method):
    X = blobs(60, 3)
    rotation = np.linalg.qr(blobs(3, 3, seed=1))[0]
    options = {"graph": Graph.knn(X, 5), "norm": 2, "method": method, "tol": 1e-12}
    path, turned = (clusterpath(Y, [0.3, 2], **options) for Y in (X, X @ rotation))
    assert_allclose(turned.centroids, path.centroids @ rotation, atol=1e-5)
    assert 1 < path.n_clusters[1] < path.n_clusters[0] < 60
    assert_array_equal(turned.labels(1), path.labels(1))


@iterative
def test_rows_that_meet_at_this_very_lam_are_equal(method):
    X = [[0, 0], [0.6, 0.8], [1.2, 1.6], [1.8, 2.4]]
    path = clusterpath(X, [0.49, 0.5], norm=2, method=method)
    assert path.n_clusters.tolist() == [4, 1]


@pytest.mark.parametrize("method", ["maxflow", "flsa", "admm", "ama"])
def test_clusters_can_split(method):
    # Rows 1 and 2 are equal, until their other neighbours pull them apart.
    graph = Graph([(0, 1), (1, 2), (2, 3)], weights=[3, 1, 3])
    path = clusterpath([-9, 0, 0, 9], [0, 1, 3, 20], graph=graph, method=method)
    assert path.n_clusters.tolist() == [3, 4, 2, 1]
    assert_allclose(path.centroids[1, :, 0], [-6, -2, 2, 6], atol=1e-9)


@both_norms
@pytest.mark.parametrize("neighbours", [None, 5])
def test_carp_is_near_the_path(norm, neighbours):
    X = blobs(100)
    options = {"graph": neighbours and Graph.knn(X, neighbours), "norm": norm}
    exact, path = clusterpath(X, **options), clusterpath(X, method="carp", **options)
    error = np.sqrt(np.mean((path.centroids - exact.centroids) ** 2))
    assert 0 < error < 0.02 * X.std()
    assert path.n_clusters[-1] == 1
    # Doubling lam takes 36 steps of 2%.
    lams = path.lams[-1] * np.array([0.25, 0.5])
    assert clusterpath(X, lams, method="carp", **options).n_iter[1] == 36


@iterative
def test_a_warm_start_saves_iterations(method):
    X = blobs(300)
    options = {"graph": Graph.knn(X, 8), "norm": 2, "method": method}
    cold, warm = (clusterpath(X, lams, **options) for lams in ([2], [2 - 1e-6, 2]))
    assert warm.n_iter[1] < cold.n_iter[0] / 2


@pytest.mark.parametrize("method", GENERAL)
def test_lams_unsorted_and_repeated(method):
    X = blobs(30)
    options = {"graph": Graph.knn(X, 3), "method": method}
    rising = clusterpath(X, [0, 0.1, 1, np.inf], **options)
    mixed = clusterpath(X, [1, np.inf, 0, 0.1, 1], **options)
    assert_allclose(mixed.centroids, rising.centroids[[2, 3, 0, 1, 2]], atol=1e-13)
    assert clusterpath(X, [], **options).centroids.shape == (0, 30, 2)


@pytest.mark.parametrize("method", GENERAL)
def test_components_and_isolated_rows(method):
    X = blobs(6)
    graph = Graph([(0, 1), (1, 2), (2, 3), (3, 4)], 6, weights=[1e12, 1e-12, 0, 1])
    path = clusterpath(X, graph=graph, method=method)
    assert_array_equal(path.centroids[:, 5], np.tile(X[5], (21, 1)))
    assert path.labels(-1).tolist() == [0, 0, 0, 1, 1, 2]
    assert_allclose(path.centroids[-1, [0, 3]], [X[:3].mean(0), X[3:5].mean(0)])
    alone = clusterpath(X, [1, np.inf], graph=Graph([], 6), method=method)
    assert_array_equal(alone.centroids, [X, X])


@iterative
def test_edge_weights_of_every_size(method):
    X = blobs(80)
    edges = Graph.knn(X, 4).edges
    weights = 10 ** np.random.default_rng(0).uniform(-12, 12, len(edges))
    graph, lams = Graph(edges, weights=weights), [1e-9, 1e-3, 1, 1e6]
    path = clusterpath(X, lams, graph=graph, method=method, tol=1e-13)
    assert_allclose(
        path.centroids, clusterpath(X, lams, graph=graph).centroids, atol=1e-5
    )


@both_norms
def test_default_grid_on_a_graph_runs_from_the_data_to_one_cluster(norm):
    X = blobs(80)
    options = {"graph": Graph.knn(X, 5), "norm": norm}
    path = clusterpath(X, **options)
    assert_array_equal(path.centroids[0], X)
    assert np.all(np.diff(path.lams) > 0)
    assert path.n_clusters[1] > 70
    assert len(set(path.n_clusters)) > 8
    top = path.lams[-1]
    ends = clusterpath(X, [0.99 * top / np.sqrt(norm), 1.001 * top], **options)
    assert ends.n_clusters[0] > ends.n_clusters[1] == path.n_clusters[-1] == 1


@pytest.mark.parametrize("p", [3, 8, 9])
def test_ama_on_many_columns_matches_admm(p):
    X, weights = blobs(60, p), np.random.default_rng(1).uniform(0.5, 2, 60)
    graph, lams = Graph.knn(X, 5, phi="local"), [1, 2, 4, 8, 16, np.inf]
    options = {"graph": graph, "norm": 2, "sample_weight": weights, "tol": 1e-12}
    ama, admm = (clusterpath(X, lams, method=m, **options) for m in ("ama", "admm"))
    assert_allclose(ama.centroids, admm.centroids, atol=1e-4)
    assert_array_equal(ama.n_clusters, admm.n_clusters)


@given(st.integers(0, 2**32), st.sampled_from([1e-2, 1e-4, 1e-6]), st.floats(2, 40))
def test_the_gap_of_large_clusters_bounds_the_true_one(seed, tol, lam):
    X, weights = blobs(60, 4, seed), np.random.default_rng(seed).uniform(0.5, 2, 60)
    graph = Graph.knn(X, 4)
    options = {"graph": graph, "norm": 2, "sample_weight": weights}
    path = clusterpath(X, lam, method="ama", tol=tol, **options)
    value, optimum = (
        objective(result.centroids[0], X, lam, graph, 2, weights)
        for result in (path, clusterpath(X, lam, tol=1e-12, **options))
    )
    assert value - optimum <= path.gaps[0] + 1e-13 * value <= 1.01 * tol * value


def test_ama_gives_the_same_bits_on_any_threads(monkeypatch):
    X = np.random.default_rng(0).normal(size=(1500, 40))
    graph = Graph.knn(X, 10)
    counts = []

    def counted(worker, count):
        counts.append(count)
        run_workers(worker, count)

    monkeypatch.setattr("fusedprox._clustering._splitting.run_workers", counted)
    one, *others = (
        clusterpath(X, [0.2, 0.3], graph=graph, norm=2, n_threads=k) for k in (1, 2, 3)
    )
    assert counts == [1, 2, 3]
    for path in others:
        assert_array_equal(path.centroids, one.centroids)
    # No edge has closed, so the objective is smooth, and its gradient vanishes.
    A, (tails, heads) = one.centroids[1], graph.edges.T
    forces = A[tails] - A[heads]
    forces *= 0.3 / np.linalg.norm(forces, axis=1, keepdims=True)
    gradient = A - X
    np.add.at(gradient, tails, forces)
    np.add.at(gradient, heads, -forces)
    assert np.abs(gradient).max() < 0.02


def test_auto():
    def chosen(X, **options):
        return clusterpath(X, 0.01, **options).method

    X, wide = blobs(50), np.random.default_rng(0).normal(size=(2000, 12))
    assert chosen(X) == chosen(X, graph=Graph.complete(50)) == "cpaint"
    assert chosen(X[:, 0], norm=2) == "cpaint"
    assert chosen(X, graph=Graph.knn(X, 5)) == "maxflow"
    assert chosen(X, norm=2) == chosen(X, graph=Graph.knn(X, 5), norm=2) == "admm"
    assert chosen(wide, graph=Graph.knn(wide, 10), norm=2) == "ama"


@iterative
def test_running_out_of_iterations_warns(method):
    X = blobs(100)
    with pytest.warns(ConvergenceWarning, match="max_iter=3") as caught:
        path = clusterpath(X, 2, graph=Graph.knn(X, 5), method=method, max_iter=3)
    assert caught[0].filename == __file__
    path = pickle.loads(pickle.dumps(path))
    assert path.n_iter.tolist() == [3]
    assert path.gaps[0] > 1e-8
    assert path.converged.tolist() == [False]


@pytest.mark.parametrize(
    ("options", "alternative"),
    [({"method": method}, "cpaint") for method in GENERAL] + [({"norm": 2}, "knn")],
    ids=str,
)
def test_too_many_pairs_are_refused(options, alternative):
    with pytest.raises(ValueError, match=f"499,999,500,000 pairs.*GiB.*{alternative}"):
        clusterpath(np.zeros((10**6, 2)), **options)


@pytest.mark.parametrize("method", ["admm", "carp"])
def test_too_large_a_factor_is_refused(method, monkeypatch):
    monkeypatch.setattr("fusedprox._clustering._network._LARGEST_FILL", 10_000)
    X = np.random.default_rng(0).normal(size=(500, 12))
    with pytest.raises(ValueError, match=r"10,000 entries.*'ama'"):
        clusterpath(X, 1, graph=Graph.knn(X, 10), method=method)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"norm": 3}, "norm must be one of 1, 2"),
        ({"norm": 2, "method": "cpaint"}, "needs norm=1"),
        ({"norm": 2, "method": "flsa"}, "needs norm=1"),
        ({"graph": Graph.chain(5), "method": "fusion"}, "takes no graph"),
        ({"graph": Graph.chain(4)}, "graph has 4"),
        ({"norm": 2, "sample_weight": [1, 1, 1e-200, 1, 1]}, "zero or.*index 2"),
        ({"missing": "drop"}, "missing must be one of"),
        ({"tol": -1}, "tol must be non-negative"),
        ({"max_iter": 0}, "max_iter must be at least 1"),
    ],
    ids=str,
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        clusterpath(blobs(5), 1, **options)


@pytest.mark.process
def test_portable_loops_give_the_same_bits(capsys):
    script = """
import hashlib, itertools, numpy as np, fusedprox
X = np.random.default_rng(0).normal(size=(50, 9))
graphs = None, fusedprox.Graph.knn(X, 5)
for graph, p, method in itertools.product(graphs, (1, 2, 3, 9), ("admm", "ama")):
    path = fusedprox.clusterpath(X[:, :p], 0.03, graph=graph, norm=2, method=method)
    print(hashlib.sha256(path.centroids.tobytes()).hexdigest())
"""
    exec(script, {})
    environment = os.environ | {"FUSEDPROX_DISABLE_AVX2": "1"}
    command = [sys.executable, "-P", "-c", script]
    portable = subprocess.check_output(command, env=environment, text=True)
    assert portable == capsys.readouterr().out
