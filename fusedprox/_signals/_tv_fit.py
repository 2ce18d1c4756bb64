"""Total variation under other losses than the squared."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fusedprox._data._validation import (
    DoubleArray,
    FloatArray,
    as_lam,
    check_choice,
    check_finite,
)
from fusedprox._graph._argument import as_graph_of
from fusedprox._graph._components import cut_off_from_data, without_idle_edges
from fusedprox._graph._graph import Graph
from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._kernels.signals.level_cuts import fit_by_cuts
from fusedprox._operators._graph import prox_tv_graph
from fusedprox._operators._graph_rows import check_engine_memory
from fusedprox._operators._grid import prox_tv_grid
from fusedprox._operators._tv1d import prox_tv1d
from fusedprox._runtime._threads import check_thread_count
from fusedprox._signals._observations import (
    as_factors,
    as_signal,
    read_observations,
)

_LOSSES = ("squared", "poisson", "binomial", "gamma", "absolute", "quantile", "huber")


def tv_fit(
    y: ArrayLike,
    lam: float,
    *,
    graph: Any = None,
    loss: str = "squared",
    exposure: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    quantile: float = 0.5,
    delta: float = 1.0,
    n_threads: int | None = None,
) -> FloatArray:
    """Fit total variation to counts, proportions, or data with outliers.

    Minimises, exactly and with each edge counted once, ::

        Σ_i s_i loss(y_i, θ_i) + lam Σ_(i,j) w_ij |θ_i − θ_j|

    and returns x. With e for `exposure`, q for `quantile` and r = y − x:

    ==========  =======  ========================================================
    loss        θ        loss(y, θ)
    ==========  =======  ========================================================
    squared     x        r² / 2
    poisson     log x    e x − y log x
    binomial    logit x  −y log x − (e − y) log(1 − x)
    gamma       log x    y / x + log x
    absolute    x        abs(r)
    quantile    x        max(q r, (q − 1) r)
    huber       x        r² / 2 up to abs(r) = delta, then delta (abs(r) − delta / 2)
    ==========  =======  ========================================================

    Parameters
    ----------
    y : array_like
        A chain or a grid of any dimension, or with `graph` a value for each node: by
        name if it has the nodes' names as labels. NaN is a gap.
    lam : float
        The strength of the penalty, from 0 to infinity.
    graph : Graph, or a form of one, optional
        The edges and their weights w. By default, neighbours along each axis of `y`.
    loss : str, default "squared"
        One of those above.
    exposure : float or array_like, optional
        For "poisson", the size or time behind each count. For "binomial", the number of
        trials. 1 by default. An entry without exposure is a gap.
    sample_weight : float or array_like, optional
        The weights s, 1 by default. An entry of weight zero is a gap.
    quantile : float, default 0.5
        For "quantile", strictly between 0 and 1.
    delta : float, default 1
        For "huber", in the units of `y`.
    n_threads : int, optional
        The most threads to use, as in `prox_tv_graph`. The last three losses use one.

    Returns
    -------
    ndarray
        The rates, probabilities, means or quantiles x, in the shape and order of `y`:
        float32 if `y` is, else float64. A gap gets an optimal value, or NaN if no path
        joins it to data. Where the absolute or quantile loss has several minimisers,
        each entry with data gets its lowest optimal value, which is a value of `y`.

    See Also
    --------
    segment : Chooses the penalty, and does not shrink the levels.

    Examples
    --------
    >>> from fusedprox import tv_fit
    >>> tv_fit([2, 0, 30, 45], 3, loss="poisson", exposure=[10, 5, 20, 30]).round(2)
    array([0.33, 0.33, 1.44, 1.44])
    >>> tv_fit([0, 0, 100, 0, 0, 10, 10, 10], 0.8, loss="absolute")
    array([ 0.,  0.,  0.,  0.,  0., 10., 10., 10.])
    """
    array = as_signal(y, 40)
    lam = as_lam(lam)
    check_choice(loss, "loss", _LOSSES)
    quantile, delta = as_lam(quantile, "quantile"), as_lam(delta, "delta")
    if not 0 < quantile < 1:
        raise ValueError(f"quantile must be strictly between 0 and 1, got {quantile}")
    if delta == 0:
        raise ValueError('delta must be positive: its limit is loss="absolute"')
    for name, value, default, owner in (
        ("quantile", quantile, 0.5, "quantile"),
        ("delta", delta, 1.0, "huber"),
    ):
        if value != default and loss != owner:
            raise ValueError(f"{name} goes with loss={owner!r}, not with {loss!r}")
    check_thread_count(n_threads)
    if graph is not None:
        if array.ndim != 1:
            raise ValueError(f"with a graph, y must be 1-D, got shape {array.shape}")
        graph = as_graph_of(graph, y, "y", 0, len(array))
    values, weights = read_observations(
        array,
        loss,
        as_factors(exposure, "exposure", y, array.shape, graph),
        as_factors(sample_weight, "sample_weight", y, array.shape, graph),
    )

    if lam == 0 or values.size <= 1:
        x = _fit_squared(values, weights, graph, 0.0, n_threads)
    elif loss == "gamma":
        x = _fit_gamma(values, weights, graph, lam, n_threads)
    elif loss == "absolute":
        x = fit_robust(values, weights, graph, lam, False, 0.5)
    elif loss == "quantile":
        x = fit_robust(values, weights, graph, 2 * lam, False, quantile)
    elif loss == "huber" and delta < np.ptp(values):
        x = fit_robust(values, weights, graph, lam, True, delta)
    else:
        # The conditions for a minimum in θ are those of the squared loss in x.
        x = _fit_squared(values, weights, graph, lam, n_threads)
        if loss in ("poisson", "binomial"):
            x.clip(0, 1 if loss == "binomial" else None, out=x)
    if graph is not None and weights is not None and not weights.all():
        x[cut_off_from_data(graph, weights)] = np.nan
    return x.astype(array.dtype, copy=False)


def _fit_squared(
    y: DoubleArray,
    weights: DoubleArray | None,
    graph: Graph | None,
    lam: float,
    n_threads: int | None,
) -> Any:
    if graph is None and y.ndim > 1:
        return prox_tv_grid(y, lam, sample_weight=weights, n_threads=n_threads)
    if graph is None and (lam > 0 or weights is None):
        return prox_tv1d(y, lam, sample_weight=weights)
    # Without a penalty it is only on a graph that gaps take their neighbours' values.
    graph = Graph.chain(len(y)) if graph is None else graph
    return prox_tv_graph(y, graph, lam, sample_weight=weights, n_threads=n_threads)


def _fit_gamma(
    y: DoubleArray,
    weights: DoubleArray | None,
    graph: Graph | None,
    lam: float,
    n_threads: int | None,
) -> Any:
    # The loss's slope, 1 − y / x, is that of a squared loss in 1 / x with the weight y.
    weights = y if weights is None else weights * y
    with np.errstate(over="ignore"):
        inverses = 1 / np.where(y > 0, y, 1.0)
    check_finite(inverses, "1 / y")
    check_finite(weights, "sample_weight * y")
    with np.errstate(divide="ignore"):
        return 1 / _fit_squared(inverses, weights, graph, lam, n_threads)


def fit_robust(
    y: DoubleArray,
    weights: DoubleArray | None,
    graph: Graph | None,
    lam: float,
    huber: bool,
    parameter: float,
) -> DoubleArray:
    """Minimise under Huber's loss, or else twice the check loss, for a positive lam."""
    if graph is None:
        check_engine_memory(y.size, y.size * y.ndim)
        edges, edge_weights = Graph.grid(y.shape).edges, np.ones(1)
    else:
        check_engine_memory(y.size, graph.n_edges)
        graph = without_idle_edges(graph)
        edges, edge_weights = graph.edges, graph.weights
        if len(edges) == 0:
            return y.copy()
        if (edge_weights == edge_weights[0]).all():
            edge_weights = edge_weights[:1]
    weights = np.ones(y.size) if weights is None else weights.ravel()
    # No flow can be above the sum of all the slopes.
    most = 4 * weights.sum() * (parameter if huber else 1)
    with np.errstate(over="ignore"):
        capacities = np.minimum(lam * edge_weights, most)
    x = np.empty(y.size)
    fit_by_cuts(edges, capacities, y.ravel(), weights, huber, parameter, x, Interrupt())
    return x.reshape(y.shape)
