"""What the public namespaces and classes share."""

import copyreg
import importlib
from typing import Any

import numpy as np


def publish_classes(namespace: dict[str, Any]) -> None:
    """Make pickles name each class that a module exports by that module.

    Private modules may then move. Setting ``__module__`` would do the same, but
    `inspect` could no longer find a class's source.
    """

    def new_instance(name: str) -> Any:
        return object.__new__(namespace[name])

    def reduce(instance: Any) -> tuple[Any, ...]:
        return new_instance, (type(instance).__name__,), instance.__getstate__()

    # Stored pickles call this function by its name, which therefore stays for good.
    new_instance.__module__ = namespace["__name__"]
    new_instance.__qualname__ = "_new_instance"
    namespace["_new_instance"] = new_instance
    for name in namespace["__all__"]:
        cls = namespace[name]
        if isinstance(cls, type) and not issubclass(cls, Warning):
            copyreg.pickle(cls, reduce)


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
