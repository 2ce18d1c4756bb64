import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusedprox._kernels.graph_tv.engine import GraphEngine

@disjoint_base
class FusedLassoSolver:
    def __init__(
        self,
        values: NDArray[np.float64],
        starts: NDArray[np.intp] | None,
        rows: NDArray[np.intp] | None,
        basis: NDArray[np.float64],
        y: NDArray[np.float64],
        p: int,
        edges: NDArray[np.int32],
        weights: NDArray[np.float64],
        anchors: NDArray[np.int32],
        engine: GraphEngine | None,
        l1: float,
    ) -> None: ...
    def solve(
        self, alpha: float, beta: NDArray[np.float64], tol: float, max_iter: int
    ) -> tuple[float, int]: ...
    def correlation(self) -> NDArray[np.float64]: ...
