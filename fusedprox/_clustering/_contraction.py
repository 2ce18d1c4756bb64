"""ADMM on a graph, hastened by solving the graph of its groups between rounds.

ADMM soon learns which edges lie deep within a cluster. It is slow to settle the few
places where clusters are about to meet or part. So the nodes that slack edges join are
contracted into groups, the far smaller problem of the groups is solved closely, and
ADMM goes on from that answer. Only its starting point changes: a wrong group costs
time, and the gap is always that of the whole graph.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusedprox._clustering._network import Network, make_solver, network_of
from fusedprox._clustering._problem import Problem
from fusedprox._data._validation import DoubleArray
from fusedprox._kernels.clustering.splitting import ADMM, Splitting
from fusedprox._kernels.core.interrupt import Interrupt

# An edge is slack if its flow is below this share of its bound. With a share near one,
# a cluster that should split would too often be one group.
_SLACK = 0.6
# With fewer edges, or more groups a node, contracting costs more than it saves.
_FEWEST_EDGES = 25_000
_MOST_GROUPS = 0.4
# The iterations of a round. The groups get the work of two rounds, at most.
_ROUND = 10


def solve_by_contraction(
    solver: Splitting,
    X: DoubleArray,
    network: Network,
    interrupt: Interrupt,
    lam: float,
    tol: float,
    max_iter: int,
) -> int:
    """Do as `solver.solve` does; the count leaves out the iterations on groups."""
    if network.elimination is None or len(network.unit_bounds) < _FEWEST_EDGES:
        return solver.solve(lam, tol, max_iter)
    assert isinstance(solver, ADMM)
    n_iter = solver.solve(lam, tol, min(2 * _ROUND, max_iter))
    while (gap := solver.gaps[1]) > tol and n_iter < max_iter:
        roots = solver.groups(_SLACK)
        is_root = roots == np.arange(len(X))
        if is_root.mean() <= _MOST_GROUPS:
            groups = (is_root.cumsum(dtype=np.int32) - 1)[roots]
            closely = max(gap / 1e4, tol / 100)
            _solve_groups(solver, X, network, interrupt, groups, lam, closely)
        # The rounds lengthen, so that plain ADMM has the last word.
        n_steps = _ROUND * max(1, n_iter // (4 * _ROUND))
        n_iter = solver.solve(lam, tol, min(n_iter + n_steps, max_iter), n_iter)
    return n_iter


def _solve_groups(
    solver: ADMM,
    X: DoubleArray,
    network: Network,
    interrupt: Interrupt,
    groups: NDArray[np.int32],
    lam: float,
    tol: float,
) -> None:
    """Move `solver` to the solution at which the rows of each group are equal."""
    from scipy.sparse import coo_array, csr_array

    assert network.ends is not None
    assert network.conductance is not None
    cut = np.flatnonzero(groups[network.ends[:, 0]] != groups[network.ends[:, 1]])
    if not len(cut):
        return
    ends, conductance = groups[network.ends[cut]], network.conductance[cut]
    bounds = lam * network.unit_bounds[cut]

    # Each group is a node at its mean, and the edges between two groups are one:
    # `tocsr` sums them, as the constructor of SciPy 1.13.0 does not.
    totals = np.asarray(np.bincount(groups, network.sample_weight), np.float64)
    shape = len(totals), len(totals)
    capacity = np.maximum(conductance * bounds, 1e-300)
    merged = coo_array((capacity, _falling(ends)), shape).tocsr().tocoo()
    mean: Any = csr_array(
        (network.sample_weight / totals[groups], (groups, np.arange(len(X))))
    )
    problem = Problem(mean @ X, totals, np.c_[merged.row, merged.col], merged.data, 2)
    small = network_of(problem, "auto", 1, interrupt)
    if small.elimination is None:
        return
    assert small.ends is not None
    assert small.conductance is not None
    small_X = np.asarray(problem.points[small.order], np.float64)
    small_solver = make_solver(small_X, small, "admm", interrupt)
    assert isinstance(small_solver, ADMM)

    # Cut edge k is part of edge into[k], and runs with it or against it.
    rank = np.argsort(small.order).astype(np.int32)
    ends, every = rank[ends], np.arange(merged.nnz)
    into = np.ravel(csr_array((every, tuple(small.ends.T)), shape)[_falling(ends)])
    sign = np.sign(ends[:, 0] - ends[:, 1])[:, None]
    share = conductance / small.weight_unit / small.conductance[into]
    total: Any = csr_array((share, (into, np.arange(len(cut)))))

    iterate, flow, split, rho = solver.read_state(cut)
    old_flow, small_rho = total @ (sign * flow), total @ rho
    split = total @ (sign * rho[:, None] * split) / small_rho[:, None]
    iterate = (mean @ iterate)[small.order]
    small_solver.write_state(every, iterate, old_flow, split, small_rho)
    max_iter = 2 * _ROUND * (len(network.unit_bounds) // merged.nnz)
    solve_by_contraction(small_solver, small_X, small, interrupt, 1, tol, max_iter)
    iterate, new_flow, split, _ = small_solver.read_state(every)

    # Between groups that lie apart every flow is full. Elsewhere the flows keep their
    # pattern, and share the change.
    scale = sign * (bounds / small.unit_bounds[into])[:, None]
    kept = flow - scale * old_flow[into]
    kept[split[into].any(axis=1)] = 0
    flow = kept + scale * new_flow[into]
    solver.write_state(cut, iterate[rank[groups]], flow, sign * split[into], rho)


def _falling(ends: NDArray[np.int32]) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    # A network's edges run from the later node to the earlier.
    return np.maximum(*ends.T), np.minimum(*ends.T)
