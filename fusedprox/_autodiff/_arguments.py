"""Brings the operators' arguments to the one form that `_host.py` solves.

A compiler traces this code, so it looks at shapes and never at values. Those are
checked by the NumPy operators, when they run.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from fusedprox._data._labels import in_data_order, in_grid_order
from fusedprox._data._validation import as_axis, as_real_array, check_size
from fusedprox._graph._argument import as_graph, as_graph_of, beside
from fusedprox._graph._graph import Graph
from fusedprox._operators._grid import as_axes
from fusedprox._operators._group_l2 import encode_groups, lam_by_code
from fusedprox._runtime._threads import check_thread_count


def _edges(graph: Graph, n_nodes: int) -> Any:
    return as_graph(graph, n_nodes).edges


def _edge_weights(graph: Graph) -> Any:
    return None if (graph.weights == 1).all() else graph.weights


def _grid_edges(shape: tuple[int, ...]) -> Any:
    return Graph.grid(shape).edges


def _group_codes(groups: Any, n: int, has_lams: bool) -> Any:
    labels, codes, in_order = encode_groups(groups, n)
    if has_lams:
        lam_by_code(labels, labels, in_order)  # refuses labels that have no order
    return codes


def as_host_array(value: Any, name: str) -> Any:
    """Read what is not the framework's own array, as the NumPy operators do."""
    array = as_real_array(value, name)
    check_size(array, name)
    return array


def _check_shape(array: Any, name: str, *shapes: tuple[int, ...]) -> None:
    if tuple(array.shape) not in shapes:
        listed = " or ".join(dict.fromkeys(map(str, shapes)))
        raise ValueError(f"{name} must have shape {listed}, got {tuple(array.shape)}")


class Operators:
    """The differentiable operators. A subclass supplies what a framework must."""

    #: The framework's functions that are named as NumPy's are.
    xp: Any
    #: The class of its arrays.
    array_type: Any

    def as_real(self, value: Any, name: str, like: Any = None) -> Any:
        """Return a floating array, with the dtype and device of `like` if given."""
        raise NotImplementedError

    def constant(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return as an array, or None, what a NumPy function makes of fixed values."""
        raise NotImplementedError

    def solve(self, kind: str, n_threads: int | None, index: Any, *at: Any) -> Any:
        """Call `_host.solve`, differentiably."""
        raise NotImplementedError

    def tv1d(
        self, y: Any, lam: Any, sample_weight: Any, l1: Any, axis: int, n_threads: Any
    ) -> Any:
        y, s, axis = self._lines(y, sample_weight, axis)
        lam, lams = self._lam_or_lams(lam, y, max(y.shape[-1] - 1, 0))
        x = self._solve("chain", n_threads, None, y, lam, lams, s, self._l1(l1, y))
        return self._move(x, -1, axis)

    def tv_graph(
        self,
        y: Any,
        graph: Any,
        lam: Any,
        edge_weight: Any,
        sample_weight: Any,
        l1: Any,
        axis: int,
        n_threads: Any,
    ) -> Any:
        given, y = y, self._data(y)
        axis = as_axis(axis, y.ndim)
        if not isinstance(graph, Graph) and edge_weight is not None:
            raise TypeError(
                "edge_weight follows the rows of graph.edges, which are sorted and "
                "hold each pair once, so graph must be a fusedprox.Graph"
            )
        if self._may_have_labels(given) or not isinstance(graph, Graph):
            stated, graph = graph, as_graph_of(graph, given, "y", axis, y.shape[axis])
            if edge_weight is not None and graph is not stated:
                raise ValueError(
                    "with edge_weight, y must be in the order of the nodes"
                )
        if self._may_have_labels(sample_weight):
            sample_weight = beside(sample_weight, "sample_weight", given, axis, graph)
        y, s, axis = self._lines(y, sample_weight, axis)
        edges = self.constant(_edges, graph, operator.index(y.shape[-1]))
        if edge_weight is None:
            edge_weight = self.constant(_edge_weights, graph)
        if edge_weight is not None:
            edge_weight = self.as_real(edge_weight, "edge_weight", y)
            _check_shape(edge_weight, "edge_weight", (edges.shape[0],))
        lam, l1 = self._scalar(lam, "lam", y), self._l1(l1, y)
        x = self._solve("graph", n_threads, edges, y, lam, edge_weight, s, l1)
        return self._move(x, -1, axis)

    def tv_grid(
        self,
        y: Any,
        lam: Any,
        axes: Any,
        mask: Any,
        sample_weight: Any,
        l1: Any,
        n_threads: Any,
    ) -> Any:
        xp, given, y = self.xp, y, self._data(y)
        fused = as_axes(axes, y.ndim)
        spanned = tuple(sorted(fused))
        last = tuple(range(y.ndim - len(spanned), y.ndim))
        shape = tuple([operator.index(y.shape[axis]) for axis in spanned])
        moved = xp.moveaxis(y, spanned, last)
        lines = moved.reshape((*moved.shape[: y.ndim - len(shape)], math.prod(shape)))

        def as_lines(value: Any, name: str, *other_shapes: Any) -> Any:
            if self._may_have_labels(value):
                value = in_grid_order(value, name, given, fused)
            cells = self.as_real(value, name, y)
            _check_shape(cells, name, shape, tuple(y.shape), *other_shapes)
            if cells.ndim == y.ndim:
                return xp.moveaxis(cells, spanned, last).reshape(lines.shape)
            return xp.broadcast_to(cells, shape).reshape(lines.shape[-1:])

        edges = self.constant(_grid_edges, shape or (1,))
        lam, weights = self._lam_or_lams(lam, y, len(fused))
        if weights is not None:
            lams, strides = weights, self.xp.diff(edges)[:, 0]
            weights = self.as_real(strides * 0, "lam", y)
            # An edge's axis shows in its stride. An axis of length 1 has no edges.
            for k, axis in enumerate(spanned):
                along = strides == (math.prod(shape[k + 1 :]) if shape[k] > 1 else 0)
                along = self.as_real(along, "lam", y) > 0
                weights = xp.where(along, lams[fused.index(axis)], weights)
        data, s = lines, None
        if mask is not None:
            inside = as_lines(mask, "mask") != 0
            joined = inside[..., edges[:, 0]] & inside[..., edges[:, 1]]
            weights = xp.where(
                joined, xp.ones_like(lam) if weights is None else weights, 0
            )
            data = xp.where(inside, lines, 0)
        if sample_weight is not None:
            s = as_lines(sample_weight, "sample_weight", ())
        x = self._solve(
            "graph", n_threads, edges, data, lam, weights, s, self._l1(l1, y)
        )
        if mask is not None:
            x = xp.where(inside, x, lines)
        return xp.moveaxis(x.reshape(moved.shape), last, spanned)

    def tv_complete(
        self, y: Any, lam: Any, sample_weight: Any, axis: int, n_threads: Any
    ) -> Any:
        xp = self.xp
        y, s, axis = self._lines(y, sample_weight, axis)
        if s is not None:
            # An entry with no data starts from the mean, which has a derivative too.
            missing, total = (s == 0) & ~xp.isfinite(y), s.sum(-1)[..., None]
            shares = s / xp.where(total > 0, total, 1)
            mean = (shares * xp.where(missing, 0, y)).sum(-1)[..., None]
            y = xp.where(missing, mean, y)
        lam = self._scalar(lam, "lam", y)
        x = self._solve("complete", n_threads, None, y, lam, None, s, None)
        return self._move(x, -1, axis)

    def sorted_l1(self, y: Any, weights: Any, axis: int, n_threads: Any) -> Any:
        y, _, axis = self._lines(y, None, axis)
        weights = self.as_real(weights, "weights", y)
        _check_shape(weights, "weights", (y.shape[-1],))
        x = self._solve("sorted_l1", n_threads, None, y, None, weights, None, None)
        return self._move(x, -1, axis)

    def group_l2(self, y: Any, groups: Any, lam: Any, axis: int, n_threads: Any) -> Any:
        given, (y, _, axis) = y, self._lines(y, None, axis)
        n, is_keyed = y.shape[-1], self._may_have_labels(lam)
        if self._may_have_labels(groups):
            groups = in_data_order(groups, "groups", given, axis)
        if is_keyed:
            labels, _, in_order = encode_groups(groups, n)
            lam = lam_by_code(lam, labels, in_order)
        lam, lams = self._lam_or_lams(lam, y, None)
        if not isinstance(groups, self.array_type):
            has_lams = lams is not None and not is_keyed
            groups = self.constant(_group_codes, groups, operator.index(n), has_lams)
        _check_shape(groups, "groups", (n,))
        x = self._solve("group", n_threads, groups, y, lam, lams, None, None)
        return self._move(x, -1, axis)

    def _may_have_labels(self, value: Any) -> bool:
        """Tell whether to look for labels, which a compiler could not trace."""
        plain = self.array_type, np.ndarray, np.generic, list, tuple, float, int
        return value is not None and not isinstance(value, plain)

    def _move(self, array: Any, source: int, destination: int) -> Any:
        if source % array.ndim == destination % array.ndim:
            return array
        # PyTorch's vmap has a rule for tuples only.
        return self.xp.moveaxis(array, (source,), (destination,))

    def _data(self, y: Any) -> Any:
        y = self.as_real(y, "y")
        if y.ndim == 0:
            raise ValueError("y must have at least one dimension, got a scalar")
        return y

    def _lines(self, y: Any, sample_weight: Any, axis: int) -> tuple[Any, Any, int]:
        """Return y and its weights with `axis` last, and `axis` from the front."""
        given, y = y, self._data(y)
        axis = as_axis(axis, y.ndim)
        s, line = sample_weight, (y.shape[axis],)
        if self._may_have_labels(s):
            s = in_data_order(s, "sample_weight", given, axis)
        if s is not None:
            s = self.as_real(s, "sample_weight", y)
            _check_shape(s, "sample_weight", (), line, tuple(y.shape))
            s = self._move(s, axis, -1) if s.ndim > 1 else self.xp.broadcast_to(s, line)
        return self._move(y, axis, -1), s, axis

    def _scalar(self, value: Any, name: str, y: Any) -> Any:
        value = self.as_real(value, name, y)
        if value.ndim:
            raise ValueError(f"{name} must be a scalar, got shape {tuple(value.shape)}")
        return value[None]

    def _l1(self, l1: Any, y: Any) -> Any:
        is_absent = isinstance(l1, float | int) and l1 == 0
        return None if is_absent else self._scalar(l1, "l1", y)

    def _lam_or_lams(self, lam: Any, y: Any, length: int | None) -> tuple[Any, Any]:
        """Return a scalar `lam` and None, or else 1 and a vector of lams."""
        lam = self.as_real(lam, "lam", y)
        if lam.ndim == 0:
            return lam[None], None
        _check_shape(lam, "lam", (), (lam.shape[0] if length is None else length,))
        return self._scalar(1.0, "lam", y), lam

    def _solve(self, kind: str, n_threads: Any, index: Any, *operands: Any) -> Any:
        check_thread_count(n_threads)
        ndim = operands[0].ndim
        padded = [
            a if a is None or a.ndim == ndim else a[(None,) * (ndim - a.ndim)]
            for a in operands
        ]
        return self.solve(kind, n_threads, index, *padded)
