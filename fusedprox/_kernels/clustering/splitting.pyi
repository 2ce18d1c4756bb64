from typing import Any

import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._kernels.linalg.laplacian import LaplacianFactor

@disjoint_base
class Splitting:
    def __init__(
        self,
        X: NDArray[np.float64],
        sample_weight: NDArray[np.float64],
        ends: NDArray[np.int32] | None,
        conductance: NDArray[np.float64] | None,
        unit_bounds: NDArray[np.float64],
        interrupt: Interrupt,
        observed: NDArray[np.bool_] | None = None,
    ) -> None: ...
    @property
    def centroids(self) -> NDArray[np.float64]: ...
    @property
    def gaps(self) -> tuple[float, float]: ...
    def solve(self, lam: float, tol: float, max_iter: int, n_iter: int = 0) -> int: ...
    def fuse_components(self) -> None: ...

@disjoint_base
class ADMM(Splitting):
    def __init__(self, factor: LaplacianFactor | None, *problem: Any) -> None: ...
    def sweep(self, lams: NDArray[np.float64]) -> None: ...
    def groups(self, share: float) -> NDArray[np.int32]: ...
    def read_state(
        self, edges: NDArray[np.intp]
    ) -> tuple[NDArray[np.float64], ...]: ...
    def write_state(
        self,
        edges: NDArray[np.intp],
        iterate: NDArray[np.float64],
        flow: NDArray[np.float64],
        split: NDArray[np.float64],
        rho: NDArray[np.float64],
    ) -> None: ...
