"""The set-up of ADMM, AMA and CARP: an order of nodes and edges, and step lengths."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusedprox._clustering._problem import Problem
from fusedprox._data._validation import DoubleArray, check_memory
from fusedprox._kernels.clustering.ama import AMA
from fusedprox._kernels.clustering.splitting import ADMM, Splitting
from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._kernels.linalg.laplacian import Elimination, LaplacianFactor
from fusedprox._kernels.linalg.minimum_degree import minimum_degree_order

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# With more entries an edge in its factor, ADMM is slower than AMA.
_WORTHWHILE_FILL = 16
# A factor with more entries than this takes many minutes to compute.
_LARGEST_FILL = 2e8
# A missing cell gets this share of its row's weight in ADMM's matrix, as a proximal
# term. Without it the matrix is singular where a component has no data in a column.
_PROXIMAL_SHARE = 1e-10
# So many steps of the power method come within a few percent of the largest eigenvalue,
# and AMA is stable up to 4/3 of its step length.
_POWER_STEPS = 40


class Network(NamedTuple):
    """The problem in the kernels' terms, for the rows ``X[order]``."""

    order: NDArray[np.int32]
    sample_weight: DoubleArray
    weight_unit: float
    ends: NDArray[np.int32] | None
    conductance: DoubleArray | None
    unit_bounds: DoubleArray
    #: Has a row for each cell if `by_cell`, and otherwise for each node.
    elimination: Elimination | None
    by_cell: bool = False


def make_solver(
    X: DoubleArray,
    network: Network,
    method: str,
    interrupt: Interrupt,
    observed: NDArray[np.bool_] | None = None,
) -> Splitting:
    """Return a solver for `X` and `observed`, whose rows are in the network's order."""
    _, weights, _, ends, conductance, unit_bounds, elimination, by_cell = network
    problem = X, weights, ends, conductance, unit_bounds, interrupt, observed
    if method == "ama" and observed is None:
        return AMA(*problem)
    if elimination is None:
        return ADMM(None, *problem)
    diagonal = weights
    if observed is not None:
        shares = np.where(observed if by_cell else observed[:, :1], 1, _PROXIMAL_SHARE)
        diagonal = (weights[:, None] * shares).ravel()
    return ADMM(LaplacianFactor(elimination, diagonal), *problem)


def network_of(
    problem: Problem, method: str, n_threads: int, interrupt: Interrupt
) -> Network:
    """Prepare `problem`; with "auto", it has an elimination only if that pays."""
    n, sample_weight = len(problem.points), problem.row_weights
    order = np.arange(n, dtype=np.int32)
    if problem.edges is None:
        total = sample_weight.sum(keepdims=True)
        return Network(
            order, sample_weight / total, total.item(), None, None, total, None
        )

    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    # The kernels treat a row of weight zero as one of usual weight with no data.
    if not sample_weight.all():
        usual = sample_weight[sample_weight > 0].mean() if sample_weight.any() else 1.0
        sample_weight = np.where(sample_weight > 0, sample_weight, usual)
    # Columns that miss different cells need a factor each.
    by_cell = problem.observed is not None and problem.norm == 2
    n_factors = problem.points.shape[1] if by_cell else 1

    # Either order keeps neighbours close in memory; the first keeps the factor small.
    must_factor = method in ("admm", "carp")
    max_fill = _LARGEST_FILL / n_factors
    if not must_factor:
        max_fill = min(max_fill, _WORTHWHILE_FILL * problem.n_edges)
    upper = csr_array((problem.weights, tuple(problem.edges.T)), shape=(n, n))
    both = csr_array(upper + upper.T)
    found = None
    if method != "ama":
        found = minimum_degree_order(*_pattern(both), max_fill, interrupt)
    order = np.array(
        reverse_cuthill_mckee(both, True) if found is None else found, np.int32
    )
    rank = np.empty_like(order)
    rank[order] = np.arange(n)
    ends = np.sort(rank[problem.edges], axis=1)
    lower = csr_array((problem.weights, (ends[:, 1], ends[:, 0])), shape=(n, n))
    starts, heads = _pattern(lower)
    tails = np.repeat(np.arange(n, dtype=np.int32), np.diff(starts))

    # With these conductances no eigenvalue of the Laplacian, per weight, exceeds one.
    unit = float(sample_weight.max())
    sample_weight = sample_weight[order] / unit
    degrees = np.diff(both.indptr)[order] / sample_weight
    conductance = 1 / (degrees[tails] + degrees[heads])

    # Edges that follow each other should share no node, or each would wait for the
    # last one's sum. Transposing tiles of the list sees to it, and is its own inverse.
    mixed = np.arange(len(tails), dtype=np.int32)
    tiled = len(mixed) - len(mixed) % 256
    mixed[:tiled] = mixed[:tiled].reshape(-1, 16, 16).transpose(0, 2, 1).ravel()

    elimination = None
    if found is not None:
        elimination = Elimination(starts, heads, mixed, max_fill, interrupt)
        if elimination.size > max_fill:
            elimination = None
        else:
            factor_bytes = 12 * elimination.size * n_threads
            factor_bytes *= n_factors
            check_memory(factor_bytes, "the factor of graph", "use method='ama'")
            if by_cell:
                elimination = _copies(starts, heads, mixed, n_factors, interrupt)
    if must_factor and elimination is None:
        raise ValueError(
            f"method={method!r} would factor graph into more than {max_fill:,.0f} "
            "entries: use method='ama', which needs no factor"
        )

    if elimination is None:
        lower_part = csr_array((conductance, heads, starts), shape=(n, n))
        conductance /= _largest_eigenvalue(lower_part, sample_weight)
    with np.errstate(over="ignore"):
        unit_bounds = lower.data / unit / conductance
    ends = np.column_stack([tails[mixed], heads[mixed]])
    conductance, unit_bounds = conductance[mixed], unit_bounds[mixed]
    return Network(
        order, sample_weight, unit, ends, conductance, unit_bounds, elimination, by_cell
    )


def _copies(
    starts: NDArray[np.int64],
    heads: NDArray[np.int32],
    edge_ids: NDArray[np.int32],
    p: int,
    interrupt: Interrupt,
) -> Elimination:
    """Return the elimination of p copies of a graph: copy k of node i is i p + k."""
    from scipy.sparse import csr_array, eye_array, kron

    n = len(starts) - 1
    numbered = csr_array((edge_ids + 1.0, heads, starts), shape=(n, n))
    copies = csr_array(kron(numbered, eye_array(p), format="csr"))
    ids = copies.data.astype(np.int32) - np.int32(1)
    return Elimination(*_pattern(copies), ids, np.inf, interrupt)


def _largest_eigenvalue(lower: "csr_array", weights: DoubleArray) -> float:
    """Estimate it from above, for a Laplacian per weight whose own is at most one."""
    adjacency, roots = lower + lower.T, np.sqrt(weights)
    degrees = adjacency.sum(axis=1)
    # A fixed start, which is unrelated to any graph.
    vector = np.random.default_rng(0).normal(size=len(weights))
    for _ in range(_POWER_STEPS):
        vector /= np.sqrt(np.sum(vector**2)) * roots
        vector = (degrees * vector - adjacency @ vector) / roots
    return min(1.03 * float(np.sqrt(np.sum(vector**2))), 1.0)


def _pattern(matrix: "csr_array") -> tuple[NDArray[np.int64], NDArray[np.int32]]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
