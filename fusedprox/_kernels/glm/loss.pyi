import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

@disjoint_base
class Loss:
    def values(
        self,
        y: NDArray[np.float64],
        eta: NDArray[np.float64],
        slopes: NDArray[np.float64] | None = None,
    ) -> NDArray[np.float64]: ...
    def expand(
        self, y: NDArray[np.float64], eta: NDArray[np.float64]
    ) -> NDArray[np.float64]: ...

class PoissonLoss(Loss): ...
class GammaLoss(Loss): ...
class LogisticLoss(Loss): ...
