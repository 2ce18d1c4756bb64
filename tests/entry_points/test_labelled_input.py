"""Labelled data meets a named graph by name, at every entry point that takes one."""

import inspect

import igraph
import libpysal
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fusedprox import Graph

from support import collect
from support.public import PUBLIC

N = 12
ENTRY_POINTS = [
    e for e in collect("support.entry_points", "ENTRY_POINTS") if e.on_nodes
]
every_entry = pytest.mark.parametrize("entry", ENTRY_POINTS, ids=lambda e: e.name)

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:the best")

#: These take a graph of areas, which rows name: see tests/data/test_labels.py.
ON_AREAS = {"fused_regression", "FusedAreaRegressor", "regions"}
#: These take a graph of classes: see test_joint.py and test_joint_estimator.py.
ON_CLASSES = {"joint_precision", "JointGraphicalLasso"}


def test_every_callable_that_takes_a_graph_is_here():
    here = {e.name.partition("-")[0].partition(".")[0] for e in ENTRY_POINTS}
    takes_a_graph = {
        item.__name__
        for _, item in PUBLIC
        if not (inspect.isclass(item) and issubclass(item, Warning))
        and "graph" in inspect.signature(item).parameters
    }
    assert takes_a_graph - here == ON_AREAS | ON_CLASSES


NAMES = {
    "text": lambda n: [f"node {k}" for k in range(n)],
    "codes": lambda n: list(range(400, 400 + 10 * n, 10)),
    "dates": lambda n: pd.date_range("2020-01-01", periods=n).tolist(),
}


def as_pandas(array, axis, labels):
    return (pd.Series if array.ndim == 1 else pd.DataFrame)(array).set_axis(
        labels, axis=axis
    )


def as_xarray(array, axis, labels):
    return xr.DataArray(array).assign_coords({f"dim_{axis}": labels})


def as_other(convert):
    """A dict for a vector, and for labelled columns a frame without an index."""

    def label(array, axis, labels):
        labelled = as_pandas(array, axis, labels)
        if array.ndim == 1:
            return labelled.to_dict()
        return convert(labelled) if axis and isinstance(labels[0], str) else labelled

    return label


CONTAINERS = [as_pandas, as_xarray, as_other(pl.from_pandas), as_other(pa.table)]


def as_networkx(matrix, names):
    return nx.from_pandas_adjacency(pd.DataFrame(matrix, names, names))


GRAPHS = [
    lambda matrix, names: Graph.from_adjacency(matrix, nodes=names),
    lambda matrix, names: pd.DataFrame(matrix, names, names),
    as_networkx,
    lambda matrix, names: nx.to_dict_of_dicts(as_networkx(matrix, names)),
    lambda matrix, names: iter(nx.to_edgelist(as_networkx(matrix, names))),
    lambda matrix, names: nx.to_pandas_edgelist(as_networkx(matrix, names)),
    lambda matrix, names: igraph.Graph(
        np.argwhere(matrix).tolist(), vertex_attrs={"name": names}
    ),
    lambda matrix, names: libpysal.weights.full2W(matrix, ids=names),
]


def problem(entry):
    arguments = entry.arguments(N)
    name, axis = next(iter(entry.on_nodes.items()))
    graph = arguments.setdefault("graph", Graph.chain(arguments[name].shape[axis]))
    return arguments, graph.to_sparse().toarray()


@every_entry
@settings(max_examples=25)
@given(seed=st.integers(0, 2**32 - 1))
def test_no_order_of_data_or_nodes_changes_a_nodes_answer(entry, seed):
    rng = np.random.default_rng(seed)
    arguments, matrix = problem(entry)
    expected, n = entry.call(**arguments), len(matrix)
    kind, form = rng.choice(list(NAMES)), rng.integers(len(GRAPHS))
    # The integers of a bare list of edges are positions.
    names = NAMES["text" if kind == "codes" and form in (4, 5) else kind](n)

    order = rng.permutation(n)
    arguments["graph"] = GRAPHS[form](
        matrix[order][:, order], [names[k] for k in order]
    )
    # The first of them is the data, whose order the answer has.
    for name, axis in reversed(entry.on_nodes.items()):
        order = rng.permutation(n)
        label = CONTAINERS[rng.integers(len(CONTAINERS))]
        shuffled = arguments[name].take(order, axis)
        arguments[name] = label(shuffled, axis, [names[k] for k in order])
    if entry.node_axis is not None:
        expected = expected.take(order, entry.node_axis)
    assert_allclose(entry.call(**arguments), expected, atol=100 * entry.tolerance)


def relabelled(entry, nodes, labels):
    """Return the answers with these names and labels on the data, and with none."""
    arguments, matrix = problem(entry)
    expected, n = entry.call(**arguments), len(matrix)
    name, axis = next(iter(entry.on_nodes.items()))
    arguments[name] = as_pandas(arguments[name], axis, labels(n))
    arguments["graph"] = Graph.from_adjacency(matrix, nodes=nodes(n))
    return entry.call(**arguments), expected


@every_entry
@pytest.mark.parametrize(
    ("nodes", "labels"),
    [
        (NAMES["text"], NAMES["codes"]),
        (lambda n: range(1, n + 1), range),
        (lambda n: None, lambda n: range(n)[::-1]),
    ],
    ids=["nothing shared", "default index", "no names"],
)
def test_other_labels_go_by_position_in_silence(entry, nodes, labels):
    assert_allclose(*relabelled(entry, nodes, labels))


@every_entry
@pytest.mark.parametrize(
    ("nodes", "labels", "message"),
    [
        (lambda n: range(1, n + 1), lambda n: range(2, n + 2), "row numbers"),
        (range, lambda n: range(n)[::-1], "sort_index"),
    ],
)
def test_doubtful_integers_go_by_position_with_a_warning(entry, nodes, labels, message):
    with pytest.warns(UserWarning, match=message) as caught:
        assert_allclose(*relabelled(entry, nodes, labels))
    assert "tests" in caught[0].filename


@every_entry
def test_text_that_matches_in_part_is_refused(entry):
    with pytest.raises(ValueError, match=r"lacks: 'node 0'.*: 'typo'"):
        relabelled(entry, NAMES["text"], lambda n: ["typo", *NAMES["text"](n)[1:]])
