"""What the public namespaces and classes share."""

import importlib
from typing import Any

import numpy as np


def publish_classes(namespace: dict[str, Any]) -> None:
    """Make a module the home of the classes that it exports, for pickles to name."""
    for name in namespace["__all__"]:
        if isinstance(namespace[name], type):
            namespace[name].__module__ = namespace["__name__"]


def aligned(value: Any) -> Any:
    """Return `value`, or a copy if it is an array that a kernel cannot read in place.

    Pickles with out-of-band buffers, as Dask sends them, put arrays at any address.
    """
    if isinstance(value, np.ndarray) and value.ctypes.data % 8:
        return value.copy("K")
    return value


def set_aligned_state(self: Any, state: dict[str, Any]) -> None:
    """Serve as `__setstate__` for a result that hands its arrays to kernels."""
    vars(self).update({name: aligned(value) for name, value in state.items()})


def require_extra(extra: str, user: str, *modules: str) -> None:
    """Import `modules`, or raise an ImportError that gives the line to install them."""
    for module in modules:
        try:
            importlib.import_module(module)
        except ImportError as error:
            raise ImportError(
                f"{user} needs {module}: pip install 'fusedprox[{extra}]'"
            ) from error
