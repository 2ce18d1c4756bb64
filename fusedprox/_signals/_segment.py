"""Change points on a chain, and regions on a graph."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusedprox._data._labels import in_column_order, labels_of
from fusedprox._data._validation import (
    DoubleArray,
    as_count,
    as_lam,
    as_real_array,
    as_weights,
    check_choice,
)
from fusedprox._graph._argument import as_graph_of
from fusedprox._graph._components import without_idle_edges
from fusedprox._graph._graph import Graph, is_chain
from fusedprox._runtime._threads import check_thread_count
from fusedprox._runtime._warnings import warn
from fusedprox._signals._columns import (
    LEAST_WEIGHT,
    LOSSES,
    Columns,
    Request,
    usual_penalty,
)
from fusedprox._signals._groups import (
    Chains,
    describe_chains,
    line_up,
    partition_chains,
)
from fusedprox._signals._noise import estimate_sigma, pairs_on_graph
from fusedprox._signals._observations import (
    as_factors,
    as_signal,
    read_observations,
)
from fusedprox._signals._positions import row_labels
from fusedprox._signals._regions import partition_graph
from fusedprox._signals._segment_result import SegmentResult, make_table

# Scaled values, and the factor 1 / sigma², stay below this, so that no cost overflows.
_RANGE = 1e100
# The rounding of a total above this many typical costs is a hundredth of one of them.
_LARGEST_TOTAL = 0.01 / np.finfo(float).eps


def segment(
    y: ArrayLike,
    *,
    graph: Any = None,
    loss: str = "squared",
    exposure: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    positions: ArrayLike | None = None,
    by: ArrayLike | None = None,
    n_segments: int | None = None,
    penalty: float | None = None,
    sigma: ArrayLike | None = None,
    min_size: int = 1,
    n_threads: int | None = None,
) -> SegmentResult:
    """Find the change points of a series, or the regions of a map, and their levels.

    Minimises, over partitions and a level for each segment, ::

        Σ_i s_i deviance(y_i, level) / sigma² + penalty · (number of changes)

    The levels are not shrunk. For one column on a chain the answer is the exact
    optimum, and so it is for several columns of up to a few thousand rows. On a graph
    it is a search, in which a border also pays for its length.

    Parameters
    ----------
    y : array_like of shape (n,) or (n, p)
        A row for each position or node. Columns share their changes. NaN is a gap: on a
        chain, a row without data joins the segment before it. For the regions of an
        image, pass ``image.ravel()`` and ``graph=Graph.grid(image.shape)``.
    graph : Graph, or a form of one, optional
        The neighbours, matched by name if `y` has the nodes' names as labels. By
        default the rows are a chain.
    loss : {"squared", "poisson", "binomial", "biweight"}, default "squared"
        The deviance is r² for a residual r, or that of counts, or of successes.
        "biweight" resists outliers: it is r² up to three standard deviations, and flat
        beyond.
    exposure : float or array_like, optional
        For "poisson", the size or time behind each count. For "binomial", the number of
        trials. 1 by default. An entry without exposure is a gap.
    sample_weight : float or array_like, optional
        The weights s, for each row or each entry. An entry of weight zero is a gap.
    positions : array_like of shape (n,), optional
        Numbers or dates that put the rows in order, and appear in the table. Rows at
        one position share a segment. By default the order is as given, and the table
        has the labels of `y`.
    by : array_like of shape (n,), optional
        A group for each row, such as a chromosome. Each group is a chain of its own;
        all share `penalty` and `sigma`.
    n_segments : int, optional
        Find exactly this many segments, in each group, in place of a penalty.
    penalty : float, optional
        The cost of a change. For n rows with data, it is by default ``(p + 1) log n``
        on a chain, and ``(p + 2) log n`` on a graph.
    sigma : float or array_like of shape (p,), optional
        The noise's standard deviation at weight 1. By default it comes from the median
        absolute deviation of the differences between neighbours. For counts it is the
        root of their dispersion, and 1 by default.
    min_size : int, default 1
        The fewest rows with data in a segment. A shorter group is one segment.
    n_threads : int, optional
        The most threads to share the groups among, or to use on a graph. The result
        does not depend on it.

    Returns
    -------
    SegmentResult

    Warns
    -----
    UserWarning
        If `y` is labelled by dates that are out of order, and has no `positions`; or if
        an entry is so far from its level that rounding may have moved the breaks.

    Notes
    -----
    The default penalty is for independent noise. Autocorrelated data, and counts that
    vary more than Poisson's, get too many segments: raise `sigma` or `penalty`.

    See Also
    --------
    tv_fit : Total variation at a given lam, for counts and outliers too.
    trend_filter : Pieces that slope or curve.

    Examples
    --------
    >>> from fusedprox import segment
    >>> fit = segment([1, 2, 1, 2, 9, 8, 9, 8])
    >>> fit.breaks, fit.levels
    (array([4]), array([1.5, 8.5]))
    >>> segment([2, 0, 30, 45], loss="poisson", exposure=[10, 6, 20, 30]).levels
    array([0.125, 1.5  ])
    """
    array = as_signal(y, 120)
    if array.ndim > 2 or array.size == 0:
        raise ValueError(
            f"y must be 1-D or 2-D, and not empty, got shape {array.shape}"
        )
    n = len(array)
    check_choice(loss, "loss", LOSSES)
    if graph is not None:
        if positions is not None or by is not None:
            raise ValueError("positions and by describe a chain: leave out the graph")
        graph = as_graph_of(graph, y, "y", 0, n)
    read = partial(as_factors, y=y, shape=array.shape, graph=graph, by_row=True)
    exposures = read(exposure, "exposure")
    given_weights = read(sample_weight, "sample_weight")
    values, weights = read_observations(array, loss, exposures, given_weights)
    values = values.reshape(n, -1)
    weights = np.ones_like(values) if weights is None else weights.reshape(n, -1)
    graph = None if graph is None else without_idle_edges(graph)
    on_chain = graph is None or is_chain(graph)
    request = _as_request(weights, n_segments, penalty, min_size, on_chain)
    names = labels_of(y, 1) if array.ndim == 2 else None
    sigmas = _as_sigmas(in_column_order(sigma, "sigma", names), loss, values.shape[1])
    check_thread_count(n_threads)

    if graph is None:
        chains = line_up(y, n, positions, by)
    else:
        chains = Chains(None, np.array([0, n]), None, row_labels(y), None)
    if chains.order is not None:
        values, weights = values[chains.order], weights[chains.order]
    if sigmas is None:
        sigmas = _estimate_sigmas(values, weights, chains, None if on_chain else graph)
    data, units = _scaled(values, weights, loss, sigmas)
    if graph is None or on_chain:
        labels, levels, exact = partition_chains(data, chains, request, n_threads)
        constrained = (
            request.n_segments or request.min_size > 1 or positions is not None
        )
        if loss == "squared" and constrained and request.n_segments != 1:
            exact &= _check_resolution(data, levels[labels])
    else:
        labels, levels, exact = partition_graph(data, graph, request, n_threads)

    levels = (levels * units).reshape(-1, *array.shape[1:])
    if graph is None:
        labels, breaks, columns = describe_chains(labels, chains)
    else:
        breaks, columns = None, _describe_regions(labels, graph, chains.positions)
    return SegmentResult(
        labels=labels,
        fitted=levels[labels],
        levels=levels,
        n_segments=len(levels),
        penalty=None if request.n_segments else request.penalty,
        sigma=sigmas if array.ndim == 2 else float(sigmas[0]),
        breaks=breaks,
        table=make_table(columns, levels, names),
        exact=exact,
        _order=chains.order,
        _positions=chains.positions,
        _exposure=None if exposures is None else exposures.copy(),
        _nodes=None if graph is None else graph.nodes,
    )


def _as_request(
    weights: DoubleArray, n_segments: Any, penalty: Any, min_size: Any, on_chain: bool
) -> Request:
    n, p = weights.shape
    if n_segments is not None:
        n_segments = as_count(n_segments, "n_segments", minimum=1)
        if penalty is not None:
            raise ValueError("give n_segments or penalty, not both")
        if n_segments > n:
            raise ValueError(f"n_segments is {n_segments}, but y has only {n} rows")
    if penalty is None:
        n_observed = int(np.count_nonzero(weights.any(axis=1)))
        penalty = usual_penalty(n_observed, p, on_chain=on_chain)
    min_size = min(as_count(min_size, "min_size", minimum=1), n)
    return Request(as_lam(penalty, "penalty"), n_segments, min_size)


def _as_sigmas(sigma: Any, loss: str, p: int) -> DoubleArray | None:
    """Return a sigma for each column, or None if they are to be estimated."""
    if sigma is None:
        return np.ones(p) if loss in ("poisson", "binomial") else None
    sigmas: Any = as_real_array(sigma, "sigma")
    sigmas = as_weights(sigmas if sigmas.ndim else np.full(p, sigmas), "sigma", p)
    if not sigmas.all():
        raise ValueError("sigma must be positive, got 0")
    return sigmas.copy()


def _estimate_sigmas(
    values: DoubleArray, weights: DoubleArray, chains: Chains, graph: Graph | None
) -> DoubleArray:
    sigmas = np.empty(values.shape[1])
    pairs: Any
    for j, (y, s) in enumerate(zip(values.T, weights.T, strict=True)):
        if graph is not None:
            pairs = pairs_on_graph(graph.edges[(s[graph.edges] > 0).all(axis=1)]).T
        elif chains.groups is None and s.all():
            pairs = slice(-1), slice(1, None)
        else:
            rows = np.flatnonzero(s)
            together = np.diff(chains.bounds.searchsorted(rows, "right")) == 0
            pairs = rows[:-1][together], rows[1:][together]
        sigmas[j] = estimate_sigma(y, s, *pairs, on_chain=graph is None)
    return sigmas


def _scaled(
    values: DoubleArray, weights: DoubleArray, loss: str, sigmas: DoubleArray
) -> tuple[Columns, DoubleArray]:
    """Return the data with sigma taken in, and the unit of each column's values."""
    observed = weights > 0
    if loss in ("poisson", "binomial"):
        units = np.ones(len(sigmas))
        weights = weights / sigmas.clip(_RANGE**-0.5, _RANGE**0.5) ** 2
        return Columns(values, weights, LOSSES.index(loss)), units
    typical = weights.sum(axis=0) / np.maximum(np.count_nonzero(observed, axis=0), 1)
    typical[typical == 0] = 1
    largest = np.maximum(values.max(axis=0), -values.min(axis=0))
    noise = np.where(sigmas > 0, sigmas / np.sqrt(typical), np.maximum(largest, 1))
    if np.any(largest / _RANGE > noise):
        raise ValueError(f"y has an entry above {_RANGE:g} times sigma: make it a gap")
    # Division by a power of two is exact, so the levels are the data's own means.
    units = noise if loss == "biweight" else np.ldexp(1.0, np.frexp(noise)[1])
    weights = weights / typical
    np.maximum(weights, LEAST_WEIGHT, out=weights, where=observed)
    weights *= (units / noise) ** 2
    return Columns(values / units, weights, LOSSES.index(loss)), units


def _check_resolution(data: Columns, fitted: DoubleArray) -> bool:
    """Return whether sums of costs could tell partitions apart, and warn if not."""
    costs = (data.weights * (data.values - fitted) ** 2)[data.weights > 0]
    total = costs.sum()
    if total <= _LARGEST_TOTAL or total <= _LARGEST_TOTAL * np.median(costs):
        return True
    warn(
        f"an entry of y lies {costs.max() ** 0.5:.0e} sigmas from its segment's level, "
        "so rounding hides the cost of the others and the breaks may be wrong: make it "
        'NaN, or use loss="biweight"'
    )
    return False


def _describe_regions(
    labels: NDArray[np.intp], graph: Graph, row_names: NDArray[Any] | None
) -> dict[str, NDArray[Any]]:
    names: Any = graph.nodes
    if isinstance(names, range) and row_names is not None:
        names = row_names
    sizes = np.bincount(labels)
    members = np.split(labels.argsort(kind="stable"), sizes.cumsum()[:-1])
    nodes = (tuple(map(names.__getitem__, rows.tolist())) for rows in members)
    return {"nodes": np.fromiter(nodes, object, len(sizes)), "size": sizes}
