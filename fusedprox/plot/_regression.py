"""Pictures of a regression with fused area effects."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.path import Path
from numpy.typing import ArrayLike

from fusedprox._data._containers import is_instance, is_pandas, unwrap
from fusedprox._data._labels import names_among
from fusedprox._data._nodes import Nodes, listing, locate
from fusedprox._data._validation import DoubleArray, as_doubles, check_choice
from fusedprox._graph._argument import (
    as_graph,
)
from fusedprox._regression._result import FusedRegressionResult
from fusedprox._signals._segment_result import SegmentResult


def tuning(fit: Any, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw the criterion against each tuned penalty, in the last round of tuning.

    Parameters
    ----------
    fit : FusedRegressionResult or fitted FusedAreaRegressor
        A fit in which a penalty was tuned.
    axes : sequence of Axes, optional
        One for each tuned penalty, `lam_group` first. By default, a new figure's.

    Returns
    -------
    list of Axes

    Examples
    --------
    >>> from fusedprox import fused_regression
    >>> from fusedprox.plot import tuning
    >>> fit = fused_regression(None, [1, 2, 1, 7, 8, 7], [0, 0, 0, 1, 1, 1], [(0, 1)])
    >>> [ax.get_xlabel() for ax in tuning(fit)]
    ['lam_fuse']
    """
    fit = _as_result(fit)
    scores = fit.scores[fit.scores["round"] == fit.n_iter]
    scores = scores[(scores["lam"] > 0) & (scores["lam"] < np.inf)]
    tried = {name: scores[scores["penalty"] == name] for name in ("group", "fuse")}
    tuned = {name: r for name, r in tried.items() if len(r) > 1}
    if not tuned:
        raise ValueError("fit has no tuning curve: no penalty was tuned")
    if axes is None:
        size = (4.5 * len(tuned), 3.4)
        figure = plt.figure(figsize=size, layout="constrained")
        axes = figure.subplots(1, len(tuned), squeeze=False)[0]
    axes = list(np.ravel(np.array(axes, object)))
    if len(axes) != len(tuned):
        raise ValueError(f"axes must have {len(tuned)} entries, got {len(axes)}")
    for ax, (name, records) in zip(axes, tuned.items(), strict=True):
        _draw_curve(ax, records, getattr(fit, f"lam_{name}"))
        ax.set(
            xscale="log",
            xlabel=f"lam_{name}",
            ylabel=fit.criterion.upper() if fit.family == "gaussian" else "score",
        )
    return axes


def _as_result(fit: Any) -> FusedRegressionResult:
    is_estimator = is_instance(fit, "sklearn.base", "BaseEstimator")
    if is_estimator and not hasattr(fit, "n_features_in_"):
        raise ValueError("fit is an estimator that has not been fitted")
    result = getattr(fit, "result_", fit)
    if not isinstance(result, FusedRegressionResult):
        raise TypeError(
            "fit must be a FusedRegressionResult or a FusedAreaRegressor, "
            f"got {type(fit).__name__}"
        )
    return result


def _draw_curve(ax: Axes, curve: Any, chosen: float) -> None:
    ax.plot(curve["lam"], curve["score"], ".-")
    ax.axvline(chosen, color="C3", linestyle="--", linewidth=1, label="chosen")
    ax.legend(frameon=False)
    # The null model's score would flatten the dip, so show the dip against the score
    # of the least penalised fit.
    finite = curve["score"][np.isfinite(curve["score"])]
    if len(finite) and 0 < 3 * (depth := finite[-1] - finite.min()) < np.ptp(finite):
        ax.set_ylim(finite.min() - depth / 3, finite.min() + 3 * depth)


class _Map(NamedTuple):
    """What a map shows of a fit: a region and a value for each node."""

    nodes: Nodes
    labels: Any
    values: Any
    quantity: str
    title: str


def _as_map(fit: Any, color: str) -> _Map:
    if not isinstance(fit, SegmentResult):
        fit = _as_result(fit)
        title = f"{fit._n_areas:,} areas in {fit.n_regions:,} regions"
        return _Map(fit.nodes, fit.area_labels, fit.area_effects, "area effect", title)
    if fit._nodes is None:
        raise ValueError("fit has the segments of a chain: use plot.segments")
    if color == "effect" and fit.fitted.size > len(fit.labels):
        raise ValueError('fit has a level for each of its columns: use color="region"')
    title = f"{len(fit.labels):,} areas in {fit.n_segments:,} regions"
    return _Map(fit._nodes, fit.labels, fit.fitted.ravel(), "level", title)


def regions(
    fit: Any,
    geometry: Any,
    *,
    areas: ArrayLike | None = None,
    graph: Any = None,
    color: str = "effect",
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the fused regions on a map.

    Parameters
    ----------
    fit : FusedRegressionResult, fitted FusedAreaRegressor, or SegmentResult of a graph
        The regions, and their effects or levels.
    geometry : array_like of shape (m, 2), or a sequence of polygons
        A point or a polygon for each area, in the order of the graph's nodes, or a
        mapping from the areas' names to them. A polygon is an array of vertices or a
        Shapely shape; a GeoPandas series or frame will do. Where the areas have names,
        a series or frame that is indexed by them is matched by name. Borders between
        regions are drawn where neighbouring polygons share their vertices.
    areas : array_like, optional
        The area of each entry of `geometry`, if that has another order or several
        entries an area, such as a point for each row.
    graph : Graph, or any form that describes one, optional
        With points: join the neighbours that are in one region.
    color : {"effect", "region"}, default "effect"
        Whether to colour by effect or level, with a colour bar, or by region.
    ax : Axes, optional
        Where to draw. By default, on a new figure.
    **style
        Passed to the points' or the polygons' collection, such as `cmap` or `clim`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from fusedprox import fused_regression
    >>> from fusedprox.plot import regions
    >>> edges = [(0, 1), (1, 2)]
    >>> y, areas = [1, 1, 1, 1, 5, 5], [0, 0, 1, 1, 2, 2]
    >>> fit = fused_regression(None, y, areas, edges, lam_fuse=0.1)
    >>> regions(fit, [(0, 0), (1, 0), (1, 1)], graph=edges).get_title()
    '3 areas in 2 regions'
    """
    check_choice(color, "color", ("effect", "region"))
    fit = _as_map(fit, color)
    if areas is None or isinstance(geometry, Mapping):
        areas = names_among(geometry, "geometry", fit.nodes)
    if is_instance(geometry, "geopandas", "GeoDataFrame"):
        geometry = geometry.geometry
    elif is_pandas(geometry) and geometry.ndim == 2 and "geometry" in geometry.columns:
        geometry = geometry["geometry"]
    geometry = unwrap(geometry)
    if len(getattr(geometry, "shape", ())) == 2:
        geometry = as_doubles(geometry, "geometry", 2)
    shapes = [_rings(shape) for shape in geometry]
    m = len(fit.nodes)
    owners = np.arange(m) if areas is None else locate(fit.nodes, areas, "areas")
    if len(shapes) != len(owners):
        raise ValueError(
            f"geometry must have {len(owners)} entries, one for each of "
            f"{listing(fit.nodes) if areas is None else 'areas'}; got {len(shapes)}"
        )
    edges = None if graph is None else _edges_among(graph, fit.nodes)
    labels = fit.labels[owners]
    values = fit.values[owners] if color == "effect" else labels % 20
    if color == "region":
        style = {"cmap": "tab20", "clim": (-0.5, 19.5)} | style

    if ax is None:
        ax = plt.figure(layout="constrained").subplots()
    if all(len(rings) == 1 and len(rings[0]) == 1 for rings in shapes):
        points = np.reshape(shapes, (-1, 2))
        if edges is not None:
            _draw_links(ax, points, owners, edges, fit.labels)
        size = min(max(2e4 / max(len(points), 1), 6), 80)
        style = {"s": size, "zorder": 2} | style
        drawn = ax.scatter(points[:, 0], points[:, 1], c=values, **style)
    else:
        drawn = _draw_polygons(ax, shapes, labels, values, style)
    if color == "effect":
        extend = "both" if style.keys() & {"clim", "vmin", "vmax"} else "neither"
        ax.figure.colorbar(drawn, ax=ax, label=fit.quantity, shrink=0.8, extend=extend)
    ax.set(aspect="equal", title=fit.title)
    return ax


def _edges_among(graph: Any, nodes: Nodes) -> Any:
    """Return the edges as positions in `nodes`, whatever their order in `graph`."""
    graph = as_graph(graph, len(nodes))
    if isinstance(graph.nodes, range):
        return graph.edges
    return locate(nodes, graph.nodes, "graph")[graph.edges]


def _rings(shape: Any) -> list[DoubleArray]:
    """Return a shape as arrays of vertices. A point is one ring of one vertex."""
    if hasattr(shape, "__geo_interface__"):
        return _geojson_rings(shape.__geo_interface__)
    ring = as_doubles(np.atleast_2d(shape), "geometry", 2)
    if ring.shape[1] != 2:
        raise ValueError(f"geometry must have 2 coordinates, got {ring.shape[1]}")
    return [ring]


def _geojson_rings(shape: Mapping[str, Any]) -> list[DoubleArray]:
    kind = shape["type"]
    if kind == "GeometryCollection":
        # Clipping or repairing a polygon can leave lines and points beside it.
        parts = shape["geometries"]
        areas = [
            part for part in parts if not part["type"].endswith(("Point", "String"))
        ]
        return [ring for part in areas or parts for ring in _geojson_rings(part)]
    check_choice(kind, "geometry", ("Point", "Polygon", "MultiPolygon"))
    rings = shape["coordinates"]
    polygons = {"Point": [[rings]], "Polygon": [rings], "MultiPolygon": rings}[kind]
    return [
        _oriented(np.atleast_2d(ring)[:, :2], is_hole=k > 0)
        for polygon in polygons
        for k, ring in enumerate(polygon)
    ]


def _oriented(ring: DoubleArray, is_hole: bool) -> DoubleArray:
    # Matplotlib leaves a ring empty only if it runs against the one around it.
    x, y = (ring - ring[0]).T
    is_clockwise = x @ np.roll(y, -1) < y @ np.roll(x, -1)
    return ring if is_clockwise == is_hole else ring[::-1]


def _draw_links(ax: Axes, points: Any, owners: Any, edges: Any, labels: Any) -> None:
    counts = np.bincount(owners, minlength=len(labels))
    sums = [np.bincount(owners, axis, len(labels)) for axis in points.T]
    centres = np.column_stack(sums) / np.maximum(counts, 1)[:, None]
    joined = (labels[edges[:, 0]] == labels[edges[:, 1]]) & counts[edges].all(axis=1)
    ax.add_collection(LineCollection(centres[edges[joined]], colors="0.5", zorder=1))


def _draw_polygons(
    ax: Axes, shapes: list[list[DoubleArray]], labels: Any, values: Any, style: Any
) -> PathCollection:
    paths = []
    sides: Counter[Any] = Counter()
    for rings, region in zip(shapes, labels.tolist(), strict=True):
        closed = [np.vstack((ring, ring[:1])) for ring in rings]
        paths.append(Path.make_compound_path(*(Path(r, closed=True) for r in closed)))
        for ring in closed:
            corners = list(map(tuple, ring.tolist()))
            sides.update(
                (region, *sorted((a, b))) for a, b in pairwise(corners) if a != b
            )
    style = {"edgecolors": "face", "linewidths": 0.3} | style
    limits = style.pop("vmin", None), style.pop("vmax", None)
    filled = PathCollection(paths, array=values, **style)
    filled.set_clim(*limits)
    ax.add_collection(filled)
    # A side that a region has twice lies inside it.
    borders = [side[1:] for side, count in sides.items() if count == 1]
    ax.add_collection(LineCollection(borders, colors="black", linewidths=0.7))
    ax.autoscale_view()
    return filled
