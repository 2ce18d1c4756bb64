from typing_extensions import disjoint_base

class Stopped(Exception): ...

@disjoint_base
class Interrupt:
    def stop(self) -> None: ...
