from collections.abc import Callable
from typing import Any, Self, final

from fusedprox._kernels.clustering.splitting import Splitting
from fusedprox._kernels.core.interrupt import Interrupt

ROW_MULTIPLE: int

@final
class Helper:
    def __new__(cls) -> Self: ...

@final
class AMA(Splitting):
    def __init__(self, *problem: Any) -> None: ...
    @property
    def n_parts(self) -> int: ...
    def shared(
        self, work: Callable[[], object], n_threads: int
    ) -> Callable[[int, Interrupt], None]: ...
