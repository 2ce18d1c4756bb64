"""clusterpath with missing cells, and with rows of weight zero."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.impute import KNNImputer

from fusedprox import Graph, clusterpath


def incomplete(n=16, p=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(0, 3, (3, p))[rng.integers(3, size=n)] + rng.normal(size=(n, p))
    holes = np.where(rng.random(X.shape) < 0.2, np.nan, X)
    holes[0] = X[0]
    return X, holes, rng.uniform(0.5, 2, n)


def all_pairs(weights):
    pairs = Graph.complete(len(weights)).edges
    return Graph(pairs, len(weights), weights=weights[pairs].prod(axis=1))


def objective(A, X, lam, graph, norm, weights):
    cells = np.sqrt(weights)[:, None] * ~np.isnan(X)
    lengths = cp.norm(A[graph.edges[:, 0]] - A[graph.edges[:, 1]], norm, axis=1)
    fit = cp.sum_squares(cp.multiply(cells, A - np.nan_to_num(X))) / 2
    return fit + lam * graph.weights @ lengths


def optimum(X, *problem):
    cost = cp.Minimize(objective(cp.Variable(X.shape), X, *problem))
    options = {"canon_backend": "SCIPY", "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10}
    return cp.Problem(cost).solve(cp.CLARABEL, **options)


@pytest.mark.parametrize("norm", [1, 2])
@pytest.mark.parametrize("on_graph", [False, True])
@pytest.mark.parametrize(("has_holes", "has_zeros"), [(1, 0), (0, 1), (1, 1)])
def test_every_method_matches_cvxpy(norm, on_graph, has_holes, has_zeros):
    X, holes, weights = incomplete()
    weights[3:6] *= not has_zeros
    graph = Graph.knn(X, 4, phi=0.1) if on_graph else None
    X, lams = holes if has_holes else X, np.array([0.003, 1]) / (1 if on_graph else 8)
    problems = [(X, lam, graph or all_pairs(weights), norm, weights) for lam in lams]
    optima = [optimum(*problem) for problem in problems]
    options = {"graph": graph, "norm": norm, "sample_weight": weights}
    for method in ["auto", "admm", "ama", "carp"] + ["maxflow", "flsa"] * (norm == 1):
        path = clusterpath(X, lams, method=method, missing="ignore", **options)
        for k, problem in enumerate(problems):
            value = objective(path.centroids[k], *problem).value
            assert value >= optima[k] - 1e-8
            if method == "carp":
                assert value - optima[k] <= path.gaps[k] + 1e-9
            else:
                assert value <= optima[k] * (1 + 2e-8), method


@given(st.integers(0, 2**32), st.integers(1, 12), st.floats(0, 1.1))
def test_all_pairs_match_the_engine(seed, n, share):
    _, X, weights = incomplete(n, 2, seed)
    options = {"sample_weight": weights, "missing": "ignore"}
    X = X.round()
    top = clusterpath(X, **options).lams[-1]
    assert top == pytest.approx(
        clusterpath(X, graph=all_pairs(weights), **options).lams[-1]
    )
    path, exact = (
        clusterpath(X, share * top, method=m, **options) for m in ("auto", "maxflow")
    )
    observed = ~np.isnan(X)
    assert_allclose(
        path.centroids[0][observed], exact.centroids[0][observed], atol=1e-9
    )


@pytest.mark.parametrize("norm", [1, 2])
def test_centroids_fill_in_better_than_the_columns_means(norm):
    X, holes, _ = incomplete(150, 6)
    means = np.where(np.isnan(holes), np.nanmean(holes, axis=0), holes)
    graph = Graph.knn(KNNImputer().fit_transform(holes), 10, phi="local")
    path = clusterpath(holes, 3, graph=graph, norm=norm, missing="ignore")
    errors = [np.std((A - X)[np.isnan(holes)]) for A in (path.centroids[0], means)]
    assert errors[0] < 0.7 * errors[1]


@pytest.mark.parametrize("method", ["maxflow", "flsa", "admm", "ama"])
@pytest.mark.parametrize("norm", [1, 2])
def test_the_ends_of_the_path_and_a_component_with_no_data(method, norm):
    X = np.array([[11, 1], [np.nan, 2], [13, 6], [np.nan, 7], [np.nan, np.nan]])
    options = {"norm": norm if method in ("admm", "ama") else 1, "missing": "ignore"}
    path = clusterpath(X, graph=[(0, 1), (1, 2), (3, 4)], method=method, **options)
    assert_array_equal(path.centroids[0][~np.isnan(X)], X[~np.isnan(X)])
    assert_allclose(path.centroids[-1], [[12, 3]] * 3 + [[12, 7]] * 2)
    assert_allclose(path.centroids[:, 3:, 0], 12)


def test_a_weightless_row_gets_the_limit_of_a_light_one():
    X, _, weights = incomplete()
    paths = []
    for weight in 0, 1e-5:
        weights[:4] = weight
        lams = [0, 0.05, 0.2, 0.3, np.inf]
        paths.append(clusterpath(X, lams, norm=2, sample_weight=weights, tol=1e-14))
    assert_allclose(paths[0].centroids, paths[1].centroids, atol=2e-3)
    assert_array_equal(paths[0].n_clusters, paths[1].n_clusters)


def test_what_is_missing_and_what_is_refused():
    X, holes, _ = incomplete()
    masked = np.ma.array(X, mask=np.isnan(holes))
    paths = [clusterpath(Y, 0.1, missing="ignore") for Y in (holes, masked)]
    assert_array_equal(paths[0].centroids, paths[1].centroids)
    with pytest.raises(ValueError, match=r'NaN.*missing="ignore"'):
        clusterpath(holes)
    with pytest.raises(ValueError, match=r"infinity[^;]*$"):
        clusterpath([[0, 1], [np.inf, 1]])
    with pytest.raises(ValueError, match="column 1 of X has no observed cell"):
        clusterpath([[0, np.nan], [1, np.nan]], missing="ignore")
    with pytest.raises(ValueError, match="infinity"):
        clusterpath([[0, np.nan], [np.inf, 1]], missing="ignore")
