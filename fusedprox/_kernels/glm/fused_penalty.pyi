import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusedprox._kernels.glm.penalty import Penalty
from fusedprox._kernels.graph_tv.engine import GraphEngine

@disjoint_base
class FusedPenalty(Penalty):
    def __init__(
        self,
        p: int,
        edges: NDArray[np.int32],
        weights: NDArray[np.float64],
        anchors: NDArray[np.int32],
        engine: GraphEngine | None,
        l1: float,
    ) -> None: ...
