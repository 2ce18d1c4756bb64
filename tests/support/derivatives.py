"""Calls of the differentiable operators, and their finite differences."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

import fusedprox
from fusedprox import Graph

GRAPH = Graph([(0, 1), (0, 2), (1, 2), (2, 3), (3, 4), (1, 5), (4, 5)])
WEIGHTED = Graph(GRAPH.edges, weights=np.arange(7) / 4)
MASK = np.array([[1, 1, 0], [1, 1, 1]], bool)
GROUPS = ["b", "a", "b", "c", "a", "c"]


def _prox_tv_graph(y, graph, lam, *, edge_weight=None, **options):
    if edge_weight is not None:
        graph = Graph(graph.edges, graph.n_nodes, weights=edge_weight)
    return fusedprox.prox_tv_graph(y, graph, lam, **options)


#: The NumPy operators, with the frameworks' signatures.
NUMPY = SimpleNamespace(**vars(fusedprox) | {"prox_tv_graph": _prox_tv_graph})


class Case(NamedTuple):
    #: Takes a namespace of operators, y, and the parameters.
    call: Callable
    shape: tuple
    #: The shape and the size of each parameter.
    parameters: tuple
    falling: bool = False

    def arguments(self, seed=0):
        rng = np.random.default_rng(seed)
        y = rng.normal(size=self.shape)
        drawn = [size * rng.uniform(0.5, 1.5, shape) for shape, size in self.parameters]
        if self.falling:
            drawn = [-np.sort(-drawn[0]) * np.linspace(2, 0.5, 6)]
        return [y, *map(np.asarray, drawn)]

    def difference(self, arguments, changes, h=1e-7):
        """Return the central difference of the NumPy operator along `changes`."""
        ahead, behind = (
            self.call(
                NUMPY, *(a + t * d for a, d in zip(arguments, changes, strict=True))
            )
            for t in (h, -h)
        )
        return (ahead - behind) / (2 * h)


LAM, L1 = ((), 0.3), ((), 0.2)
CASES = {
    "chain": Case(lambda op, y, lam: op.prox_tv1d(y, lam), (2, 6), (LAM,)),
    "chain-weighted": Case(
        lambda op, y, lam, s, l1: op.prox_tv1d(y, lam, sample_weight=s, l1=l1, axis=0),
        (6, 2),
        (((5,), 0.4), ((6, 2), 1), L1),
    ),
    "graph": Case(lambda op, y, lam: op.prox_tv_graph(y, WEIGHTED, lam), (6,), (LAM,)),
    "graph-weighted": Case(
        lambda op, y, lam, w, s, l1: op.prox_tv_graph(
            y, GRAPH, lam, edge_weight=w, sample_weight=s, l1=l1
        ),
        (2, 6),
        (LAM, ((7,), 1), ((6,), 1), L1),
    ),
    "grid": Case(lambda op, y, lam: op.prox_tv_grid(y, lam), (3, 4), (LAM,)),
    "grid-masked": Case(
        lambda op, y, lam, s, l1: op.prox_tv_grid(
            y, lam, axes=(2, 0), mask=MASK, sample_weight=s, l1=l1
        ),
        (2, 2, 3),
        (((2,), 0.3), ((2, 3), 1), L1),
    ),
    "complete": Case(
        lambda op, y, lam: op.prox_tv_complete(y, lam), (2, 6), (((), 0.1),)
    ),
    "complete-weighted": Case(
        lambda op, y, lam, s: op.prox_tv_complete(y, lam, sample_weight=s),
        (2, 6),
        (((), 0.1), ((6,), 1)),
    ),
    "sorted_l1": Case(
        lambda op, y, w: op.prox_sorted_l1(y, w), (2, 6), (((6,), 0.3),), falling=True
    ),
    "group": Case(
        lambda op, y, lam: op.prox_group_l2(y, GROUPS, lam), (2, 6), (((), 0.7),)
    ),
    "group-lams": Case(
        lambda op, y, lam: op.prox_group_l2(y, GROUPS, lam, axis=0),
        (6, 2),
        (((3,), 0.7),),
    ),
}


def directions(arguments, shape, seed):
    """Return a change in each argument, and a gradient of the given shape."""
    rng = np.random.default_rng(seed + 1)
    return [rng.normal(size=a.shape) for a in arguments], rng.normal(size=shape)
