"""The set-up of ADMM, AMA and CARP: an order of nodes and edges, and step lengths."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusedprox._clustering._problem import Problem
from fusedprox._data._validation import DoubleArray, check_memory
from fusedprox._kernels.clustering.splitting import ADMM, AMA, Splitting
from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._kernels.linalg.laplacian import Elimination, LaplacianFactor
from fusedprox._kernels.linalg.minimum_degree import minimum_degree_order

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# With more entries an edge in its factor, ADMM is slower than AMA.
_WORTHWHILE_FILL = 16
# A factor with more entries than this takes many minutes to compute.
_LARGEST_FILL = 2e8


class Network(NamedTuple):
    """The problem in the kernels' terms, for the rows ``X[order]``."""

    order: NDArray[np.int32]
    mass: DoubleArray
    mass_unit: float
    ends: NDArray[np.int32] | None
    conductance: DoubleArray | None
    reach: DoubleArray
    elimination: Elimination | None


def make_solver(
    X: DoubleArray, network: Network, method: str, interrupt: Interrupt
) -> Splitting:
    """Return a solver for `X`, whose rows are in the network's order."""
    _, mass, _, ends, conductance, reach, elimination = network
    if method == "ama":
        return AMA(X, mass, ends, conductance, reach, interrupt)
    factor = None if elimination is None else LaplacianFactor(elimination, mass)
    return ADMM(factor, X, mass, ends, conductance, reach, interrupt)


def network_of(
    problem: Problem, method: str, n_threads: int, interrupt: Interrupt
) -> Network:
    """Prepare `problem`; with "auto", it has an elimination only if that pays."""
    n, mass = len(problem.points), problem.mass
    order = np.arange(n, dtype=np.int32)
    if problem.edges is None:
        total = mass.sum(keepdims=True)
        return Network(order, mass / total, total.item(), None, None, total, None)

    from scipy.sparse import csr_array

    # The order that keeps the factor small also keeps neighbours close in memory, so
    # AMA takes it too, where there is one.
    must_factor = method in ("admm", "carp")
    max_fill = _LARGEST_FILL if must_factor else _WORTHWHILE_FILL * problem.n_edges
    upper = csr_array((problem.weights, tuple(problem.edges.T)), shape=(n, n))
    both = csr_array(upper + upper.T)
    found = minimum_degree_order(*_pattern(both), max_fill, interrupt)
    order = order if found is None else found
    rank = np.empty_like(order)
    rank[order] = np.arange(n)
    ends = np.sort(rank[problem.edges], axis=1)
    lower = csr_array((problem.weights, (ends[:, 1], ends[:, 0])), shape=(n, n))
    starts, heads = _pattern(lower)
    tails = np.repeat(np.arange(n, dtype=np.int32), np.diff(starts))

    # With these conductances no eigenvalue of the Laplacian, per mass, exceeds one.
    unit = float(mass.max())
    mass = mass[order] / unit
    crowding = np.diff(both.indptr)[order] / mass
    conductance = 1 / (crowding[tails] + crowding[heads])
    with np.errstate(over="ignore"):
        reach = lower.data / unit / conductance

    # Edges that follow each other should share no node, or each would wait for the
    # last one's sum. Transposing tiles of the list sees to it, and is its own inverse.
    mixed = np.arange(len(tails), dtype=np.int32)
    tiled = len(mixed) - len(mixed) % 256
    mixed[:tiled] = mixed[:tiled].reshape(-1, 16, 16).transpose(0, 2, 1).ravel()

    elimination = None
    if found is not None and method != "ama":
        elimination = Elimination(starts, heads, mixed, max_fill, interrupt)
        if elimination.size > max_fill:
            elimination = None
        else:
            factor_bytes = 12 * elimination.size * n_threads
            check_memory(factor_bytes, "the factor of graph", "use method='ama'")
    if must_factor and elimination is None:
        raise ValueError(
            f"method={method!r} would factor graph into more than {max_fill:,.0f} "
            "entries: use method='ama', which needs no factor"
        )

    ends = np.column_stack([tails[mixed], heads[mixed]])
    conductance, reach = conductance[mixed], reach[mixed]
    return Network(order, mass, unit, ends, conductance, reach, elimination)


def _pattern(matrix: "csr_array") -> tuple[NDArray[np.int64], NDArray[np.int32]]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
