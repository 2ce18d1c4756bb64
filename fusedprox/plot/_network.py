"""Pictures of an estimated network."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusedprox._covariance._precision import PrecisionResult, partial_correlations
from fusedprox._data._containers import is_instance, unwrap
from fusedprox._data._labels import in_column_order, labels_of
from fusedprox._data._validation import DoubleArray, as_count, as_doubles
from fusedprox._operators._degree import as_square

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LAYOUT_STEPS = 200


def network(
    fit: Any,
    *,
    names: Sequence[Any] | None = None,
    n_names: int = 10,
    positions: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the graph of a precision matrix, and name its hubs.

    A node's area grows with its degree, and an edge's width with its partial
    correlation. Positive edges are blue and negative ones red.

    Parameters
    ----------
    fit : PrecisionResult, fitted ScaleFreeGraphicalLasso or array_like of shape (p, p)
        The network, or its precision matrix.
    names : sequence of length p, optional
        By default the estimator's or the frame's names, or else the nodes' numbers.
    n_names : int, default 10
        How many of the nodes of highest degree to name.
    positions : array_like of shape (p, 2), optional
        Where to put the nodes, matched by name if this is a mapping or has their names
        as labels. By default a repeatable force-directed layout.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from fusedprox import scale_free_precision
    >>> from fusedprox.plot import network
    >>> fit = scale_free_precision([[1, 0.6, 0.5], [0.6, 1, 0.3], [0.5, 0.3, 1]], 0.25)
    >>> ax = network(fit, names=["a", "b", "c"])
    """
    strengths, edges, degrees = _edges_and_degrees(fit)
    p = len(degrees)
    own_names = labels_of(fit)
    if _is_estimator(fit) and hasattr(fit, "feature_names_in_"):
        own_names = fit.feature_names_in_.tolist()
    if names is None:
        names = own_names or range(p)
    names = list(unwrap(in_column_order(names, "names", own_names)))
    if len(names) != p:
        raise ValueError(f"names must have length {p}, got {len(names)}")
    hubs = np.argsort(-degrees, kind="stable")[: as_count(n_names, "n_names")]
    positions = in_column_order(positions, "positions", own_names or names)
    if positions is None:
        points = _force_layout(edges, degrees)
    elif (points := as_doubles(positions, "positions", 2)).shape != (p, 2):
        raise ValueError(f"positions must have shape ({p}, 2), got {points.shape}")

    ax = _axes(ax)
    from matplotlib.collections import LineCollection

    ax.add_collection(
        LineCollection(
            list(points[edges]),
            colors=np.where(strengths > 0, "tab:blue", "tab:red").tolist(),
            linewidths=0.3 + 2.2 * np.abs(strengths) / np.abs(strengths).max(initial=0),
            alpha=0.55,
            zorder=1,
        )
    )
    areas = 4 + 90 * degrees / degrees.max(initial=1)
    ax.scatter(
        points[:, 0], points[:, 1], areas, c="0.25", edgecolors="white", linewidths=0.4
    )
    # Hubs crowd together, so their names stand in a column at the side.
    spacing = min(0.06, 1 / max(len(hubs), 1))
    heights = 0.5 + spacing * (np.arange(len(hubs)) - (len(hubs) - 1) / 2)
    for hub, height in zip(hubs[np.argsort(points[hubs, 1])], heights, strict=True):
        ax.annotate(
            str(names[hub]),
            tuple(points[hub]),
            xytext=(1, height),
            textcoords="axes fraction",
            fontsize="small",
            verticalalignment="center",
            arrowprops={"arrowstyle": "-", "lw": 0.5, "ls": ":", "relpos": (0, 0.5)},
        )
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax


def degree_distribution(fit: Any, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """Plot the share of nodes that have at least each degree, on logarithmic axes.

    A scale-free network gives a straight line.

    Parameters
    ----------
    fit : PrecisionResult, fitted ScaleFreeGraphicalLasso or array_like of shape (p, p)
        The network, or its precision matrix.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Pass the same one again to compare networks.
    **style
        For `matplotlib.axes.Axes.plot`, such as `label`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from fusedprox.plot import degree_distribution
    >>> ax = degree_distribution([[3, 1, 1], [1, 3, 0], [1, 0, 3]])
    >>> ax.lines[0].get_xdata()
    array([1, 2])
    """
    _, _, degrees = _edges_and_degrees(fit)
    values, counts = np.unique(degrees[degrees > 0], return_counts=True)
    shares = counts[::-1].cumsum()[::-1] / max(len(degrees), 1)
    ax = _axes(ax)
    style.setdefault("marker", ".")
    ax.plot(values, shares, **style)
    # A logarithmic axis needs some positive data, which a graph without edges lacks.
    ax.update_datalim([(1, 1)])
    ax.set(xscale="log", yscale="log")
    ax.set(xlabel="degree", ylabel="share of nodes with at least that degree")
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    import matplotlib.pyplot as plt

    return plt.subplots()[1] if ax is None else ax


def _is_estimator(fit: Any) -> bool:
    return is_instance(fit, "sklearn.base", "BaseEstimator")


def _edges_and_degrees(
    fit: Any,
) -> tuple[DoubleArray, NDArray[np.intp], NDArray[np.intp]]:
    """Return the edges' partial correlations, the edges and the nodes' degrees."""
    matrix = fit.precision if isinstance(fit, PrecisionResult) else fit
    if _is_estimator(fit):
        if not hasattr(fit, "precision_"):
            raise ValueError("fit is an estimator that has not been fitted")
        matrix = fit.precision_
    precision = np.asarray(as_square(matrix, "fit", n_copies=6), np.float64)
    if not np.all(precision.diagonal() > 0):
        raise ValueError("fit must be a precision matrix, with a positive diagonal")
    edges = np.argwhere(np.triu(precision, 1))
    degrees = np.bincount(edges.ravel(), minlength=len(precision))
    return partial_correlations(precision)[tuple(edges.T)], edges, degrees


def _force_layout(edges: NDArray[np.intp], degrees: NDArray[np.intp]) -> DoubleArray:
    """Let all nodes repel, edges attract, and gravity hold the components together."""
    p = len(degrees)
    # Edges between hubs pull less, or a dense core would shrink to a dot.
    stiffness = 1 / degrees[edges].min(axis=1, keepdims=True) ** 1.5
    points = np.random.default_rng(0).normal(size=(p, 2)) * np.sqrt(p) / 2
    for reach in np.geomspace(np.sqrt(p + 1) / 3, 0.02, _LAYOUT_STEPS):
        squares = (points**2).sum(axis=1)
        repulsion = 1 / (squares[:, None] + squares - 2 * points @ points.T + 0.01)
        force = points * (repulsion.sum(axis=1)[:, None] - 0.5) - repulsion @ points
        spans = points[edges[:, 1]] - points[edges[:, 0]]
        pulls = stiffness * spans * np.linalg.norm(spans, axis=1, keepdims=True)
        np.add.at(force, edges[:, 0], pulls)
        np.subtract.at(force, edges[:, 1], pulls)
        points += force * reach / (np.linalg.norm(force, axis=1, keepdims=True) + 1)
    return points
