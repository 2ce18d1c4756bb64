"""Imports and cimports run one way, as docs/architecture.md draws them."""

import re
from graphlib import TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "fusedprox"
SOURCES = [
    path for path in PACKAGE.rglob("*") if path.suffix in (".py", ".pyx", ".pxd")
]

#: From the innermost outward. The folders of one line may use one another.
LAYERS = [
    "_kernels.core",
    "_kernels.linalg",
    "_kernels.flow",
    "_kernels.prox",
    "_kernels.graph_tv",
    "_kernels.glm",
    "_kernels.paths _kernels.clustering _kernels.regression _kernels.covariance"
    " _kernels.signals",
    "_runtime cython_api",
    "_data",
    "_graph",
    "_operators",
    "_autodiff _signals _clustering _paths _regression _covariance",
    "estimators plot torch jax",
]
LAYER = {folder: k for k, line in enumerate(LAYERS) for folder in line.split()}


def module_of(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts)


def folder_of(module):
    return ".".join(module.split(".")[: 1 + module.startswith("_kernels.")])


def dependencies():
    """Return the modules that each imports. A .pxd and its .pyx are one module."""
    uses = {module_of(path): set() for path in SOURCES}
    statement = (
        r"^\s*(?:from fusedprox\.(\S+) c?import (\([^)]*|.*)|c?import fusedprox\.(\S+))"
    )
    for path in SOURCES:
        for source, names, whole in re.findall(
            statement, path.read_text("utf-8"), re.M
        ):
            named = {
                source or whole,
                *(f"{source}.{x}" for x in re.findall(r"\w+", names)),
            }
            uses[module_of(path)] |= named & uses.keys()
    return {k: v for k, v in uses.items() if k not in ("__init__", "_kernels.__init__")}


def test_no_module_uses_an_outer_layer():
    uses = dependencies()
    assert "_kernels.core.interrupt" in uses["_runtime._threads"]
    outward = [
        (module, used)
        for module in uses
        for used in uses[module]
        if LAYER[folder_of(used)] > LAYER[folder_of(module)]
    ]
    assert outward == []


def test_there_is_no_cycle_of_modules_or_of_folders():
    uses, folders = dependencies(), {}
    for module, used in uses.items():
        others = set(map(folder_of, used)) - {folder_of(module)}
        folders.setdefault(folder_of(module), set()).update(others)
    for graph in uses, folders:
        assert set(TopologicalSorter(graph).static_order()) == graph.keys()


def test_no_kernel_is_included_as_text():
    assert list(PACKAGE.rglob("*.pxi")) == []
