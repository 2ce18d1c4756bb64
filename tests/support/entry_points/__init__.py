"""Describes the public entry points to the tests in tests/entry_points.

Each module here has a list, ENTRY_POINTS.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class EntryPoint:
    #: The public name, as in docs/api.md, and after a dash any variant.
    name: str
    #: Takes the arguments by keyword, and returns the answer as one array.
    call: Callable
    #: Gives clean arguments for a size n. Arrays hold small whole numbers, as float64,
    #: so that every dtype can hold them. Use `whole_numbers` and `whole_weights`.
    arguments: Callable[[int], dict]
    #: The arrays of real data. The first is the response, which the answer follows.
    data: tuple = ("y",)
    #: Scalars or arrays that must be non-negative, and scale like the response.
    penalties: tuple = ("lam",)
    #: Arrays that must be non-negative.
    weights: tuple = ()
    #: Arguments whose first dimension must fit that of the others.
    sized: tuple = ()
    #: Integers that must not be negative. The first is the size of the answer.
    counts: tuple = ()
    #: For each argument that names an option, one of its valid values.
    choices: dict = field(default_factory=dict)
    #: The arguments that run over the nodes of `graph`, each with the axis that does.
    #: They are given labels, and matched to named graphs. `graph` defaults to a chain.
    on_nodes: dict = field(default_factory=dict)
    #: The axis of the answer that runs over the nodes, or None if none does.
    node_axis: int | None = -1
    #: Which of these hold:
    #: "out", "n_threads": it takes that argument;
    #: "float32": a float32 response gives a float32 answer;
    #: "tiny": n may be 0, 1 or 2;
    #: "prox": the answer is the response when the penalties are 0, and they may be inf;
    #: "scale": scaling the response and the penalties scales the answer;
    #: "shift": shifting the response shifts the answer, and a constant stays as it is;
    #: "outlier": how far off the response's first entry is does not matter to the rest;
    #: "gaps": NaN, or a missing entry, in the response is no error;
    #: "sklearn": scikit-learn reads the data, and words some of the errors;
    #: "product": the answer is X times a vector, which BLAS rounds by X's layout.
    traits: frozenset = frozenset()
    #: How far answers may differ, relative to the data's scale, where bits need not.
    tolerance: float = 1e-12
    #: Prepares a call that would take 3 s or more and allocates at least 20 MB, and
    #: returns it as a function of no arguments.
    long_call: Callable[[], Callable] | None = None
    #: Other public names that `call` puts to the same tests.
    also: tuple = ()


def whole_numbers(*shape, seed=0):
    return np.random.default_rng(seed).integers(0, 40, shape).astype(float)


def whole_weights(*shape, seed=1):
    return np.random.default_rng(seed).integers(1, 4, shape).astype(float)
