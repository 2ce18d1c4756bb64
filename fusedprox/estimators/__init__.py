"""The models as scikit-learn estimators."""

from fusedprox._runtime import _public

_public.require_extra("sklearn", __name__, "sklearn", "narwhals")

from fusedprox.estimators._area import FusedAreaRegressor
from fusedprox.estimators._classifiers import FusedLassoClassifier, SlopeClassifier
from fusedprox.estimators._clustering import ConvexClustering
from fusedprox.estimators._fused_lasso import FusedLasso, FusedLassoCV
from fusedprox.estimators._fused_lasso_path import FusedLassoPath, fused_lasso_path
from fusedprox.estimators._hierarchical import HierarchicalConvexClustering
from fusedprox.estimators._joint_precision import JointGraphicalLasso
from fusedprox.estimators._precision import ScaleFreeGraphicalLasso
from fusedprox.estimators._slope import Slope, SlopeCV

__all__ = [
    "ConvexClustering",
    "FusedAreaRegressor",
    "FusedLasso",
    "FusedLassoCV",
    "FusedLassoClassifier",
    "FusedLassoPath",
    "HierarchicalConvexClustering",
    "JointGraphicalLasso",
    "ScaleFreeGraphicalLasso",
    "Slope",
    "SlopeCV",
    "SlopeClassifier",
    "fused_lasso_path",
]

_public.publish_classes(globals())
