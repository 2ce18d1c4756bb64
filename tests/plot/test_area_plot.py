"""The pictures of an area regression show the fit's own numbers."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_array_equal

from fusedprox import Graph, fused_regression, plot

from support.area_regression import small_problem
from support.stored import RECIPES

CHAIN = Graph([("a", "b"), ("b", "c")])
SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])


@pytest.fixture
def fit():
    yield fused_regression(None, [1, 1, 5], list("abc"), CHAIN, lam_fuse=0.1)
    plt.close("all")


def test_tuning_curves(fit):
    with pytest.raises(ValueError, match="no penalty was tuned"):
        plot.tuning(fit)
    tuned = fused_regression(**small_problem())
    axes = plot.tuning(tuned)
    assert [ax.get_xlabel() for ax in axes] == ["lam_group", "lam_fuse"]
    curve, marker = axes[1].lines
    assert_array_equal(curve.get_ydata(), tuned.scores["score"][-100:])
    assert marker.get_xdata()[0] == tuned.lam_fuse
    assert len(plot.tuning(fused_regression(**small_problem(), lam_group=1))) == 1


def test_points(fit):
    places = {"c": (2, 0), "a": (0, 0), "b": shapely.Point(1, 1)}
    links, points = plot.regions(fit, places, graph=CHAIN).collections
    assert_array_equal(points.get_array(), fit.area_effects[[2, 0, 1]])
    assert_array_equal(links.get_segments(), [[(0, 0), (1, 1)]])
    (points,) = plot.regions(
        fit, SQUARE, areas=list("ccab"), color="region"
    ).collections
    assert_array_equal(points.get_array(), [1, 1, 0, 0])
    with pytest.raises(ValueError, match="geometry must have 3 entries"):
        plot.regions(fit, SQUARE)


@pytest.mark.parametrize(
    "form",
    [np.asarray, shapely.Polygon, lambda ring: shapely.MultiPolygon([(ring, [])])],
)
def test_polygons_have_borders_between_regions_only(fit, form):
    squares = [form(SQUARE + np.array([x, 0])) for x in range(3)]
    filled, borders = plot.regions(fit, squares).collections
    assert_array_equal(filled.get_array(), fit.area_effects)
    upright = {a[0] for a, b in borders.get_segments() if a[0] == b[0]}
    assert upright == {0, 2, 3}


def test_a_fit_is_a_result_or_a_fitted_estimator():
    model = RECIPES["FusedAreaRegressor"][0]()
    assert plot.regions(model, np.eye(4, 2)).get_title().startswith("4 areas")
    assert len(plot.tuning(model)) == 2
    with pytest.raises(ValueError, match="not been fitted"):
        plot.tuning(type(model)())
    with pytest.raises(TypeError, match="fit must be a FusedRegressionResult"):
        plot.tuning([1, 2])


def test_names_match_in_any_order(fit):
    places = pd.DataFrame({"x": [2, 0, 1], "y": [0, 0, 1]}, index=list("cab"))
    reversed_chain = [("c", "b"), ("b", "a")]
    links, points = plot.regions(fit, places, graph=reversed_chain).collections
    assert_array_equal(points.get_array(), fit.area_effects[[2, 0, 1]])
    assert sorted(links.get_segments()[0].tolist()) == [[0, 0], [1, 1]]
    (points,) = plot.regions(fit, places.reset_index(drop=True)).collections
    assert_array_equal(points.get_array(), fit.area_effects)


def test_polygons_take_colour_limits(fit):
    filled, _ = plot.regions(fit, [SQUARE] * 3, vmin=0, vmax=9).collections
    assert filled.get_clim() == (0, 9)
