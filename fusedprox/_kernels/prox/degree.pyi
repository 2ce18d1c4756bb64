from typing import final

import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

@disjoint_base
class RowOperator:
    def __init__(self, weights: NDArray[np.float64], is_weighted: bool) -> None: ...

@final
class DegreeOperator:
    @property
    def penalty(self) -> float: ...
    @property
    def gap(self) -> float: ...
    @property
    def n_sweeps(self) -> int: ...
    def __init__(
        self, weights: NDArray[np.float64], metric: NDArray[np.float64]
    ) -> None: ...
    def apply(
        self,
        z: NDArray[np.float64],
        step: float,
        x: NDArray[np.float64],
        tolerance: float,
        max_sweeps: int,
    ) -> None: ...
