"""The network that a precision matrix stands for."""

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._validation import DoubleArray

#: The names of the variables, if the data had any.
Names: TypeAlias = tuple[Hashable, ...] | None


def as_variable_names(labels: Sequence[Hashable] | None) -> Names:
    """Return a frame's labels as names, unless they only number its columns."""
    if labels is None or list(labels) == list(range(len(labels))):
        return None
    return tuple(labels)


def edges_of(matrix: NDArray[Any]) -> NDArray[np.intp]:
    """Return the pairs i < j at which `matrix` is not zero."""
    return np.argwhere(np.triu(matrix != 0, 1))


def partial_correlations(precision: DoubleArray) -> DoubleArray:
    """Return −Θ_ij / √(Θ_ii Θ_jj), with ones on the diagonal."""
    roots = np.sqrt(precision.diagonal())
    correlations = 0.0 - precision / np.outer(roots, roots)
    np.fill_diagonal(correlations, 1)
    return correlations


def edge_table(precision: DoubleArray, names: Names) -> NDArray[np.void]:
    """Return a record of source, target and partial correlation for each edge."""
    p = len(precision)
    nodes = np.arange(p) if names is None else np.fromiter(names, object, p)
    sources, targets = edges_of(precision).T
    roots = np.sqrt(precision.diagonal())
    fields = [("source", nodes.dtype), ("target", nodes.dtype)]
    table = np.empty(len(sources), [*fields, ("partial_correlation", np.dtype(float))])
    table["source"], table["target"] = nodes[sources], nodes[targets]
    units = roots[sources] * roots[targets]
    table["partial_correlation"] = -precision[sources, targets] / units
    return table
