"""Exact, fast operators and models for penalties that fuse values."""

from pathlib import Path as _Path

from fusedprox._clustering._clusterpath import clusterpath
from fusedprox._clustering._result import ClusterPath
from fusedprox._clustering._tree import ClusterTree, cluster_tree
from fusedprox._covariance._joint import JointPrecisionResult, joint_precision
from fusedprox._covariance._path import (
    PrecisionPath,
    scale_free_lam_max,
    scale_free_path,
)
from fusedprox._covariance._precision import PrecisionResult, scale_free_precision
from fusedprox._graph._graph import Graph
from fusedprox._operators._complete import prox_tv_complete
from fusedprox._operators._degree import prox_degree
from fusedprox._operators._graph import prox_tv_graph
from fusedprox._operators._graph_solver import GraphSolution, GraphSolver
from fusedprox._operators._grid import prox_tv_grid
from fusedprox._operators._group_l2 import prox_group_l2
from fusedprox._operators._isotropic import prox_tv_isotropic
from fusedprox._operators._sorted_l1 import (
    prox_sorted_l1,
    sorted_l1_dual_norm,
    sorted_l1_norm,
)
from fusedprox._operators._tv1d import prox_tv1d
from fusedprox._operators._weight_sequences import (
    bh_weights,
    concave_weights,
    oscar_weights,
)
from fusedprox._paths._generalized import GeneralizedLassoPath, generalized_lasso_path
from fusedprox._paths._trend import trend_filtering_matrix
from fusedprox._paths._tv import TVPath, tv_path
from fusedprox._regression._area import fused_regression
from fusedprox._regression._result import FusedRegressionResult
from fusedprox._runtime._limits import register_with_threadpoolctl as _register_threads
from fusedprox._runtime._public import publish_classes as _publish_classes
from fusedprox._runtime._warnings import ConvergenceWarning
from fusedprox._signals._segment import segment
from fusedprox._signals._segment_result import SegmentResult
from fusedprox._signals._trend import TrendResult, trend_filter
from fusedprox._signals._tv_fit import tv_fit

__version__ = "0.2.0"

__all__ = [
    "ClusterPath",
    "ClusterTree",
    "ConvergenceWarning",
    "FusedRegressionResult",
    "GeneralizedLassoPath",
    "Graph",
    "GraphSolution",
    "GraphSolver",
    "JointPrecisionResult",
    "PrecisionPath",
    "PrecisionResult",
    "SegmentResult",
    "TVPath",
    "TrendResult",
    "bh_weights",
    "cluster_tree",
    "clusterpath",
    "concave_weights",
    "fused_regression",
    "generalized_lasso_path",
    "get_include",
    "joint_precision",
    "oscar_weights",
    "prox_degree",
    "prox_group_l2",
    "prox_sorted_l1",
    "prox_tv1d",
    "prox_tv_complete",
    "prox_tv_graph",
    "prox_tv_grid",
    "prox_tv_isotropic",
    "scale_free_lam_max",
    "scale_free_path",
    "scale_free_precision",
    "segment",
    "sorted_l1_dual_norm",
    "sorted_l1_norm",
    "trend_filter",
    "trend_filtering_matrix",
    "tv_fit",
    "tv_path",
]


def get_include() -> str:
    """Return the folder to give Cython's ``-I`` to cimport `fusedprox.cython_api`.

    Returns
    -------
    str
        The folder that holds ``fusedprox/cython_api.pxd``.

    Examples
    --------
    >>> import os, fusedprox
    >>> os.path.isfile(fusedprox.get_include() + "/fusedprox/cython_api.pxd")
    True
    """
    return str(_Path(__file__).resolve().parent.parent)


_publish_classes(globals())
_register_threads()
