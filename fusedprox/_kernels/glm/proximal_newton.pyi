from typing import Any, final

import numpy as np
from numpy.typing import NDArray

from fusedprox._kernels.glm.design import Design
from fusedprox._kernels.glm.loss import Loss
from fusedprox._kernels.glm.penalty import Penalty

@final
class ProximalNewton:
    predictor: Any
    slopes: Any
    def __init__(
        self,
        design: Design,
        penalty: Penalty,
        loss: Loss,
        y: NDArray[np.float64],
        roots: NDArray[np.float64],
        eta: NDArray[np.float64],
    ) -> None: ...
    def solve(
        self, beta: NDArray[np.float64], tol: float, max_iter: int
    ) -> tuple[float, int]: ...
    def correlation(self) -> NDArray[np.float64]: ...
