from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._kernels.prox.derivative import MAPS as MAPS

def apply_map(
    name: str,
    transposed: bool,
    index: NDArray[np.int32] | None,
    x: NDArray[np.floating[Any]],
    lam: NDArray[np.floating[Any]] | None,
    weights: NDArray[np.floating[Any]] | None,
    sample_weight: NDArray[np.floating[Any]] | None,
    v: NDArray[np.floating[Any]],
    out: NDArray[np.floating[Any]],
    start: int,
    stop: int,
    interrupt: Interrupt,
) -> None: ...
