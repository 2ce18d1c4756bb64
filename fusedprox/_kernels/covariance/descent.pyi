import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusedprox._kernels.covariance.precision import Solver

@disjoint_base
class ColumnDescent(Solver):
    def __init__(
        self,
        S: NDArray[np.float64],
        covariance: NDArray[np.float64],
        precision: NDArray[np.float64],
        tol: float,
    ) -> None: ...
    @property
    def gap(self) -> float: ...
    @property
    def n_iter(self) -> int: ...
    @property
    def solved(self) -> bool: ...
    def invert(self) -> None: ...

@disjoint_base
class LassoDescent(ColumnDescent):
    def __init__(
        self,
        S: NDArray[np.float64],
        covariance: NDArray[np.float64],
        precision: NDArray[np.float64],
        tol: float,
        lam: float,
    ) -> None: ...
    def start_from_thresholds(self) -> bool: ...

@disjoint_base
class RefitDescent(ColumnDescent):
    def __init__(
        self,
        S: NDArray[np.float64],
        covariance: NDArray[np.float64],
        precision: NDArray[np.float64],
        tol: float,
        pattern: NDArray[np.float64],
    ) -> None: ...
