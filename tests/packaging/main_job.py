"""Runs where only NumPy, SciPy and the installed package are present."""

import importlib
import pkgutil
import sys

import numpy as np

import fusedprox

heavy = {"scipy.linalg", "scipy.sparse", "scipy.spatial"} & set(sys.modules)
assert not heavy, f"import fusedprox loaded {heavy}"

path = fusedprox.clusterpath([0, 1, 2, 7], [0.1])
np.testing.assert_allclose(path.centroids.ravel(), [0.3, 1.1, 1.9, 6.7])
image = fusedprox.prox_tv_grid([[1, 4, 6], [1, 3, 6]], 2)
np.testing.assert_allclose(image, [[3, 3.5, 4]] * 2)
assert fusedprox.scale_free_precision([[4, 1.9], [1.9, 1]], 0.1).converged

rates = fusedprox.tv_fit([0, 12], 2, loss="poisson", exposure=[1, 2])
np.testing.assert_allclose(rates, [2, 5])
medians = fusedprox.tv_fit([1, 1, 9, 1, 1], 1, loss="absolute")
np.testing.assert_allclose(medians, 1)
segments = fusedprox.segment([1, 2, 1, 2, 9, 8, 9, 8])
np.testing.assert_allclose(segments.levels, [1.5, 8.5])
trend = fusedprox.trend_filter([0, 2, 4, 3, 2], 1e-6)
assert trend.knots.tolist() == [2], trend.knots
colours = fusedprox.prox_tv_isotropic([[0, 0], [6, 8]], 1, channel_axis=1, tol=1e-12)
np.testing.assert_allclose(colours, [[0.6, 0.8], [5.4, 7.2]], atol=1e-4)

points = [0, 1, 3, 20, 21, 23]
tree = fusedprox.cluster_tree(points, graph=fusedprox.Graph.knn(points, 2, phi="local"))
assert tree.labels(n_clusters=2).tolist() == [0, 0, 0, 1, 1, 1]
joint = fusedprox.joint_precision(
    [[[1, 0.5], [0.5, 1]], [[1, 0.3], [0.3, 1]]], 0.1, 0.2
)
np.testing.assert_allclose(joint.partial_correlations[:, 0, 1], 0.3, atol=1e-4)
counts = fusedprox.fused_regression(
    None,
    [1, 3, 7, 9],
    [0, 0, 1, 1],
    [(0, 1)],
    family="poisson",
    lam_fuse=2,
    adaptive=False,
)
np.testing.assert_allclose(counts.predict(None, [0, 1]), [3, 7], rtol=1e-4)

# Some kernels serve only the estimators or the frameworks, so nothing above loads them.
kernels = importlib.import_module("fusedprox._kernels")
for kernel in pkgutil.walk_packages(kernels.__path__, f"{kernels.__name__}."):
    importlib.import_module(kernel.name)

extras = {"estimators": "sklearn", "plot": "plot", "torch": "torch", "jax": "jax"}
for module, extra in extras.items():
    try:
        __import__(f"fusedprox.{module}")
    except ImportError as error:
        message = str(error)
    else:
        message = "no error"
    assert f"pip install 'fusedprox[{extra}]'" in message, message
