from functools import cache

import numpy as np

import fusedprox
from fusedprox import plot

from support.entry_points import EntryPoint, whole_numbers


class Recorder:
    """Stands for axes, which are slow to make. Each plot's own tests really draw."""

    def __init__(self):
        self.calls, self.figure = {}, self

    def __getattr__(self, name):
        return lambda *arguments, **style: self.calls.update({name: arguments})


def drawn(draw, method="scatter"):
    return lambda **arguments: np.array(draw(**arguments, ax=Recorder()).calls[method])


def precision(n):
    links = np.triu(whole_numbers(n, n) % 5 == 0, 1)
    return links + links.T + 40.0 * np.eye(n)


@cache
def regression(n):
    graph = fusedprox.Graph.chain(n)
    return fusedprox.fused_regression(
        None, whole_numbers(n), range(n), graph, lam_fuse=1, adaptive=False
    )


ENTRY_POINTS = [
    EntryPoint(
        "plot.clusterpath",
        drawn(plot.clusterpath),
        lambda n: {
            "path": fusedprox.clusterpath(whole_numbers(n, 2), [0.5]),
            "X": whole_numbers(n, 2),
        },
        data=("X",),
        penalties=(),
        sized=("X",),
    ),
    EntryPoint(
        "plot.network",
        drawn(plot.network),
        lambda n: {"fit": precision(n), "positions": whole_numbers(n, 2)},
        data=("fit", "positions"),
        penalties=(),
        sized=("fit", "positions"),
    ),
    EntryPoint(
        "plot.joint_networks",
        lambda **arguments: np.array(
            plot.joint_networks(**arguments, axes=[Recorder()])[0].calls["scatter"]
        ),
        lambda n: {
            "fit": fusedprox.joint_precision([precision(n)], 0.5, 0),
            "positions": whole_numbers(n, 2),
        },
        data=("positions",),
        penalties=(),
        sized=("positions",),
    ),
    EntryPoint(
        "plot.degree_distribution",
        drawn(plot.degree_distribution, "plot"),
        lambda n: {"fit": precision(n)},
        data=("fit",),
        penalties=(),
        sized=("fit",),
    ),
    EntryPoint(
        "plot.regions",
        drawn(plot.regions),
        lambda n: {"fit": regression(n), "geometry": whole_numbers(n, 2)},
        data=("geometry",),
        penalties=(),
        sized=("geometry",),
        choices={"color": "effect"},
    ),
]
