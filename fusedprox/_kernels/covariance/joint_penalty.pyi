import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusedprox._kernels.core.interrupt import Interrupt

MAX_SUBSET_CLASSES: int

@disjoint_base
class PairOperator:
    def __init__(self, metric: NDArray[np.float64]) -> None: ...
    def apply(
        self, z: NDArray[np.float64], interrupt: Interrupt
    ) -> NDArray[np.float64]: ...

@disjoint_base
class TieProjection(PairOperator):
    def __init__(
        self, metric: NDArray[np.float64], pattern: NDArray[np.float64]
    ) -> None: ...

@disjoint_base
class Fusion(PairOperator):
    def __init__(
        self,
        metric: NDArray[np.float64],
        lam: float,
        lam_fuse: float,
        edges: NDArray[np.int32],
        weights: NDArray[np.float64],
    ) -> None: ...

@disjoint_base
class SubsetFusion(Fusion): ...

@disjoint_base
class PairwiseFusion(Fusion): ...

@disjoint_base
class ChainFusion(PairwiseFusion): ...

@disjoint_base
class CompleteFusion(PairwiseFusion): ...

@disjoint_base
class GraphFusion(PairwiseFusion): ...
