from functools import partial

import numpy as np

from fusedprox import prox_tv_isotropic

from support.entry_points import EntryPoint, whole_numbers


def long_isotropic():
    image = np.random.default_rng(0).normal(size=(2000, 2000))
    return partial(prox_tv_isotropic, image, 5.0, tol=0)


ENTRY_POINTS = [
    EntryPoint(
        "prox_tv_isotropic",
        prox_tv_isotropic,
        lambda n: {"y": whole_numbers(n, 3), "lam": 4.0},
        traits={"n_threads", "float32", "tiny", "prox", "scale", "shift"},
        long_call=long_isotropic,
    ),
]
