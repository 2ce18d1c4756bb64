"""The examples that need a framework run, and the signatures follow NumPy's forms."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

import fusedprox
import fusedprox.jax
import fusedprox.torch

every_module = pytest.mark.parametrize("module", [fusedprox.torch, fusedprox.jax])


@every_module
def test_docstrings(module):
    results = doctest.testmod(module)
    assert results.attempted >= len(module.__all__)
    assert not results.failed


@every_module
def test_signatures(module):
    def parameters(namespace, name, *left_out):
        found = inspect.signature(getattr(namespace, name)).parameters.values()
        return [(p.name, p.kind, p.default) for p in found if p.name not in left_out]

    for name in module.__all__:
        expected = parameters(fusedprox, name, "out", "solver")
        assert parameters(module, name, "edge_weight") == expected


def test_the_manual():
    page = Path(__file__).parents[2] / "docs" / "derivatives.md"
    blocks = re.findall(r"^```py\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    assert blocks
    for block in blocks:
        exec(block, {"__name__": "manual"})
