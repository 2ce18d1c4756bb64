from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusedprox._kernels.core.interrupt import Interrupt

@disjoint_base
class GraphArrays:
    def __init__(self, n: int, m: int, p: int, has_flow: bool) -> None: ...

@disjoint_base
class Agglomeration:
    def __init__(
        self,
        X: NDArray[np.float64],
        sample_weight: NDArray[np.float64],
        ends: NDArray[np.int32],
        edge_weight: NDArray[np.float64],
        norm: int,
        share_columns: Callable[[Callable[..., None]], None],
    ) -> None: ...
    def advance(self, n_merges: int) -> None: ...
    def finish(self) -> NDArray[np.float64]: ...
    def solve_columns(self, start: int, stop: int, interrupt: Interrupt) -> None: ...

def cluster_totals(
    linkage: NDArray[np.float64], values: NDArray[np.float64]
) -> NDArray[np.float64]: ...
