import cvxpy as cp
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal
from sklearn.utils.estimator_checks import parametrize_with_checks

from fusedprox import Graph, joint_precision
from fusedprox.estimators import JointGraphicalLasso

X = np.random.default_rng(0).normal(size=(900, 5))
X[:, 1] += 0.5 * X[:, 0]
X[600:, 3] += X[600:, 2]
Y = np.repeat(["low", "mid", "high"], 300)


@parametrize_with_checks([JointGraphicalLasso(0.1, 0.1)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_bic_finds_what_is_shared_and_what_differs_in_any_units():
    model = JointGraphicalLasso().fit(X * np.geomspace(1e-5, 1e5, 5), Y)
    assert model.classes_.tolist() == ["high", "low", "mid"]
    assert model.result_.edges(1).tolist() == [[0, 1]]
    assert model.result_.differences(0, 1).tolist() == [[2, 3]]
    assert len(model.result_.differences(1, 2)) == 0


@pytest.mark.filterwarnings("error::UserWarning")
def test_bic_warns_of_edges_in_pure_noise_alone():
    noise = np.random.default_rng(0).normal(size=(40, 25))
    with pytest.warns(UserWarning, match="may be false"):
        JointGraphicalLasso(alpha_fuse=0.1).fit(noise, np.arange(40) % 2)
    assert len(JointGraphicalLasso(alpha_fuse=0.1).fit(X, Y).result_.edges(0)) == 2


def test_the_score_is_the_bic_of_the_tied_maximum_likelihood():
    rows = slice(450, 900)
    model = JointGraphicalLasso(0.04, standardize=False).fit(X[rows], Y[rows])
    S = [np.cov(X[rows][Y[rows] == label].T, ddof=0) for label in model.classes_]
    (a, b), off = model.precisions_, ~np.eye(5, dtype=bool)
    x, z = (cp.Variable((5, 5), symmetric=True) for _ in S)
    loss = 300 * (cp.trace(S[0] @ x) - cp.log_det(x)) + 150 * (
        cp.trace(S[1] @ z) - cp.log_det(z)
    )
    pattern = [x[a == 0] == 0, z[b == 0] == 0, (x - z)[a == b] == 0]
    least = cp.Problem(cp.Minimize(loss), pattern).solve(cp.CLARABEL)
    size = (np.sum(off & (a != 0)) + np.sum(off & (b != 0) & (a != b))) / 2
    assert abs(model.scores_[:, 2].min() - least - size * np.log(450)) < 0.06


def test_a_class_with_fewer_rows_than_variables():
    rows = slice(297, 400)
    model = JointGraphicalLasso(0.1, 0.05, standardize=False).fit(X[rows], Y[rows])
    S = [np.cov(part.T, ddof=0) for part in (X[297:300], X[300:400])]
    expected = joint_precision(S, 0.1, 0.05, n_samples=[3, 100])
    assert_allclose(model.precisions_, expected.precisions, atol=1e-8)
    assert JointGraphicalLasso().fit(X[rows], Y[rows]).result_.converged
    density = multivariate_normal(model.locations_[1], model.covariances_[1])
    assert_allclose(
        model.score(X[400:500], Y[400:500]), density.logpdf(X[400:500]).mean()
    )


def test_the_graph_meets_the_classes_by_name_or_in_order():
    ordered = pd.Series(pd.Categorical(Y, ["low", "mid", "high"], ordered=True))
    chain = JointGraphicalLasso(0.02, 0.05, graph=Graph.chain(3)).fit(X, ordered)
    named = JointGraphicalLasso(0.02, 0.05, graph=[("mid", "high"), ("low", "mid")])
    assert_allclose(
        named.fit(X, Y).precisions_[[1, 2, 0]], chain.precisions_, atol=1e-3
    )
    with pytest.raises(ValueError, match="typo"):
        named.set_params(graph=[("mid", "high"), ("typo", "mid")]).fit(X, Y)


def test_dask_with_gaps_matches_memory(dask_client):
    frame = pd.DataFrame(X, columns=list("abcde")).mask(X > 2).assign(y=Y)
    model = JointGraphicalLasso(0.05, 0.05, missing="pairwise")
    expected = model.fit(frame.drop(columns="y"), frame.y).precisions_
    lazy = dd.from_pandas(frame, npartitions=4)
    model.fit(lazy.drop(columns="y"), lazy.y)
    assert_allclose(model.precisions_, expected, atol=1e-8)
    assert_array_equal(model.result_.names, list("abcde"))


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (["one", *Y[1:]], "2 rows in class 'one'"),
        ([None, *Y[1:]], "missing"),
        (Y[1:], "900 labels"),
    ],
)
def test_bad_classes(y, message):
    with pytest.raises(ValueError, match=message):
        JointGraphicalLasso().fit(X, y)
