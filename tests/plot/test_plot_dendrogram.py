"""The picture of a tree of clusters."""

import numpy as np
import pytest
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from fusedprox import cluster_tree, plot
from fusedprox.estimators import HierarchicalConvexClustering


def draw(tree, **options):
    ax = plot.dendrogram(tree, ax=Figure().add_subplot(), **options)
    ax.figure.draw_without_rendering()
    return ax


def test_a_small_tree_is_drawn_whole_with_its_cut():
    tree = cluster_tree([0, 1, 8, 10, 30])
    ax = draw(tree, lam=1.5, min_size=2)
    lines, strip = ax.collections
    tops = {segment[-1, 1] for segment in lines.get_segments() if len(segment) == 3}
    assert_allclose(sorted(tops), tree.linkage[:, 2])
    assert ax.lines[0].get_ydata() == [1.5, 1.5]
    colours = [tuple(colour) for colour in strip.get_array()[0]]
    assert colours.count(to_rgba("C0")) == colours.count(to_rgba("C1")) == 2
    for segment, colour in zip(lines.get_segments(), lines.get_colors(), strict=True):
        assert segment[-1, 1] <= 1.5 or len(set(colour[:3])) == 1


def test_a_large_tree_has_few_branches():
    y = np.random.default_rng(0).normal(size=10**5) + 30 * (np.arange(10**5) % 3)
    ax = draw(cluster_tree(y), n_clusters=3, min_size=100, max_leaves=50)
    assert 8 <= len(ax.collections[0].get_segments()) <= 4 * 50


def test_an_estimator_has_its_own_cut():
    X = np.random.default_rng(0).normal(size=(60, 2)) + 9 * (np.arange(60) % 2)[:, None]
    model = HierarchicalConvexClustering(2)
    with pytest.raises(TypeError, match="fitted"):
        plot.dendrogram(model)
    ax = draw(model.fit(X))
    assert ax.get_yscale() == "log"
    assert ax.lines[0].get_ydata()[0] == model.lam_
    with pytest.raises(TypeError, match="its own cut"):
        plot.dendrogram(model, n_clusters=3)


def test_components_copies_and_a_single_row():
    assert draw(cluster_tree([0, 1, 5], graph=[(0, 1)])).get_ylim()[1] < 1
    assert draw(cluster_tree([2, 2, 2]), n_clusters=1).get_ylim()[1] > 0
    with pytest.raises(ValueError, match="nothing to draw"):
        plot.dendrogram(cluster_tree([1]))


def test_an_unfitted_estimator_is_told_to_fit():
    with pytest.raises(TypeError, match="not fitted: call its fit"):
        plot.dendrogram(HierarchicalConvexClustering())
