"""The picture of a tree of clusters, of any size."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusedprox._clustering._cuts import Dendrogram, lam_of_cut
from fusedprox._clustering._tree import ClusterTree, cut_tree
from fusedprox._data._validation import DoubleArray, as_count
from fusedprox._kernels.clustering.agglomeration import cluster_totals

_GREY = (0.45, 0.45, 0.45, 1.0)
# The strip of the leaves' colours takes this share of the axes' height.
_STRIP = 0.04
# Heights that span more than this ratio get a logarithmic axis.
_WIDE_RATIO = 100


def dendrogram(
    tree: Any,
    *,
    n_clusters: int | None = None,
    lam: float | None = None,
    min_size: int = 1,
    max_leaves: int = 200,
    ax: Any = None,
) -> Any:
    """Draw a tree of clusters, with its cut and the clusters' colours.

    Every row has an equal width, so a branch is as wide as its cluster is large. The
    strip below shows each row's label: label k has matplotlib's colour ``f"C{k}"``.
    Separate components are joined along the top by dotted lines.

    Parameters
    ----------
    tree : ClusterTree or HierarchicalConvexClustering
        The result of `fusedprox.cluster_tree`, or a fitted estimator with its own cut.
    n_clusters, lam, min_size : optional
        Where to cut a `ClusterTree`, as in its `labels`. By default it is not cut.
    max_leaves : int, default 200
        The most branches to draw: those with under ``1 / max_leaves`` of the rows are
        left out.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import fusedprox, fusedprox.plot
    >>> tree = fusedprox.cluster_tree([[0, 0], [1, 0], [8, 9], [10, 9]])
    >>> ax = fusedprox.plot.dendrogram(tree, n_clusters=2)
    """
    import matplotlib.pyplot as plt
    from matplotlib.collections import LineCollection
    from scipy.cluster.hierarchy import leaves_list

    linkage, labels, cut = _read(tree, n_clusters, lam, min_size)
    n, max_leaves = len(labels), as_count(max_leaves, "max_leaves", minimum=2)
    if n < 2:
        raise ValueError("tree has no merges: there is nothing to draw")
    sizes = Dendrogram.of(linkage, np.ones(n))
    leaves = leaves_list(np.ascontiguousarray(linkage))
    labels = labels[leaves]
    merges, below = _large_branches(sizes, n / max_leaves)

    heights = np.append(np.zeros(n), linkage[:, 2])
    shown = np.append(heights[merges], [] if cut is None else cut)
    shown = shown[(shown > 0) & np.isfinite(shown)]
    low, high = (shown.min(), shown.max()) if len(shown) else (1.0, 1.0)
    is_log = high / _WIDE_RATIO > low
    floor, ceiling = (low / 2, 2 * high) if is_log else (0.0, 1.1 * high)

    # A branch with no drawn merge stands at the mean place of its leaves.
    places = cluster_totals(linkage, np.argsort(leaves).astype(np.float64) + 0.5)
    places /= np.append(np.ones(n), sizes.smaller + sizes.larger)
    label_of = labels[places.astype(np.intp)]
    tops = np.full(len(heights), floor)
    tops[merges] = np.clip(heights[merges], floor, ceiling)
    cut_at = floor if cut is None else min(max(cut, floor), ceiling)
    lines = []
    for merge, sides in zip(merges, below, strict=True):
        top, style = tops[merge], ":" if heights[merge] == np.inf else "-"
        places[merge], label_of[merge] = places[sides].mean(), label_of[sides[0]]
        for side in sides:
            x, colour = places[side], _colour(label_of[side])
            middle = min(max(cut_at, tops[side]), top)
            if middle > tops[side]:
                lines.append(([(x, tops[side]), (x, middle)], colour, "-"))
            colour = colour if top <= cut_at else _GREY
            lines.append(([(x, middle), (x, top), (places[merge], top)], colour, style))

    if ax is None:
        _, ax = plt.subplots(layout="constrained")
    segments, colours, styles = zip(*lines, strict=True)
    ax.add_collection(
        LineCollection(segments, colors=colours, linestyles=list(styles), linewidths=1)
    )
    margin = 1.2 * _STRIP
    bottom = floor * (floor / ceiling) ** margin if is_log else -margin * ceiling
    ax.set(yscale="log" if is_log else "linear", xlim=(0, n), xticks=[])
    ax.set(xlabel=f"{n:,} rows", ylabel="lam")
    if cut is not None:
        ax.axhline(cut_at, color="black", linestyle="--", linewidth=0.8)
        _draw_strip(ax, labels)
    ax.set_ylim(
        bottom, ceiling * (ceiling / floor) ** 0.02 if is_log else 1.02 * ceiling
    )
    return ax


def _read(
    tree: Any, n_clusters: int | None, lam: float | None, min_size: int
) -> tuple[DoubleArray, NDArray[np.intp], float | None]:
    """Return the linkage, the rows' labels, and the height of the cut."""
    is_cut = n_clusters is not None or lam is not None
    if isinstance(tree, ClusterTree):
        if not is_cut:
            return tree.linkage, np.full(len(tree.linkage) + 1, -1), None
        labels, n_merges = cut_tree(tree, n_clusters, lam, min_size)
        cut = lam_of_cut(tree.linkage, n_merges) if lam is None else float(lam)
        return tree.linkage, labels, cut
    if not hasattr(tree, "linkage_"):
        name = type(tree).__name__
        if name == "HierarchicalConvexClustering":
            name = "one that is not fitted: call its fit first"
        raise TypeError(
            "tree must be a ClusterTree or a fitted HierarchicalConvexClustering, "
            f"got {name}"
        )
    if is_cut or min_size != 1:
        raise TypeError(
            "an estimator has its own cut: give no n_clusters, lam or min_size"
        )
    return tree.linkage_, tree.labels_, tree.lam_


def _large_branches(
    tree: Dendrogram, min_size: float
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the merges of two large clusters, and the next such on each side.

    Where a side has no such merge, its smallest large cluster stands for it.
    """
    n = len(tree.row_sizes)
    min_size = min(min_size, tree.smaller.max())
    sides = tree.linkage[:, :2].astype(np.intp)
    sizes = np.append(tree.row_sizes, tree.smaller + tree.larger)
    larger_side = np.where(sizes[sides[:, 0]] == tree.larger, sides[:, 0], sides[:, 1])
    passes_on = (tree.smaller < min_size) & (tree.larger >= min_size)
    below = np.arange(2 * n - 1)
    below[n:][passes_on] = larger_side[passes_on]
    for _ in range(n.bit_length()):
        below = below[below]
    (merges,) = np.nonzero(tree.smaller >= min_size)
    return n + merges, below[sides[merges]]


def _colour(label: int) -> Any:
    from matplotlib.colors import to_rgba

    return _GREY if label < 0 else to_rgba(f"C{label}")


def _draw_strip(ax: Any, labels: NDArray[np.intp]) -> None:
    # No screen shows more cells than this, so a longer strip is sampled.
    n_cells = min(len(labels), 4_000)
    sampled = labels[np.arange(n_cells) * len(labels) // n_cells]
    ax.pcolormesh(
        np.linspace(0, len(labels), n_cells + 1),
        [0, _STRIP],
        np.array([[_colour(label) for label in sampled.tolist()]]),
        transform=ax.get_xaxis_transform(),
        rasterized=True,
    )
