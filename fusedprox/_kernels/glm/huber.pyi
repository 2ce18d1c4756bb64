from fusedprox._kernels.glm.loss import Loss

class HuberLoss(Loss):
    def __init__(self, delta: float) -> None: ...
