"""Cases of matching by name that the registry of entry points does not reach."""

import datetime

import dask.array as da
import geopandas
import libpysal
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import fusedprox
from fusedprox import Graph, GraphSolver, fused_regression, plot, prox_tv_graph
from fusedprox.estimators import FusedAreaRegressor, FusedLasso

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

Y, RIGHT = [0, 0, 10, 10], [0.5, 0.5, 9.5, 9.5]
ABCD = [("a", "b"), ("b", "c"), ("c", "d")]
MIXED = pd.Series({"a": 0, "c": 10, "b": 0, "d": 10})
W = libpysal.weights.W({2: [0], 0: [2, 3], 3: [0, 1], 1: [3]}, id_order=[2, 0, 3, 1])


@pytest.mark.parametrize("graph", [W, libpysal.graph.Graph.from_W(W), W.to_WSP()])
def test_libpysal_orders_its_nodes(graph):
    assert_array_equal(prox_tv_graph(Y, graph, 1), RIGHT)
    by_id = pd.Series(Y, W.id_order).sort_index()
    with pytest.warns(UserWarning, match="a default index"):
        assert_array_equal(prox_tv_graph(by_id, graph, 1), [0.5, 9.5, 0.5, 9.5])


@pytest.fixture(scope="module")
def counties():
    return geopandas.read_file(libpysal.examples.get_path("sids2.shp"))


@pytest.mark.parametrize("column", ["NAME", "BIR74"])
def test_sorting_north_carolina_changes_no_county(counties, column):
    build = libpysal.graph.Graph.build_contiguity
    expected = prox_tv_graph(counties.SIDR74.to_numpy(), build(counties).sparse, 0.3)
    frame = counties.sort_values("NAME")
    graph, rates = build(frame), counties.sort_values(column).SIDR74
    assert_allclose(prox_tv_graph(rates, graph, 0.3), expected[rates.index])
    assert_allclose(
        prox_tv_graph(frame.SIDR74.to_numpy(), graph, 0.3), expected[frame.index]
    )


def test_ids_that_number_the_rows_of_a_sorted_frame_go_by_position(counties):
    frame = counties.sort_values("NAME")
    w = libpysal.weights.Queen.from_dataframe(frame, use_index=False)
    expected = prox_tv_graph(frame.SIDR74.to_numpy(), w.sparse, 0.3)
    for graph in w, libpysal.graph.Graph.from_W(w):
        with pytest.warns(UserWarning, match="by position"):
            assert_array_equal(prox_tv_graph(frame.SIDR74, graph, 0.3), expected)


@pytest.mark.parametrize("form", ["frame", "another order", "polygons", "dict"])
def test_a_map_colours_each_county_by_its_own_effect(counties, form):
    frame = counties.sort_values("NAME")
    graph = libpysal.graph.Graph.build_contiguity(frame)
    fit = fused_regression(None, frame.SIDR74, frame.index, graph, lam_fuse=0)
    shown = counties[::-1] if form == "another order" else frame
    geometry = {"polygons": list(shown.geometry), "dict": shown.geometry.to_dict()}
    ax = plot.regions(fit, geometry.get(form, shown))
    assert_allclose(ax.collections[0].get_array(), shown.SIDR74, atol=1e-12)


def test_a_map_whose_names_match_in_part_is_refused():
    fit = fused_regression(None, Y, list("abcd"), ABCD, lam_fuse=0)
    with pytest.raises(ValueError, match=r"lacks: 'd'.*'x'"):
        plot.regions(fit, pd.DataFrame(np.ones((4, 2)), list("abcx")))


def test_the_answer_has_the_order_of_the_data():
    assert_array_equal(prox_tv_graph(MIXED, ABCD, 1), [0.5, 9.5, 0.5, 9.5])
    solution = GraphSolver(ABCD).solve(MIXED[::-1], 1)
    assert solution.labels.tolist() == [0, 1, 0, 1]
    assert_array_equal(solution.dual, GraphSolver(ABCD).solve(Y, 1).dual)


def test_weights_without_labels_follow_the_data_and_with_them_their_names():
    expected = prox_tv_graph(Y, ABCD, 1, sample_weight=[1, 2, 3, 4])
    weights = pd.Series([4, 3, 2, 1], list("dcba"))
    assert_allclose(prox_tv_graph(Y, ABCD, 1, sample_weight=weights), expected)
    answer = prox_tv_graph(MIXED, ABCD, 1, sample_weight=[1, 3, 2, 4])
    assert_allclose(answer, expected[[0, 2, 1, 3]])


def test_batches_are_matched_along_their_axis():
    frame = pd.DataFrame({"u": MIXED, "v": 2 * MIXED})
    expected = np.array([[0.5, 9.5, 0.5, 9.5], [0.5, 19.5, 0.5, 19.5]])
    ones = pd.DataFrame(1.0, list("dcba"), ["u", "v"])
    assert_allclose(
        prox_tv_graph(frame, ABCD, 1, axis=0, sample_weight=ones), expected.T
    )
    assert_allclose(prox_tv_graph(frame.T, ABCD, 1), expected)
    lazy = prox_tv_graph(xr.DataArray(frame.T).chunk(1), ABCD, 1)
    assert isinstance(lazy, da.Array)
    assert_allclose(lazy.compute(), expected)


def test_a_dict_goes_by_its_keys_on_numbered_nodes_too():
    values = {2: 10, 0: 0, 3: 10, 1: 0}
    for graph in Graph.chain(4), nx.path_graph(4):
        assert_array_equal(prox_tv_graph(values, graph, 1), [9.5, 0.5, 9.5, 0.5])
    with pytest.raises(ValueError, match=r"lacks: 1\..*: 7"):
        prox_tv_graph({2: 10, 0: 0, 3: 10, 7: 0}, Graph.chain(4), 1)


def test_repeated_labels_are_refused():
    with pytest.raises(ValueError, match="repeated in y: 'a'"):
        prox_tv_graph(pd.Series(Y, list("aacd")), ABCD, 1)


@pytest.mark.parametrize("unit", ["D", "ns"])
def test_dates_match_whatever_their_type(unit):
    days = np.arange("2020-01-01", "2020-01-05", dtype="M8[D]").astype(f"M8[{unit}]")
    graph = Graph(Graph.chain(4).edges, nodes=days)
    assert isinstance(graph.nodes[0], datetime.date)
    data = pd.Series(Y, days).iloc[[0, 2, 1, 3]]
    assert_array_equal(prox_tv_graph(data, graph, 1), [0.5, 9.5, 0.5, 9.5])


def test_weights_beside_data_with_no_graph():
    y, expected = (
        dict(zip("abcd", Y, strict=True)),
        fusedprox.prox_tv1d(Y, 1, sample_weight=[1, 2, 3, 4]),
    )
    weights = {"d": 4, "c": 3, "b": 2, "a": 1}
    assert_array_equal(fusedprox.prox_tv1d(y, 1, sample_weight=weights), expected)
    y, weights = pd.Series(y), pd.Series(weights)
    for solve in fusedprox.prox_tv1d, fusedprox.prox_tv_grid, fusedprox.clusterpath:
        with pytest.warns(UserWarning, match="reindex sample_weight"):
            solve(y, 1, sample_weight=weights)
    with pytest.warns(UserWarning, match="reindex y"):
        FusedLasso().fit(y.to_frame(), weights)
    model = FusedAreaRegressor(alpha_group=0).fit(y.to_frame(), y)
    with pytest.warns(UserWarning, match="reindex y"):
        model.score(y.to_frame(), weights)
    with pytest.warns(UserWarning, match="reindex areas"):
        fused_regression(None, y, weights - 1, Graph.chain(4), lam_fuse=0)


def test_named_dimensions_of_a_mask_follow_the_image():
    image = xr.DataArray(np.arange(9.0).reshape(3, 3), dims=["y", "x"])
    mask = image > 1
    expected = fusedprox.prox_tv_grid(image.data, 1, mask=mask.data)
    assert_array_equal(fusedprox.prox_tv_grid(image, 1, mask=mask.T), expected)


def test_a_pipeline_that_drops_the_names_warns():
    X = pd.DataFrame(
        np.random.default_rng(0).normal(size=(30, 4)), columns=list("acbd")
    )
    y = X.c + X.d
    pipeline = make_pipeline(StandardScaler(), FusedLasso(0.05, graph=ABCD))
    with pytest.warns(UserWarning, match=r"nodes=.*set_output"):
        pipeline.fit(X, y)
    by_name = pipeline.set_output(transform="pandas").fit(X, y)[-1].coef_
    stated = FusedLasso(0.05, graph=Graph(ABCD, nodes=X.columns))
    assert_allclose(
        make_pipeline(StandardScaler(), stated).fit(X, y)[-1].coef_, by_name
    )


def test_groups_are_matched_to_the_columns():
    rng = np.random.default_rng(0)
    X, y = (
        pd.DataFrame(rng.normal(size=(40, 3)), columns=list("uvw")),
        rng.normal(size=40),
    )
    groups = pd.Series({"w": "late", "u": "early", "v": "early"})
    fit = fused_regression(X, y, [0] * 40, Graph.chain(1), groups=groups, lam_group=0)
    model = FusedAreaRegressor(groups=groups, alpha_group=0).fit(X, y)
    for result in fit, model.result_:
        assert result.groups.tolist() == ["early", "early", "late"]


def test_the_columns_of_a_square_frame_follow_its_rows():
    S = pd.DataFrame([[1, 0.6, 0.5], [0.6, 1, 0.3], [0.5, 0.3, 1]], [*"abc"], [*"abc"])
    mixed = S[["c", "a", "b"]]
    assert_array_equal(
        fusedprox.prox_degree(mixed, [0.2, 0.1]), fusedprox.prox_degree(S, [0.2, 0.1])
    )
    fits = [fusedprox.scale_free_precision(form, 0.1) for form in (mixed, S)]
    assert_array_equal(fits[0].precision, fits[1].precision)
    ax = plot.network(S, positions={"c": (2, 0), "a": (0, 0), "b": (1, 0)})
    assert ax.collections[1].get_offsets()[:, 0].tolist() == [0, 1, 2]


def test_the_columns_of_a_penalty_matrix_are_matched():
    D = pd.DataFrame(np.diff(np.eye(4), axis=0), columns=list("abcd"))
    path = fusedprox.generalized_lasso_path(MIXED, D)
    assert_allclose(path.at(1), [0.5, 9.5, 0.5, 9.5])


@pytest.mark.parametrize(
    "call",
    [
        lambda w: Graph(Graph.chain(5).edges, weights=w),
        lambda w: fusedprox.prox_tv1d(Y, 1, sample_weight=w),
        lambda w: fusedprox.prox_tv1d([*Y, 0], w),
        lambda w: GraphSolver(Graph.chain(4), sample_weight=w),
        lambda w: fused_regression(None, w, list("abcd"), ABCD),
        lambda w: FusedLasso().fit(np.eye(4), Y, w),
    ],
)
def test_a_mapping_whose_keys_would_be_ignored_is_refused(call):
    with pytest.raises(TypeError, match="mapping"):
        call({"d": 4, "c": 3, "b": 2, "a": 1})


def test_other_labels_in_another_order_warn():
    frame = pd.DataFrame({"u": MIXED, "v": MIXED})
    with pytest.warns(UserWarning, match="reindex sample_weight"):
        prox_tv_graph(frame, ABCD, 1, axis=0, sample_weight=frame[["v", "u"]] + 1)
    with pytest.warns(UserWarning, match="reindex y"):
        fused_regression(None, MIXED, list("abcd"), ABCD, lam_fuse=0)


def test_integer_columns_must_keep_their_order_to_predict():
    X = pd.DataFrame(np.eye(4), columns=[400, 420, 410, 430])
    graph = Graph(Graph.chain(4).edges, nodes=[400, 410, 420, 430])
    model = FusedLasso(0.25, graph=graph, fit_intercept=False).fit(X, [0, 10, 0, 10])
    assert_allclose(model.predict(X), [0.5, 9.5, 0.5, 9.5])
    with pytest.raises(ValueError, match="400, 420, 410, 430, in that order"):
        model.predict(X.sort_index(axis=1))
