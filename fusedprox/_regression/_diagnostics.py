"""Tells the user when an area regression may not answer the question that was meant."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._moments import Summary
from fusedprox._data._nodes import listing
from fusedprox._graph._graph import Graph
from fusedprox._regression._effects import AreaGraph
from fusedprox._regression._settings import Settings
from fusedprox._regression._tuning import Fit, Tuner
from fusedprox._runtime._warnings import warn, warn_of_grid_end, winning_end


def check_numbering(given: Any, graph: Graph, summary: Summary) -> None:
    """Refuse a bare edge list that counts from 1 where the areas count from 0.

    Such a list states no number of nodes, so none of its indices is out of range.
    """
    if (
        graph is not given
        and graph._numbering == "implied"
        and graph.n_edges
        and graph.edges[0, 0] > 0
        and summary.totals[0] > 0
        and summary.totals[-1] == 0
    ):
        raise ValueError(
            f"graph has node index {graph.n_nodes - 1}, which no row has, and lacks "
            "area 0: the list looks 1-based. Subtract 1, or else pass Graph(edges)"
        )


def unused_areas(graph: Graph, summary: Summary) -> NDArray[np.intp]:
    """Return, with a warning, the numbers that both the edges and the rows skip."""
    is_unused = (summary.totals == 0) & (graph._numbering == "implied")
    is_unused[graph.edges] = False
    unused = np.flatnonzero(is_unused)
    if len(unused):
        warn(
            "integers in a list of edges are positions from 0, and these are in "
            f"no edge and no row: {listing(unused.tolist())}. They are not counted as "
            "areas, but keep their places in the fit's arrays. If the integers are "
            "codes, list them in Graph(edges, nodes=...)"
        )
    return unused


def warn_of_few_rows(summary: Summary, graph: AreaGraph) -> None:
    """Warn if the adaptive weights come from areas' means that are mostly noise."""
    n_areas = np.count_nonzero(summary.totals)
    if len(graph.edges) and summary.n_rows < 2 * n_areas:
        warn(
            f"with {summary.n_rows:,} rows in {n_areas:,} areas, the adaptive "
            "weights follow the noise, and can find regions where there are none: use "
            "adaptive=False, or without covariates, fusedprox.segment(y, graph=graph)"
        )


def warn_of_no_minimum(n_diverging: int, prefix: str) -> None:
    """Warn if the fitted means of some rows are limited by the tolerance alone."""
    if n_diverging:
        warn(
            f"the fitted means of {n_diverging:,} rows tend to zero, or to certain "
            "success, and the penalties do not stop them, so some coefficients or "
            "effects are arbitrarily large. An area or a category has no events, or "
            f"the covariates separate the classes: raise {prefix}_group or "
            f"{prefix}_fuse, or give such an area a neighbour"
        )


def warn_of_grid_ends(
    tuner: Tuner, fit: Fit, graph: AreaGraph, settings: Settings
) -> None:
    """Warn of each penalty that the round which gave `fit` chose at a given grid's end.

    An automatic grid gets no warning. It is doubled once if a smaller lam could win,
    and it starts where all is dropped or fused. If the joint solve undoes that, the
    next round's grid starts higher.
    """
    rounds = [k for k, other in enumerate(tuner.history, 1) if other is fit]
    scores = tuner.scores()
    grids = {"group": settings.group_grid, "fuse": settings.fuse_grid}
    # Once all is dropped or fused, a larger penalty changes nothing.
    can_shrink = {
        "group": fit.theta.any(),
        "fuse": graph.steps(fit.effects.values).any(),
    }
    for penalty, grid in grids.items():
        if grid is None:
            continue
        tried = scores[
            np.isin(scores["round"], rounds) & (scores["penalty"] == penalty)
        ]
        end = winning_end(tried["lam"], tried["score"], tuner.negligible(fit.score))
        if end == "smallest" or (end and can_shrink[penalty]):
            name = f"{settings.prefix}_{penalty}"
            warn_of_grid_end(name, end, f"widen it, or leave {name} as None")
