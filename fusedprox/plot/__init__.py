"""Pictures of the results, with matplotlib."""

from fusedprox._runtime import _public

_public.require_extra("plot", __name__, "matplotlib")

from fusedprox.plot._clusterpath import clusterpath
from fusedprox.plot._dendrogram import dendrogram
from fusedprox.plot._network import degree_distribution, joint_networks, network
from fusedprox.plot._regression import regions, tuning
from fusedprox.plot._signals import segments, trend

__all__ = [
    "clusterpath",
    "degree_distribution",
    "dendrogram",
    "joint_networks",
    "network",
    "regions",
    "segments",
    "trend",
    "tuning",
]
