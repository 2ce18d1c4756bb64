"""Pictures of an estimated network."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusedprox._covariance._edges import edges_of, partial_correlations
from fusedprox._covariance._joint import JointPrecisionResult
from fusedprox._covariance._precision import PrecisionResult
from fusedprox._data._containers import is_instance, unwrap
from fusedprox._data._labels import in_column_order, labels_of
from fusedprox._data._square import as_square
from fusedprox._data._validation import DoubleArray, as_count, as_doubles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LAYOUT_STEPS = 200
_PANELS_A_ROW = 4
_POSITIVE, _NEGATIVE, _SHARED = "tab:blue", "tab:red", "0.7"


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
        By default the names that the fit carries, or else the nodes' numbers.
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
    own_names = fit.names if isinstance(fit, PrecisionResult) else labels_of(fit)
    if _is_estimator(fit) and hasattr(fit, "feature_names_in_"):
        own_names = fit.feature_names_in_.tolist()
    n_names = as_count(n_names, "n_names")
    names, points = _names_and_points(own_names, names, positions, len(degrees))
    if points is None:
        points = _force_layout(edges, degrees, np.ones(len(edges)))
    ax = _axes(ax)
    widths = 0.3 + 2.2 * np.abs(strengths) / np.abs(strengths).max(initial=0)
    _draw_edges(ax, points[edges], widths, _colors(strengths), 0.55)
    _draw_nodes(ax, points, 4 + 90 * degrees / degrees.max(initial=1))
    _name_at_side(ax, points, names, np.argsort(-degrees, kind="stable")[:n_names])
    return ax


def joint_networks(
    fit: Any,
    *,
    names: Sequence[Any] | None = None,
    n_names: int = 12,
    positions: ArrayLike | None = None,
    axes: "Sequence[Axes] | NDArray[Any] | None" = None,
) -> list["Axes"]:
    """Draw each class's network on one layout, with what they all share in grey.

    An edge is shared if its precision is the same in every class. The others are blue
    if their partial correlation is positive and red if it is negative, and the nodes
    that have most of them are named. Stronger edges are wider, and tend to be shorter.

    Parameters
    ----------
    fit : JointPrecisionResult or fitted JointGraphicalLasso
        The networks.
    names, n_names, positions
        As in `network`.
    axes : sequence of matplotlib.axes.Axes, optional
        One for each class.

    Returns
    -------
    list of matplotlib.axes.Axes

    Examples
    --------
    >>> from fusedprox import joint_precision
    >>> from fusedprox.plot import joint_networks
    >>> S = {"ill": [[1, 0.5], [0.5, 1]], "well": [[1, 0], [0, 1]]}
    >>> [ax.get_title() for ax in joint_networks(joint_precision(S, 0.1, 0.05))]
    ['ill (edges: 0 shared, 1 not)', 'well (edges: 0 shared, 0 not)']
    """
    result = getattr(fit, "result_", fit)
    if not isinstance(result, JointPrecisionResult):
        raise TypeError(
            "fit must be a JointPrecisionResult or a fitted JointGraphicalLasso, got "
            f"{type(fit).__name__}"
        )
    n_classes, p, _ = result.precisions.shape
    n_names = as_count(n_names, "n_names")
    edges = edges_of(np.abs(result.precisions).max(axis=0))
    names, points = _names_and_points(result.names, names, positions, p)
    panels = (
        _panels(n_classes)
        if axes is None
        else list(axes.flat if isinstance(axes, np.ndarray) else axes)
    )
    if len(panels) != n_classes:
        raise ValueError(f"axes must have length {n_classes}, got {len(panels)}")

    values = result.precisions[:, *edges.T]
    is_shared = np.all(values == values[0], axis=0)
    strengths = result.partial_correlations[:, *edges.T]
    sizes = np.abs(strengths) / np.abs(strengths).max(initial=0)
    if points is None:
        degrees = np.bincount(edges.ravel(), minlength=p)
        points = _force_layout(edges, degrees, sizes.max(axis=0))
    counts = np.bincount(edges[~is_shared].ravel(), minlength=p)
    named = np.argsort(-counts, kind="stable")[: min(n_names, np.count_nonzero(counts))]
    labels = result.classes or [f"class {k}" for k in range(n_classes)]
    for ax, label, own, size in zip(panels, labels, strengths, sizes, strict=True):
        differs = (own != 0) & ~is_shared
        widths = 0.3 + 3 * size[is_shared], 1.3 + 3 * size[differs]
        _draw_edges(ax, points[edges[is_shared]], widths[0], _SHARED, 0.6)
        _draw_edges(ax, points[edges[differs]], widths[1], _colors(own[differs]), 1)
        _draw_nodes(ax, points, np.full(p, 18))
        _name_in_place(ax, points, names, named)
        ax.set_title(
            f"{label} (edges: {is_shared.sum():,} shared, {differs.sum():,} not)"
        )
    if axes is None:
        _add_legend(panels[0])
    return panels


def _add_legend(ax: "Axes") -> None:
    from matplotlib.lines import Line2D

    keys = {
        "shared by all classes": _SHARED,
        "not shared, positive": _POSITIVE,
        "not shared, negative": _NEGATIVE,
    }
    lines = [Line2D([], [], color=color, label=key) for key, color in keys.items()]
    ax.figure.legend(handles=lines, loc="outside lower center", ncols=3, frameon=False)


def _panels(count: int) -> list["Axes"]:
    import matplotlib.pyplot as plt

    n_rows, n_columns = -(-count // _PANELS_A_ROW), min(count, _PANELS_A_ROW)
    figure = plt.figure(figsize=(4 * n_columns, 4.2 * n_rows), layout="compressed")
    return [figure.add_subplot(n_rows, n_columns, k + 1) for k in range(count)]


def _names_and_points(
    own_names: Sequence[Any] | None,
    names: Sequence[Any] | None,
    positions: ArrayLike | None,
    p: int,
) -> tuple[list[Any], DoubleArray | None]:
    """Return the nodes' names, the caller's or the fit's own, and the given points."""
    if names is None:
        names = own_names or range(p)
    names = list(unwrap(in_column_order(names, "names", own_names)))
    if len(names) != p:
        raise ValueError(f"names must have length {p}, got {len(names)}")
    positions = in_column_order(positions, "positions", own_names or names)
    if positions is None:
        return names, None
    if (points := as_doubles(positions, "positions", 2)).shape != (p, 2):
        raise ValueError(f"positions must have shape ({p}, 2), got {points.shape}")
    return names, points


def _colors(strengths: DoubleArray) -> Any:
    return np.where(strengths > 0, _POSITIVE, _NEGATIVE).tolist()


def _draw_edges(
    ax: "Axes", segments: DoubleArray, widths: DoubleArray, colors: Any, alpha: float
) -> None:
    from matplotlib.collections import LineCollection

    ax.add_collection(
        LineCollection(
            list(segments), colors=colors, linewidths=widths, alpha=alpha, zorder=1
        )
    )


def _draw_nodes(ax: "Axes", points: DoubleArray, areas: NDArray[Any]) -> None:
    ax.scatter(
        points[:, 0], points[:, 1], areas, c="0.25", edgecolors="white", linewidths=0.4
    )
    ax.set_aspect("equal")
    ax.set_axis_off()


def _name_in_place(
    ax: "Axes", points: DoubleArray, names: list[Any], nodes: NDArray[np.intp]
) -> None:
    for node in nodes:
        ax.annotate(
            str(names[node]),
            tuple(points[node]),
            xytext=(4, 4),
            textcoords="offset points",
            fontsize="small",
            bbox={"boxstyle": "round,pad=0.1", "fc": "white", "lw": 0, "alpha": 0.7},
        )


def _name_at_side(
    ax: "Axes", points: DoubleArray, names: list[Any], hubs: NDArray[np.intp]
) -> None:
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
    edges = edges_of(precision)
    degrees = np.bincount(edges.ravel(), minlength=len(precision))
    return partial_correlations(precision)[tuple(edges.T)], edges, degrees


def _force_layout(
    edges: NDArray[np.intp], degrees: NDArray[np.intp], weights: DoubleArray
) -> DoubleArray:
    """Let all nodes repel, edges attract, and gravity hold the components together."""
    p = len(degrees)
    # Edges between hubs pull less, or a dense core would shrink to a dot.
    stiffness = 1 / degrees[edges].min(axis=1, keepdims=True) ** 1.5
    stiffness *= (weights[:, None] * (len(weights) / (weights.sum() or 1))) ** 2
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
