import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components

from fusedprox import (
    ConvergenceWarning,
    Graph,
    joint_precision,
    plot,
    scale_free_precision,
)
from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._kernels.covariance.joint_penalty import ChainFusion, SubsetFusion

from support.precision import hub_correlations, joint_objective

GRAPHS = {
    "complete": Graph.complete(4),
    "chain": Graph([(0, 1), (1, 2), (2, 3)], weights=[1, 3, 0.5]),
    "other": Graph([(0, 1), (0, 2), (0, 3), (2, 3)], weights=[1, 2, 0.5, 1]),
    "split": Graph([(0, 2)], 4),
}
SIZES = np.array([4, 30, 20, 80])


def covariances(p, sizes=SIZES):
    deviations = np.random.default_rng(0).uniform(0.5, 2, (len(sizes), p))
    S = np.array([hub_correlations(p, n, seed=n) for n in sizes])
    return S * deviations[:, None] * deviations[:, :, None]


@pytest.mark.parametrize("kind", GRAPHS)
def test_matches_cvxpy_with_exact_zeros_and_ties(kind):
    S, graph, off = covariances(5), GRAPHS[kind], 1 - np.eye(5)
    x = [cp.Variable((5, 5), symmetric=True) for _ in S]
    cost = sum(
        c * (cp.trace(each @ theta) - cp.log_det(theta))
        + 0.05 * cp.sum(cp.abs(cp.multiply(off, theta)))
        for c, each, theta in zip(SIZES / SIZES.mean(), S, x, strict=True)
    )
    for (a, b), weight in zip(graph.edges, graph.weights, strict=True):
        cost += 0.04 * weight * cp.sum(cp.abs(cp.multiply(off, x[a] - x[b])))
    least = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    expected = np.array([theta.value for theta in x])
    fit = joint_precision(S, 0.05, 0.04, n_samples=SIZES, graph=graph)
    assert fit.converged
    assert abs(joint_objective(S, fit, SIZES, graph) - least) < 1e-6
    assert_array_equal(fit.precisions == 0, abs(expected) < 1e-5)
    differs = np.triu(abs(expected[0] - expected[2]) > 1e-5, 1)
    assert_array_equal(fit.differences(0, 2), np.argwhere(differs))


@settings(max_examples=30)
@given(
    p=st.integers(2, 8),
    kind=st.sampled_from(list(GRAPHS)),
    lam=st.floats(0.005, 0.5),
    lam_fuse=st.sampled_from([0, 0.01, 0.1, 1e9]),
    max_iter=st.integers(1, 40),
)
def test_every_gap_bounds_the_true_one(p, kind, lam, lam_fuse, max_iter):
    S, options = covariances(p), {"n_samples": SIZES, "graph": GRAPHS[kind]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        fit = joint_precision(S, lam, lam_fuse, max_iter=max_iter, **options)
    best = joint_precision(S, lam, lam_fuse, **options)
    values = [joint_objective(S, each, SIZES, GRAPHS[kind]) for each in (fit, best)]
    assert best.converged
    assert values[0] - values[1] <= fit.gap + 1e-12 < np.inf


@settings(max_examples=40)
@given(
    n_classes=st.integers(2, 5),
    p=st.sampled_from([2, 9, 70]),
    lam=st.sampled_from([0, 0.3, 1]),
    lam_fuse=st.sampled_from([0, 0.05, 0.4, 1e120]),
    seed=st.integers(0, 99),
)
def test_the_operator_for_few_classes_matches_the_chains(
    n_classes, p, lam, lam_fuse, seed
):
    rng = np.random.default_rng(seed)
    z, metric = rng.normal(size=(n_classes, p, p)), rng.lognormal(size=(n_classes, p))
    links = Graph.chain(n_classes).edges, rng.uniform(0.2, 1, n_classes - 1)
    ours, chains = (
        kind(metric, lam, lam_fuse, *links).apply(z, Interrupt())
        for kind in (SubsetFusion, ChainFusion)
    )
    assert_allclose(ours, chains, atol=1e-12)
    assert_array_equal(ours == 0, chains == 0)
    assert_array_equal(ours[1:] == ours[:-1], chains[1:] == chains[:-1])


@pytest.mark.parametrize(
    "graph", [Graph.complete(6), Graph.chain(6), Graph([(0, 5)], 6)]
)
def test_many_copies_of_a_class_get_its_own_network(graph):
    S = hub_correlations(8, 30)
    fit = joint_precision([S] * 6, 0.1, 0.1, graph=graph, tol=1e-13)
    alone = scale_free_precision(S, 0.1, h="linear", tol=1e-13)
    assert_allclose(fit.precisions, [alone.precision] * 6, atol=1e-5)


def test_no_fusion_is_the_graphical_lasso_of_each():
    S = covariances(12)
    fit = joint_precision(S, 0.1, 0, n_samples=SIZES, tol=1e-13)
    for k, c in enumerate(SIZES / SIZES.mean()):
        alone = scale_free_precision(S[k], 0.1 / c, h="linear", tol=1e-13)
        assert_allclose(fit.precisions[k], alone.precision, atol=1e-4)
        assert_array_equal(fit.edges(k), alone.edges)


@pytest.mark.parametrize("kind", ["complete", "chain", "other"])
def test_infinite_fusion_of_like_variances_is_the_pooled_fit(kind):
    S = np.array([hub_correlations(10, n, seed=n) for n in SIZES])
    fit = joint_precision(S, 0.1, np.inf, n_samples=SIZES, graph=GRAPHS[kind])
    pooled = scale_free_precision(np.average(S, 0, SIZES), 0.1, h="linear")
    assert_allclose(fit.precisions, [pooled.precision] * 4, atol=1e-3)
    assert len(fit.differences(0, 3)) == 0


def test_blocks_are_the_solutions_components(monkeypatch):
    sizes = []
    monkeypatch.setattr(
        "fusedprox._covariance._joint_model.check_block_memory",
        lambda p, _: sizes.append(p),
    )
    fit = joint_precision(
        [hub_correlations(40, 60, seed) for seed in range(3)], 0.27, 0.05
    )
    counts = np.bincount(connected_components(fit.precisions.any(axis=0))[1])
    assert len(sizes) > 1
    assert sorted(sizes) == sorted(counts[counts > 1])


def test_classes_and_variables_go_by_name():
    S, letters = covariances(4, SIZES[1:]), list("wxyz")
    expected = joint_precision(S, 0.05, 0.05, n_samples=SIZES[1:], graph=Graph.chain(3))
    a, b, c = (pd.DataFrame(each, letters, letters) for each in S)
    fit = joint_precision(
        {"b": b, "c": c.iloc[::-1, [1, 0, 3, 2]], "a": a},
        0.05,
        0.05,
        n_samples={"c": 80, "a": 30, "b": 20},
        graph=[("a", "b"), ("b", "c")],
    )
    assert (fit.classes, fit.names) == (("b", "c", "a"), tuple(letters))
    assert_allclose(fit.precisions[[2, 0, 1]], expected.precisions, atol=1e-3)
    assert fit.edge_table(2)["source"].tolist() == [letters[i] for i, _ in fit.edges(2)]
    with pytest.raises(ValueError, match="name each variable"):
        joint_precision([a, b.rename(index={"w": "v"}, columns={"w": "v"})], 1, 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"covariances": []}, "at least one"),
        ({"covariances": np.eye(2)}, r"shape \(K, p, p\)"),
        ({"covariances": [np.eye(2), np.eye(3)]}, "has 3 variables"),
        ({"covariances": [np.eye(2), np.diag([1, 0])]}, r"covariances\[1\].*constant"),
        ({"covariances": np.ones((2, 2, 2)), "lam": 0}, "singular"),
        ({"n_samples": [5, 0]}, "positive"),
        ({"graph": Graph.chain(3)}, "nodes"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        joint_precision(
            **{"covariances": [np.eye(2)] * 2, "lam": 1, "lam_fuse": 1} | changes
        )


def test_the_plot_greys_what_is_shared():
    first = [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]
    second = [[1, 0.45, 0.2], [0.45, 1, 0.6], [0.2, 0.6, 1]]
    fit = joint_precision([first, second], 0.15, 0.1)
    points = np.array([[0, 0], [1, 0], [1, 1]])
    left, right = plot.joint_networks(fit, positions=points)
    assert_array_equal(left.collections[0].get_segments(), [points[:2]])
    assert not left.collections[1].get_segments()
    assert_array_equal(right.collections[1].get_segments(), [points[1:]])
    assert [text.get_text() for text in left.texts] == ["1", "2"]
    assert len(left.figure.legends) == 1
    with pytest.raises(ValueError, match="axes must have length 2"):
        plot.joint_networks(fit, axes=[left])
    with pytest.raises(IndexError, match="the 2 classes"):
        fit.edges(2)
