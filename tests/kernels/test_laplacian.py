"""ADMM's sparse factor: its order, its size, and its solves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import splu

from fusedprox import Graph
from fusedprox._kernels.clustering.splitting import ADMM
from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._kernels.linalg.laplacian import Elimination, LaplacianFactor
from fusedprox._kernels.linalg.minimum_degree import minimum_degree_order


def pattern(matrix):
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32)


def order_and_size(graph):
    matrix = graph.to_sparse()
    order = minimum_degree_order(*pattern(matrix), np.inf, Interrupt())
    assert sorted(order) == list(range(graph.n_nodes))
    lower = sparse.tril(matrix[order][:, order], format="csr")
    return order, Elimination(*pattern(lower), lower.indices, np.inf, Interrupt()).size


@given(st.integers(0, 2**32), st.integers(2, 130), st.sampled_from([0.02, 0.1, 0.95]))
def test_size_is_that_of_plain_elimination(seed, n, density):
    adjacency = np.triu(np.random.default_rng(seed).random((n, n)) < density, 1)
    adjacency[0, 1] = True
    order, size = order_and_size(Graph.from_adjacency(adjacency))
    filled = (adjacency | adjacency.T)[np.ix_(order, order)]
    for i in range(n):
        filled[i + 1 :, i + 1 :] |= np.outer(filled[i, i + 1 :], filled[i, i + 1 :])
    assert size == np.triu(filled, 1).sum()


@given(st.integers(0, 2**32), st.integers(2, 60), st.integers(1, 5))
def test_a_step_of_admm_solves_its_system(seed, n, p):
    rng = np.random.default_rng(seed)
    adjacency = np.tril(rng.random((n, n)) < rng.random() ** 3, -1)
    adjacency[1, 0] = True
    ends = np.argwhere(adjacency).astype(np.int32, order="C")
    X, mass, m = rng.normal(size=(n, p)), rng.uniform(0.1, 1, n), len(ends)
    conductance, rho = rng.uniform(0.1, 1, (2, m))
    lower, ids = sparse.csr_array(adjacency), np.arange(m, dtype=np.int32)
    plan = Elimination(*pattern(lower), ids, np.inf, Interrupt())
    problem = X, mass, ends, conductance, np.ones(m), Interrupt()
    solver = ADMM(LaplacianFactor(plan, mass), *problem)
    # The first change of rho must leave the splits at the data's differences.
    assert_allclose(solver.read_state(ids)[2], X[ends[:, 0]] - X[ends[:, 1]])
    # From centroids, flows and splits of zero, the right-hand side is mass times X.
    solver.write_state(ids, 0 * X, np.zeros((m, p)), np.zeros((m, p)), rho)
    solver.solve(1, np.inf, 1)
    D = np.eye(n)[ends[:, 0]] - np.eye(n)[ends[:, 1]]
    matrix = np.diag(mass) + D.T * (conductance * rho) @ D
    assert_allclose(matrix @ solver.read_state(ids)[0], mass[:, None] * X, atol=1e-12)


@pytest.mark.parametrize("children", [1, 2, 5000])
def test_a_tree_does_not_fill(children):
    nodes = np.arange(1, 5000)
    graph = Graph(np.column_stack([nodes, (nodes - 1) // children]))
    assert order_and_size(graph)[1] == graph.n_edges


def test_fill_is_near_that_of_superlu():
    graph = Graph.knn(np.random.default_rng(0).random((3000, 2)), 10)
    adjacency = graph.to_sparse()
    matrix = (sparse.diags_array(adjacency.sum(axis=0) + 1) - adjacency).tocsc()
    factor = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    assert order_and_size(graph)[1] < 1.1 * factor.L.nnz


@pytest.mark.parametrize(
    "graph", [Graph.chain(9), Graph.complete(9), Graph.grid((5, 6))]
)
def test_the_order_is_refused_only_beyond_its_size(graph):
    size, matrix = order_and_size(graph)[1], graph.to_sparse()
    assert minimum_degree_order(*pattern(matrix), size, Interrupt()) is not None
    assert minimum_degree_order(*pattern(matrix), size - 1, Interrupt()) is None
