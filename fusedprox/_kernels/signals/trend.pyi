from typing import Self

import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusedprox._kernels.core.interrupt import Interrupt

@disjoint_base
class TrendSolver:
    def __new__(
        cls,
        positions: NDArray[np.float64],
        y: NDArray[np.float64],
        weights: NDArray[np.float64],
        order: int,
    ) -> Self: ...
    @property
    def residuals(self) -> NDArray[np.float64]: ...
    def fit_polynomial(self, interrupt: Interrupt) -> float: ...
    def solve(
        self, penalty: float, tol: float, interrupt: Interrupt
    ) -> tuple[float, float, float]: ...
    def knot_rows(self) -> NDArray[np.intp]: ...
