"""The picture of a clustering path."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fusedprox._clustering._result import ClusterPath
from fusedprox._data._validation import FloatArray, as_count, as_data

# More points than this hide one another, and are drawn as a density.
_MOST_MARKERS = 5_000


def clusterpath(
    path: ClusterPath,
    X: ArrayLike | None = None,
    *,
    columns: tuple[int, int] = (0, 1),
    max_trails: int = 200,
    ax: Any = None,
) -> Any:
    """Draw the points, and the trails that their centroids leave as lam grows.

    Parameters
    ----------
    path : ClusterPath
        The result of `fusedprox.clusterpath`.
    X : array_like of shape (n, p) or (n,), optional
        The points. By default the centroids at the smallest lam, which are the points
        if that is 0. Beyond 5,000, their density is drawn.
    columns : pair of int, default (0, 1)
        The two columns to show. Data of one column is drawn against lam.
    max_trails : int, default 200
        The most rows to draw a trail for. They are a fixed random sample.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import fusedprox, fusedprox.plot
    >>> path = fusedprox.clusterpath([[0, 0], [1, 0], [8, 9], [9, 9]])
    >>> ax = fusedprox.plot.clusterpath(path)
    """
    import matplotlib.pyplot as plt
    from matplotlib.collections import LineCollection

    if not isinstance(path, ClusterPath):
        raise TypeError(f"path must be a ClusterPath, got {type(path).__name__}")
    _, n, p = path.centroids.shape
    if not path.centroids.size:
        raise ValueError("path is empty: there is nothing to draw")
    shown = [0] if p == 1 else _as_pair_of_columns(columns, p)
    max_trails = as_count(max_trails, "max_trails", minimum=1)
    rising = np.argsort(path.lams)
    points = path.centroids[rising[0]] if X is None else as_data(X, "X")
    if points.shape != (n, p) and not (p == 1 and points.shape == (n,)):
        raise ValueError(f"X must have shape {(n, p)}, got {points.shape}")
    points = points.reshape(n, p)[:, shown]

    # Infinity is drawn a little beyond the last finite lam.
    lams = path.lams[rising]
    lams = np.minimum(lams, 1.1 * lams[np.isfinite(lams)].max(initial=0) or 1.0)
    rows = np.random.default_rng(0).choice(n, min(n, max_trails), replace=False)
    trails = path.centroids[np.ix_(rising, rows, np.array(shown))]
    if X is not None:
        trails, lams = np.concatenate([points[None, rows], trails]), np.append(0, lams)
    if p == 1:
        heights = np.broadcast_to(lams[:, None, None], trails.shape)
        trails = np.concatenate([trails, heights], axis=2)
        points = np.column_stack([points[rows, 0], np.full(len(rows), lams[0])])

    if ax is None:
        _, ax = plt.subplots(layout="constrained")
    _draw_points(ax, points)
    steps = np.stack([trails[:-1], trails[1:]], axis=2).reshape(-1, 2, 2)
    lines = LineCollection(list(steps), cmap="plasma", linewidths=0.8, alpha=0.8)
    lines.set_array(np.repeat((lams[:-1] + lams[1:]) / 2, len(rows)))
    lines.set_clim(lams[0], lams[-1])
    ax.add_collection(lines)
    ax.autoscale_view()
    ax.set_xlabel(f"column {shown[0]}")
    ax.set_ylabel("lam" if p == 1 else f"column {shown[1]}")
    if p > 1:
        ax.figure.colorbar(lines, ax=ax, label="lam")
    return ax


def _as_pair_of_columns(columns: Any, p: int) -> list[int]:
    pair = np.asarray(columns)
    if pair.shape != (2,) or pair.dtype.kind not in "iu":
        raise TypeError(f"columns must be a pair of integers, got {columns!r}")
    if not all(-p <= column < p for column in pair.tolist()):
        raise ValueError(f"columns must be among the path's {p}, got {columns!r}")
    return [column % p for column in pair.tolist()]


def _draw_points(ax: Any, points: FloatArray) -> None:
    from matplotlib.colors import LinearSegmentedColormap, LogNorm

    if len(points) <= _MOST_MARKERS:
        size = min(14.0, 300 / np.sqrt(len(points)))
        ax.scatter(*points.T, s=size, color="0.35", linewidths=0, zorder=3)
        return
    counts, across, up = np.histogram2d(points[:, 0], points[:, 1], bins=200)
    greys = LinearSegmentedColormap.from_list("greys", ["0.9", "0.45"])
    ax.pcolormesh(across, up, counts.T, norm=LogNorm(), cmap=greys, rasterized=True)
