import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fusedprox import clusterpath, plot

X = np.array([[0.0, 5, 1], [1, 3, 0], [8, 0, 9]])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def trail_steps(ax):
    return sorted(step.tolist() for step in ax.collections[1].get_segments())


def test_trails_run_from_the_points_through_rising_lams():
    path = clusterpath(X, [np.inf, 0.25])
    ax = plot.clusterpath(path, X, columns=(-1, 0))
    stops = np.array([X, path.centroids[1], path.centroids[0]])[:, :, [2, 0]]
    expected = [stops[k : k + 2, row].tolist() for k in range(2) for row in range(3)]
    assert trail_steps(ax) == sorted(expected)
    assert_array_equal(ax.collections[0].get_offsets(), stops[0])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("column 2", "column 0")


def test_one_column_is_drawn_against_lam():
    ax = plot.clusterpath(clusterpath([0, 2], [0, 1]))
    assert trail_steps(ax) == [[[0, 0], [1, 1]], [[2, 0], [1, 1]]]


def test_many_points_are_a_density_under_a_few_trails():
    points = np.random.default_rng(0).normal(size=(6000, 2))
    ax = plot.clusterpath(clusterpath(points, [0, 1]), max_trails=7)
    assert ax.collections[0].get_array().sum() == 6000
    assert len(trail_steps(ax)) == 7


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"columns": 1}, TypeError, "columns must be a pair of integers"),
        ({"columns": ("a", "b")}, TypeError, "columns must be a pair of integers"),
        ({"columns": (0, 3)}, ValueError, "columns must be among the path's 3"),
        ({"X": X[:2]}, ValueError, "X must have shape"),
        ({"max_trails": 0}, ValueError, "max_trails"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        plot.clusterpath(clusterpath(X), **options)
