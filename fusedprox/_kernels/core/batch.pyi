from typing import Any

import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusedprox._kernels.core.interrupt import Interrupt

@disjoint_base
class LineOperator:
    @property
    def nanoseconds_an_entry(self) -> float: ...

def apply_lines(
    operator: LineOperator,
    y: NDArray[Any],
    out: NDArray[Any],
    n: int,
    inner: int,
    start: int,
    stop: int,
    interrupt: Interrupt,
) -> None: ...
def short_length(y: object, axis: object, out: object, n_threads: object) -> int: ...
def apply_to_vector(
    operator: LineOperator, y: object, out: object
) -> NDArray[np.float64]: ...
