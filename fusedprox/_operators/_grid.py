"""Total variation on images, volumes and arrays of any dimension."""

import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusedprox._data._dask import as_lazy_array, is_lazy, map_over_batch
from fusedprox._data._labels import in_grid_order
from fusedprox._data._validation import (
    DoubleArray,
    FloatArray,
    as_axis,
    as_cell_weights,
    as_lam,
    as_lam_or_lams,
    as_mask,
    as_real_array,
    check_out,
    fill_unobserved,
)
from fusedprox._graph._graph import Graph
from fusedprox._operators._batch import as_lines
from fusedprox._operators._graph_rows import (
    GraphProblem,
    check_engine_memory,
    deliver,
    solve_rows,
)
from fusedprox._operators._tv1d import prox_tv1d

# The engine's vector loops need rows at least this long.
_SHORTEST_ROW = 8


def prox_tv_grid(
    y: ArrayLike,
    lam: ArrayLike,
    *,
    axes: int | Sequence[int] | None = None,
    mask: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    l1: float = 0.0,
    out: FloatArray | None = None,
    n_threads: int | None = None,
) -> FloatArray:
    """Denoise an image or a volume by anisotropic total variation.

    Minimises, exactly, where i + e_a is the next cell along axis a, ::

        ½ Σ_i s_i (x_i − y_i)² + Σ_a lam_a Σ_i |x_{i+e_a} − x_i| + l1 Σ_i s_i |x_i|

    Parameters
    ----------
    y : array_like
        The data, of any dimension. Integers are not rescaled. A Dask array gives a
        lazy result.
    lam : float or sequence of float
        The cost of a unit step, from 0 to infinity: one for all of `axes`, or one for
        each, in their order.
    axes : int or sequence of int, optional
        The axes along which cells fuse; all by default. The others, such as colour,
        are a batch of separate problems.
    mask : array_like of bool, optional
        True for the cells to denoise. The others may be NaN, affect nothing, and are
        returned as they are. It has the shape of `y`, or that without the batch axes.
    sample_weight : float or array_like, optional
        The weights s, 1 by default, shaped like `mask`. A cell of weight zero has no
        data, may be NaN, and is filled in: it gets the lowest value that is optimal,
        which is a neighbour's, or 0 if it is cut off from all data.
    l1 : float, default 0
        The strength of the L1 penalty, which sets small values to zero.
    out : ndarray, optional
        Where to write the result. It has the result's shape and dtype, and may be `y`.
    n_threads : int, optional
        The most threads to use. By default, the cores that the process may use, capped
        by ``OMP_NUM_THREADS``. The result does not depend on it.

    Returns
    -------
    ndarray
        The minimiser, of the shape of `y`: float32 if `y` is, else float64. Fused
        cells are equal bit for bit, and zeros are exact.

    See Also
    --------
    GraphSolver : With `Graph.grid`, many lams on one image.

    Examples
    --------
    >>> from fusedprox import prox_tv_grid
    >>> prox_tv_grid([[1, 4, 6], [1, 3, 6]], 2)
    array([[3. , 3.5, 4. ],
           [3. , 3.5, 4. ]])
    >>> prox_tv_grid([[1, 4, 6], [1, 3, 6]], [2, 0])
    array([[1. , 3.5, 6. ],
           [1. , 3.5, 6. ]])
    """
    given = y
    y = as_lazy_array(y) if is_lazy(y) else as_lines(y, -1)[0]
    fused = as_axes(axes, y.ndim)
    mask = in_grid_order(mask, "mask", given, fused)
    sample_weight = in_grid_order(sample_weight, "sample_weight", given, fused)
    if is_lazy(y):
        options = {"lam": lam, "mask": mask, "sample_weight": sample_weight, "l1": l1}
        y = as_lazy_array(y, *fused)
        return map_over_batch(prox_tv_grid, y, fused, out, n_threads, **options)
    lam, lams = as_lam_or_lams(lam, len(fused))
    if len(fused) == 1 and mask is None and sample_weight is None:
        lam = lam if lams is None else lams[0]
        return prox_tv1d(y, lam, l1=l1, axis=fused[0], out=out, n_threads=n_threads)
    l1 = as_lam(l1, "l1")
    inside = None if mask is None else _aligned(as_mask(mask), "mask", y, fused)
    weights = None if sample_weight is None else _as_weights(sample_weight, y, fused)
    data = _fill_unused(y, inside, weights)
    if out is not None:
        check_out(out, y)

    # The graph spans the fused axes, and any along which the mask or weights vary.
    spanned = sorted(fused)
    if spanned and y.shape[spanned[-1]] < _SHORTEST_ROW:
        spanned.sort(key=y.shape.__getitem__)
    batch = [axis for axis in range(y.ndim) if axis not in fused]
    if any(a is not None and a.shape == y.shape for a in (inside, weights)):
        batch, spanned = [], batch + spanned
    order = batch + spanned
    shape = tuple(y.shape[axis] for axis in spanned)
    cost = dict(zip(fused, np.ones(len(fused)) if lams is None else lams, strict=True))

    def on_graph(cells: NDArray[Any] | None) -> Any:
        if cells is None:
            return None
        target = (1,) * len(batch) + shape
        return np.broadcast_to(cells.transpose(order), target).flatten()

    costs = [cost.get(axis, 0.0) for axis in spanned]
    problem = _grid_problem(shape, costs, on_graph(inside), on_graph(weights))
    x = np.array(data.transpose(order), np.float64, order="C")
    n_rows = math.prod(x.shape[: len(batch)])
    solve_rows(problem, x.reshape(n_rows, problem.n_nodes), lam, n_threads)
    x = x.transpose(np.argsort(order))
    if inside is None:
        return deliver(x, l1, y, out)
    return deliver(np.where(inside, deliver(x, l1, x, None), y), 0, y, out)


def as_axes(axes: Any, ndim: int) -> list[int]:
    if axes is None:
        return list(range(ndim))
    listed = axes if isinstance(axes, Iterable) else [axes]
    fused = [as_axis(axis, ndim, "axes: axis") for axis in listed]
    if len(set(fused)) < len(fused):
        raise ValueError(f"axes must not repeat an axis, got {axes!r}")
    return fused


def _aligned(cells: Any, name: str, y: FloatArray, fused: list[int]) -> Any:
    """Return `cells` with an axis for each of `y`."""
    if cells.shape == y.shape:
        return cells
    shape = tuple(y.shape[axis] for axis in sorted(fused))
    if cells.shape != shape:
        wanted = shape if shape == y.shape else f"{shape} or {y.shape}"
        raise ValueError(f"{name} must have shape {wanted}, got {cells.shape}")
    return cells.reshape([y.shape[a] if a in fused else 1 for a in range(y.ndim)])


def _as_weights(sample_weight: Any, y: FloatArray, fused: list[int]) -> DoubleArray:
    cells = as_real_array(sample_weight, "sample_weight")
    if cells.ndim == 0:
        cells = np.broadcast_to(cells, [y.shape[axis] for axis in sorted(fused)])
    return as_cell_weights(_aligned(cells, "sample_weight", y, fused))


def _fill_unused(
    y: FloatArray, inside: NDArray[np.bool_] | None, weights: DoubleArray | None
) -> FloatArray:
    if inside is not None:
        y = np.where(inside, y, y.dtype.type(0))
    return fill_unobserved(y, "y", weights)


def _grid_problem(
    shape: tuple[int, ...],
    costs: list[float],
    inside: NDArray[np.bool_] | None,
    weights: DoubleArray | None,
) -> GraphProblem:
    size = math.prod(shape)
    check_engine_memory(size, size * len(shape))
    edges = Graph.grid(shape or 1).edges
    if inside is not None:
        # Cells outside stay as nodes without edges, so that the rows stay in step.
        edges = edges.compress(inside[edges[:, 0]] & inside[edges[:, 1]], axis=0)
    if all(cost == 1 for cost in costs):
        return GraphProblem(size, edges, None, weights)
    # An edge's axis shows in its stride. An axis of length 1 has the stride of the one
    # before it, and no edges, so the earlier axis writes last.
    strides = edges[:, 1] - edges[:, 0]
    edge_weights = np.empty(len(edges))
    for axis in reversed(range(len(shape))):
        along_axis = strides == math.prod(shape[axis + 1 :])
        edge_weights[along_axis] = min(costs[axis], sys.float_info.max)
    return GraphProblem(size, edges, edge_weights, weights)
