"""The frameworks' operators take the tests of input that their NumPy forms take."""

import dataclasses
import inspect
import itertools

import jax
import numpy as np
import pytest
from entry_points import test_input, test_labelled_input

import fusedprox.jax
import fusedprox.torch

#: JAX compiles each new shape, and all but its conversions are shared, so it takes one.
IN_JAX = ["prox_tv1d-weighted"]
ENTRY_POINTS = [
    *IN_JAX,
    "prox_tv1d-l1",
    "prox_tv_graph-ring_with_chords",
    "prox_tv_grid",
    "prox_tv_complete",
    "prox_sorted_l1",
    "prox_group_l2",
]


def cases_of(test):
    """Yield the test's parameters for each entry point that the frameworks have."""
    choices = []
    for mark in getattr(test, "pytestmark", []):
        if mark.name == "parametrize":
            names, rows = mark.args
            names = [names] if isinstance(names, str) else names
            rows = [(row,) if len(names) == 1 else row for row in rows]
            rows = [getattr(row, "values", row) for row in rows]
            choices.append([dict(zip(names, row, strict=True)) for row in rows])
    for parts in itertools.product(*choices):
        case = {name: value for part in parts for name, value in part.items()}
        if "entry" in case and case["entry"].name in ENTRY_POINTS:
            yield case


TESTS = [
    test
    for module in (test_input, test_labelled_input)
    for name, test in vars(module).items()
    if name.startswith("test_") and any(cases_of(test))
    # The frameworks' operators have no `out`, and no choice of solver.
    if not {"out", "choice"} & set(name.split("_"))
]


def in_framework(entry, module):
    function = getattr(module, entry.call.__name__)
    return dataclasses.replace(
        entry,
        call=lambda **arguments: np.asarray(function(**arguments)),
        traits=set(entry.traits) - {"out"},
    )


def test_the_entry_points_exist():
    assert set(ENTRY_POINTS) <= {entry.name for entry in test_input.ENTRY_POINTS}
    assert test_input.test_bad_arrays in TESTS


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("test", TESTS, ids=lambda test: test.__name__)
def test_as_in_numpy(test, request):
    for case in cases_of(test):
        entry = case["entry"]
        for name in inspect.signature(test).parameters.keys() - case.keys():
            case[name] = request.getfixturevalue(name)
        test(**case | {"entry": in_framework(entry, fusedprox.torch)})
        if entry.name in IN_JAX:
            with jax.enable_x64(True):
                test(**case | {"entry": in_framework(entry, fusedprox.jax)})
