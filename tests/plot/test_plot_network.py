import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose, assert_array_equal

from fusedprox import scale_free_precision
from fusedprox.estimators import ScaleFreeGraphicalLasso
from fusedprox.plot import degree_distribution, network

from support.precision import hub_samples

# Node 1 is a hub, and node 3 is alone.
STAR = np.array([[3, -1, 0, 0], [-1, 3, 2, 0], [0, 2, 3, 0], [0, 0, 0, 3]])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_edges_join_their_nodes_and_show_sign_and_strength():
    positions = np.arange(8).reshape(4, 2) ** 2
    ax = network(STAR, positions=positions, names="abcd", n_names=1)
    lines = ax.collections[0]
    assert_array_equal(lines.get_segments(), positions[[[0, 1], [1, 2]]])
    assert_allclose(lines.get_colors()[:, :3], [to_rgb("tab:blue"), to_rgb("tab:red")])
    assert lines.get_linewidths()[0] < lines.get_linewidths()[1]
    assert [text.get_text() for text in ax.texts] == ["b"]


def test_layout_keeps_neighbours_close_and_names_come_from_the_frame():
    frame = pd.DataFrame(hub_samples(30, 2000)[0]).add_prefix("gene")
    model = ScaleFreeGraphicalLasso(0.12).fit(frame)
    ax = network(model, n_names=1)
    points = np.asarray(ax.collections[1].get_offsets())
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    assert distances[tuple(model.edges_.T)].mean() < distances.mean() / 2
    hub = np.bincount(model.edges_.ravel()).argmax()
    assert ax.texts[0].get_text() == f"gene{hub}"


def test_many_names_stay_beside_the_axes():
    ax = network(np.eye(40), n_names=40, positions=np.arange(80).reshape(40, 2))
    heights = {text.get_position()[1] for text in ax.texts}
    assert len(heights) == 40
    assert 0 < min(heights) < max(heights) < 1


def test_degree_distribution():
    (line,) = degree_distribution(STAR, label="star").lines
    assert_array_equal(line.get_xydata(), [[1, 0.75], [2, 0.25]])
    assert line.get_label() == "star"


@pytest.mark.parametrize("plot", [network, degree_distribution])
def test_empty_graph_draws_on_the_given_axes(plot):
    figure, ax = plt.subplots()
    assert plot(scale_free_precision(np.eye(3), 1), ax=ax) is ax
    figure.canvas.draw()


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        (STAR, {"names": "abc"}, "names"),
        (STAR, {"positions": np.ones((3, 2))}, "positions"),
        (np.zeros((2, 2)), {}, "positive diagonal"),
        (ScaleFreeGraphicalLasso(), {}, "not been fitted"),
    ],
)
def test_refusals(fit, options, message):
    with pytest.raises(ValueError, match=message):
        network(fit, **options)
