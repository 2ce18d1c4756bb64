import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.covariance import GraphicalLasso
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from fusedprox import scale_free_path
from fusedprox.estimators import ScaleFreeGraphicalLasso

from support.precision import hub_samples

X, _ = hub_samples(8, 600)
FRAME = pd.DataFrame(X, columns=list("abcdefgh"))


@pytest.mark.filterwarnings("error:the best", "error:the extended BIC")
@parametrize_with_checks([ScaleFreeGraphicalLasso()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_linear_unstandardised_is_graphical_lasso():
    ours = ScaleFreeGraphicalLasso(0.1, h="linear", standardize=False, tol=1e-14).fit(X)
    theirs = GraphicalLasso(0.1, tol=1e-13, enet_tol=1e-14).fit(X)
    assert_allclose(ours.precision_, theirs.precision_, atol=1e-6)
    assert_allclose(ours.score(X), theirs.score(X), rtol=1e-6)
    assert_allclose(ours.mahalanobis(X), theirs.mahalanobis(X), rtol=1e-5)


def test_default_is_the_best_of_the_path_whatever_the_units():
    path = scale_free_path(np.corrcoef(X.T), n_samples=len(X))
    factors = np.geomspace(1e-6, 1e6, 8)
    model = ScaleFreeGraphicalLasso().fit((X + 100) * factors)
    assert_allclose(model.scores_, path.scores)
    assert_allclose(model.alpha_, path.result().lam)
    assert_array_equal(model.edges_, path.result().edges)
    units = np.outer(*[factors * X.std(axis=0)] * 2)
    assert_allclose(model.precision_ * units, path.result().precision, atol=1e-8)
    assert_allclose(model.covariance_ / units, path.result().covariance, atol=1e-8)


def test_precomputed_covariance():
    model = ScaleFreeGraphicalLasso(covariance="precomputed")
    with pytest.raises(ValueError, match="n_samples"):
        model.fit(FRAME.cov(ddof=0))
    model.set_params(n_samples=len(X)).fit(FRAME.cov(ddof=0))
    assert_allclose(model.precision_, ScaleFreeGraphicalLasso().fit(X).precision_)
    assert list(model.feature_names_in_) == list(FRAME)


def test_grid_search_in_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), ScaleFreeGraphicalLasso())
    grid = {"scalefreegraphicallasso__alpha": [5, 0.05]}
    search = pickle.loads(pickle.dumps(GridSearchCV(pipeline, grid, cv=3).fit(X)))
    assert search.best_estimator_[-1].alpha_ == 0.05


def test_constant_column_is_named():
    with pytest.raises(ValueError, match="column 'c' of X is constant"):
        ScaleFreeGraphicalLasso().fit(FRAME.assign(c=0.1))


@pytest.mark.parametrize("factor", [1e-100, 1e100])
def test_extreme_units(factor):
    expected = ScaleFreeGraphicalLasso(0.1).fit(X)
    model = ScaleFreeGraphicalLasso(0.1).fit(X * factor)
    assert_allclose(model.precision_ * factor**2, expected.precision_)
    assert_allclose(model.covariance_ / factor**2, expected.covariance_)


@pytest.mark.parametrize("factor", [1e-160, 1e149])
def test_a_variance_that_doubles_cannot_invert_is_named(factor):
    with pytest.raises(ValueError, match="column 'c' of X has a variance"):
        ScaleFreeGraphicalLasso(0.1).fit(FRAME.assign(c=FRAME.c * factor))


@pytest.mark.parametrize("covariance", [None, "precomputed"])
def test_masked_entries_are_refused(covariance):
    data = X if covariance is None else np.cov(X.T)
    model = ScaleFreeGraphicalLasso(0.1, covariance=covariance)
    with pytest.raises(ValueError, match="X has masked entries"):
        model.fit(np.ma.masked_equal(data, data[0, 1]))
    unmasked = model.fit(np.ma.array(data)).precision_
    assert_array_equal(unmasked, model.fit(data).precision_)


@pytest.mark.parametrize(
    "bad", [{"alpha": -1}, {"alpha": "aic"}, {"covariance": "x"}, {"alphas": [-1]}]
)
def test_bad_parameters_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        ScaleFreeGraphicalLasso(**bad).fit(X)


def test_dask_matches_memory(dask_client):
    shifted = FRAME + 1e6
    expected = ScaleFreeGraphicalLasso().fit(shifted)
    array = da.from_array(shifted.to_numpy(), chunks=((1, 0, 99, *[50] * 10), 3))
    frame = dd.from_pandas(shifted, npartitions=11)
    for lazy in (array, array[array[:, 0] > 0], frame):
        model = ScaleFreeGraphicalLasso().fit(lazy)
        assert_array_equal(model.edges_, expected.edges_)
        assert_allclose(model.precision_, expected.precision_, atol=1e-8)
        assert_allclose(model.location_, expected.location_, rtol=1e-14)
        assert model.n_features_in_ == 8
    assert list(model.feature_names_in_) == list(FRAME)


def test_bad_dask_input(dask_client):
    model = ScaleFreeGraphicalLasso()
    with pytest.raises(ValueError, match="X must be finite"):
        model.fit(da.from_array(np.where(X > 3, np.nan, X), chunks=200))
    with pytest.raises(ValueError, match="column 'c' of X is constant"):
        model.fit(dd.from_pandas(FRAME.assign(c=0.1), npartitions=7))
    with pytest.raises(ValueError, match="X must be 2-D"):
        model.fit(da.ones(9))
    with pytest.raises(ValueError, match="at least 2 rows"):
        model.fit(da.ones((1, 3)))
