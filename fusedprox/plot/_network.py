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
from fusedprox._data._validation import DoubleArray, as_count, as_doubles
from fusedprox._operators._degree import as_square

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LAYOUT_STEPS = 200
_PANELS_A_ROW = 4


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
    names, points = _name_and_place(own_names, names, positions, edges, degrees)
    ax = _axes(ax)
    _draw_edges(ax, points[edges], strengths, np.abs(strengths).max(initial=0))
    _draw_nodes(ax, points, degrees, names, n_names)
    return ax


def joint_networks(
    fit: Any,
    *,
    names: Sequence[Any] | None = None,
    n_names: int = 5,
    positions: ArrayLike | None = None,
    axes: "Sequence[Axes] | NDArray[Any] | None" = None,
) -> list["Axes"]:
    """Draw each class's network on one layout, with what they all share in grey.

    An edge is shared if its precision is the same in every class. The others are blue
    or red by their sign, and the nodes that have most of them are large and named.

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
    ['ill: 0 shared, 1 other', 'well: 0 shared, 0 other']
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
    degrees = np.bincount(edges.ravel(), minlength=p)
    names, points = _name_and_place(result.names, names, positions, edges, degrees)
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
    widest = np.abs(strengths).max(initial=0)
    labels = result.classes or [f"class {k}" for k in range(n_classes)]
    for ax, label, own in zip(panels, labels, strengths, strict=True):
        differs = (own != 0) & ~is_shared
        _draw_edges(ax, points[edges[is_shared]], own[is_shared], widest, "0.7")
        _draw_edges(ax, points[edges[differs]], own[differs], widest, least_width=1.2)
        counts = np.bincount(edges[differs].ravel(), minlength=p)
        n_differing = int(np.count_nonzero(counts))
        _draw_nodes(ax, points, counts, names, min(n_names, n_differing))
        ax.set_title(f"{label}: {is_shared.sum():,} shared, {differs.sum():,} other")
    return panels


def _panels(count: int) -> list["Axes"]:
    import matplotlib.pyplot as plt

    n_rows, n_columns = -(-count // _PANELS_A_ROW), min(count, _PANELS_A_ROW)
    figure = plt.figure(figsize=(4 * n_columns, 3.6 * n_rows), layout="constrained")
    return [figure.add_subplot(n_rows, n_columns, k + 1) for k in range(count)]


def _name_and_place(
    own_names: Sequence[Any] | None,
    names: Sequence[Any] | None,
    positions: ArrayLike | None,
    edges: NDArray[np.intp],
    degrees: NDArray[np.intp],
) -> tuple[list[Any], DoubleArray]:
    """Return the nodes' names and points, from the caller's or the fit's own."""
    p = len(degrees)
    if names is None:
        names = own_names or range(p)
    names = list(unwrap(in_column_order(names, "names", own_names)))
    if len(names) != p:
        raise ValueError(f"names must have length {p}, got {len(names)}")
    positions = in_column_order(positions, "positions", own_names or names)
    if positions is None:
        return names, _force_layout(edges, degrees)
    if (points := as_doubles(positions, "positions", 2)).shape != (p, 2):
        raise ValueError(f"positions must have shape ({p}, 2), got {points.shape}")
    return names, points


def _draw_edges(
    ax: "Axes",
    segments: DoubleArray,
    strengths: DoubleArray,
    widest: float,
    color: str | None = None,
    least_width: float = 0.3,
) -> None:
    from matplotlib.collections import LineCollection

    ax.add_collection(
        LineCollection(
            list(segments),
            colors=color or np.where(strengths > 0, "tab:blue", "tab:red").tolist(),
            linewidths=least_width + 2.2 * np.abs(strengths) / widest,
            alpha=0.55,
            zorder=1,
        )
    )


def _draw_nodes(
    ax: "Axes",
    points: DoubleArray,
    degrees: NDArray[np.intp],
    names: list[Any],
    n_names: int,
) -> None:
    hubs = np.argsort(-degrees, kind="stable")[:n_names]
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
