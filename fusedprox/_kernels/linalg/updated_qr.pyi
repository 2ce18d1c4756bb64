from typing import Any, final

@final
class UpdatedQR:
    def __init__(self, b: Any, max_rank: int) -> None: ...
