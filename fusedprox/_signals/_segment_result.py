"""What `segment` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._nodes import Nodes
from fusedprox._data._validation import DoubleArray


@dataclass(frozen=True, eq=False)
class SegmentResult:
    """The segments of a chain, or the regions of a graph, that `segment` found.

    Attributes
    ----------
    labels : ndarray of shape (n,)
        The segment of each row of `y`. Segments are numbered along the chain, group
        after group, and regions by their first nodes.
    fitted : ndarray like y
        The level of each row's segment.
    levels : ndarray of shape (n_segments,) or (n_segments, p)
        The mean, rate or proportion of each segment; for the biweight loss, the mean of
        its inliers. NaN where a segment has no data.
    n_segments : int
    penalty : float or None
        What a change cost, or None if `n_segments` was given.
    sigma : float or ndarray of shape (p,)
        The noise's standard deviation at weight 1, which is 0 for constant data.
    breaks : ndarray of shape (n_segments - 1,), or None on a graph
        The index in `y` of the first row of each segment but the first.
    table : structured ndarray
        A row for each segment, which ``pandas.DataFrame`` takes as it is. On a chain it
        has "group" (with `by`), then "start" and "end": the positions, labels or
        indices of the first and the last row. On a graph it has "nodes". Then come
        "size", the number of rows, and "level", or "level_<name>" for each column.
    exact : bool
        Whether the partition is known to be the best one.

    Examples
    --------
    >>> from fusedprox import segment
    >>> fit = segment([1, 2, 1, 2, 9, 8, 9, 8], positions=range(2001, 2009))
    >>> fit.table.dtype.names
    ('start', 'end', 'size', 'level')
    >>> fit.table.tolist()
    [(2001, 2004, 4, 1.5), (2005, 2008, 4, 8.5)]
    """

    labels: NDArray[np.intp] = field(repr=False)
    fitted: DoubleArray = field(repr=False)
    levels: DoubleArray = field(repr=False)
    n_segments: int
    penalty: float | None
    sigma: float | DoubleArray
    breaks: NDArray[np.intp] | None = field(repr=False)
    table: NDArray[np.void] = field(repr=False)
    exact: bool
    # For the plots: the rows along the chain if they were out of order, their positions
    # or labels, their exposures, and the nodes of the graph.
    _order: NDArray[np.intp] | None = field(repr=False)
    _positions: NDArray[Any] | None = field(repr=False)
    _exposure: DoubleArray | None = field(repr=False)
    _nodes: Nodes | None = field(repr=False)


def make_table(
    columns: dict[str, NDArray[Any]], levels: DoubleArray, names: Sequence[Any] | None
) -> NDArray[np.void]:
    """Return `columns` and then the `levels`, whose own columns have these `names`."""
    if levels.ndim == 1:
        columns = columns | {"level": levels}
    else:
        if names is None or len(set(map(str, names))) < len(names):
            names = range(levels.shape[1])
        columns = columns | {f"level_{x}": levels[:, j] for j, x in enumerate(names)}
    table = np.empty(
        len(levels), [(key, array.dtype) for key, array in columns.items()]
    )
    for key, array in columns.items():
        table[key] = array
    return table
