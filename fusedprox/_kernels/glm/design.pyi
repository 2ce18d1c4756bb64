from typing import Any, final

@final
class Design:
    def __init__(
        self, values: Any, starts: Any, rows: Any, basis: Any, n: int, p: int
    ) -> None: ...
