"""The pictures of segments and trends show the fit's own numbers."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fusedprox import plot, segment, trend_filter

Y = np.array([1, 2, 1, 2, 9, 8, 9, 8])
DAYS = pd.date_range("2020-01-01", periods=8)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_segments_are_drawn_in_the_order_of_their_positions():
    fit = segment(10 * Y, loss="poisson", exposure=10, positions=range(80, 0, -10))
    ax = plot.segments(fit, 10 * Y)
    x, levels = ax.lines[0].get_data()
    assert_array_equal(x[~np.isnan(levels)], [10, 45, 45, 80])
    assert_array_equal(levels[~np.isnan(levels)], [8.5, 8.5, 1.5, 1.5])
    assert_array_equal(ax.collections[0].get_offsets()[:, 1], Y[::-1])


@pytest.mark.parametrize(
    "index", [DAYS, DAYS.tz_localize("UTC"), DAYS.to_period(), list("abcdefgh")]
)
def test_any_index_can_be_drawn(index):
    y = pd.Series(Y, index)
    for ax in plot.segments(segment(y), y), plot.trend(trend_filter(y, 1), y):
        ax.figure.canvas.draw()
        dated = ax.lines[0].get_xdata().dtype.kind == "M"
        assert dated == isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def test_groups_and_columns():
    ax = plot.segments(segment(np.column_stack([Y, -Y]), by=list("aaaaaabb"), sigma=1))
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b"]
    assert_array_equal(ax.lines[0].get_ydata(), -ax.lines[1].get_ydata())


def test_columns_are_named_in_a_legend():
    y = pd.DataFrame({"front": Y, "rear": -Y})
    legend = plot.segments(segment(y), y).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["front", "rear"]
    assert plot.segments(segment(Y)).get_legend() is None


def test_the_example_needs_no_file(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: None)
    runpy.run_path(Path(__file__).parents[2] / "examples/change_points.py")["main"]()
    titles = [ax.get_title().split(": ")[1] for ax in plt.gcf().axes]
    assert titles == ["2 segments", "3 segments"]


def test_a_trend_and_its_knots():
    fit = trend_filter(Y, 0.5, positions=DAYS[::-1])
    line, knots = plot.trend(fit).lines
    assert_array_equal(line.get_xdata(), DAYS)
    assert_array_equal(line.get_ydata(), fit.fitted[::-1])
    assert_array_equal(knots.get_xdata(), fit.knots)
    assert_allclose(knots.get_ydata(), fit.predict(fit.knots))


def test_a_segmentation_on_a_map_is_matched_by_name():
    graph = [("a", "b"), ("b", "c"), ("a", "c")]
    fit = segment({"c": 9, "a": 1, "b": 1}, graph=graph, sigma=1)
    ax = plot.regions(fit, {"a": (0, 0), "b": (1, 0), "c": (1, 1)}, graph=graph)
    links, points = ax.collections
    assert_array_equal(points.get_array(), [1, 1, 9])
    assert_array_equal(links.get_segments(), [[(0, 0), (1, 0)]])
    assert ax.get_title() == "3 areas in 2 regions"
    with pytest.raises(ValueError, match=r"plot\.regions"):
        plot.segments(fit)
    with pytest.raises(ValueError, match=r"plot\.segments"):
        plot.regions(segment(Y), np.zeros((8, 2)))
