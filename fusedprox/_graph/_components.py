"""What the edges of a graph join."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._validation import DoubleArray
from fusedprox._graph._graph import Graph
from fusedprox._kernels.core.union_find import label_components


def without_idle_edges(graph: Graph) -> Graph:
    """Return the graph less its edges of weight zero, which join nothing."""
    if graph.weights.all():
        return graph
    keep = graph.weights > 0
    return Graph._from_canonical(graph.edges[keep], graph.weights[keep], graph.nodes)


def components_of(n_nodes: int, edges: NDArray[Any]) -> NDArray[np.intp]:
    """Return each node's connected component, numbered by their first nodes."""
    return label_components(n_nodes, *edges.T.astype(np.intp))[1]


def cut_off_from_data(graph: Graph, sample_weight: DoubleArray) -> NDArray[np.bool_]:
    """Tell from which nodes no path leads to a node of positive weight."""
    components = components_of(graph.n_nodes, without_idle_edges(graph).edges)
    return (np.bincount(components, sample_weight) == 0)[components]
