import numpy as np

import fusedprox

from support.campaigns import draw_lam, draw_values
from support.isotropic import assert_certified


def draw_isotropic(rng):
    n_axes = rng.integers(1, 4)
    sides = rng.integers(1, [40, 12, 6][n_axes - 1], n_axes)
    shape = (*sides, rng.choice([1, 1, 3]))
    y = draw_values(rng, np.prod(shape)).reshape(shape)
    dual = rng.choice([0, 0.1, 10]) * rng.normal(size=(n_axes, *shape))
    return {"y": y, "lam": draw_lam(rng), "dual": dual}


def check_isotropic(y, lam, dual):
    x, gap = fusedprox.prox_tv_isotropic(
        y, lam, channel_axis=-1, dual=dual, return_gap=True
    )
    assert_certified(x, y, lam, dual, gap)


CAMPAIGNS = [(draw_isotropic, check_isotropic)]
