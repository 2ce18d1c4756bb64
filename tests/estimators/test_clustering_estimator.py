import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import make_blobs, make_moons
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from fusedprox import Graph, clusterpath
from fusedprox.estimators import ConvexClustering

X, TRUTH = make_blobs(60, centers=[[0, 0], [9, 1], [3, 9]], random_state=0)
SETTINGS = pytest.mark.parametrize(
    "settings",
    [{}, {"norm": 2}, {"n_neighbors": 5}, {"n_neighbors": 5, "norm": 2, "phi": 0.1}],
    ids=str,
)


@parametrize_with_checks([ConvexClustering(), ConvexClustering(n_neighbors=5, norm=2)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@SETTINGS
def test_alpha_is_lam_over_the_total_weight(settings):
    weights = np.random.default_rng(0).uniform(1, 3, len(X))
    model = ConvexClustering(alpha=1e-3, **settings).fit(X, sample_weight=weights)
    graph = Graph.knn(X, 5, phi=model.phi) if model.n_neighbors else None
    path = clusterpath(
        X, 1e-3 * weights.sum(), graph=graph, norm=model.norm, sample_weight=weights
    )
    assert_array_equal(model.labels_, path.labels(0))
    assert_array_equal(model.cluster_centers_[model.labels_], path.centroids[0])


@SETTINGS
@pytest.mark.parametrize("n_clusters", [1, 3, 58, 60])
def test_n_clusters_is_met_and_alpha_repeats_it(settings, n_clusters):
    model = ConvexClustering(n_clusters, **settings).fit(X)
    assert model.n_clusters_ == len(set(model.labels_)) == n_clusters
    again = ConvexClustering(alpha=model.alpha_, **settings).fit(X)
    assert_array_equal(again.labels_, model.labels_)
    assert_allclose(again.cluster_centers_, model.cluster_centers_, atol=1e-9)


@pytest.mark.parametrize("settings", [{}, {"norm": 2}, {"n_neighbors": 1}], ids=str)
def test_a_count_that_never_occurs_gives_the_next_below(settings):
    pairs = [[0, 0], [1, 1], [10, 10], [11, 11]]
    assert ConvexClustering(3, **settings).fit_predict(pairs).tolist() == [0, 0, 1, 1]
    assert ConvexClustering(9, **settings).fit(pairs).n_clusters_ == 4
    assert ConvexClustering(2, **settings).fit(np.ones((4, 2))).n_clusters_ == 1


@pytest.mark.parametrize("norm", [1, 2])
def test_neighbours_follow_the_shape_of_the_data(norm):
    moons, truth = make_moons(150, noise=0.05, random_state=0)
    labels = ConvexClustering(n_neighbors=8, phi=2, norm=norm).fit_predict(moons)
    assert adjusted_rand_score(truth, labels) == 1


@SETTINGS
def test_a_sample_of_weight_zero_takes_no_part(settings):
    expected = ConvexClustering(3, **settings).fit(X)
    outlier, nearest = [1e6, 0], X[:, 0].argmax()
    if settings.get("norm", 1) == 1:
        nearest = (X[:, 0] - abs(X[:, 1])).argmax()
    model = ConvexClustering(3, **settings)
    model.fit([outlier, *X, X[7]], sample_weight=[0] + [1] * len(X) + [0])
    assert_array_equal(model.labels_, expected.labels_[[nearest, *range(len(X)), 7]])
    assert_allclose(model.cluster_centers_, expected.cluster_centers_, atol=1e-9)


def test_masked_data_is_refused():
    with pytest.raises(ValueError, match="X has masked"):
        ConvexClustering().fit(np.ma.masked_greater(X, 9))


def test_pipeline_search_and_pickle():
    frame = pd.DataFrame(X, columns=["u", "v"])
    pipeline = make_pipeline(StandardScaler(), ConvexClustering(n_neighbors=5))
    search = GridSearchCV(
        pipeline.set_output(transform="pandas"),
        {"convexclustering__n_clusters": [2, 3, 6]},
        scoring=lambda model, X, y: adjusted_rand_score(y, model.fit_predict(X)),
        cv=2,
    ).fit(frame, TRUTH)
    model = pickle.loads(pickle.dumps(search.best_estimator_[-1]))
    assert model.n_clusters_ == 3
    assert adjusted_rand_score(TRUTH, model.labels_) == 1
    assert model.feature_names_in_.tolist() == ["u", "v"]


@pytest.mark.parametrize(
    "settings",
    [
        {"n_clusters": 0},
        {"n_clusters": 2.5},
        {"alpha": -1},
        {"alpha": 1, "n_clusters": 2},
        {"n_neighbors": 0},
        {"norm": 3},
        {"phi": -1},
        {"tol": -1},
    ],
    ids=str,
)
def test_a_bad_parameter_is_named(settings):
    with pytest.raises((ValueError, TypeError), match=next(iter(settings))):
        ConvexClustering(**settings).fit(X)
