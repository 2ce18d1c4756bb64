"""
Tomography
==========

Reconstruct a phantom from 18 views.

Usage: ``python examples/tomography.py [picture]``
"""

# sphinx_gallery_thumbnail_path = "images/tomography.png"

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr, svds
from skimage.data import shepp_logan_phantom
from skimage.transform import resize

from fusedprox import prox_tv_grid, prox_tv_isotropic

SIZE = 96


def projections(n_angles: int) -> Any:
    """Return the matrix that shares each pixel between its two nearest detectors."""
    rows, columns = np.indices((SIZE, SIZE)).reshape(2, -1) - (SIZE - 1) / 2
    pixels, views = np.tile(np.arange(SIZE**2), 2), []
    for angle in np.linspace(0, np.pi, n_angles, endpoint=False):
        place, share = np.divmod(
            rows * np.cos(angle) + columns * np.sin(angle) + SIZE, 1
        )
        entries = np.r_[1 - share, share], (np.r_[place, place + 1].astype(int), pixels)
        views.append(sparse.csr_array(entries, shape=(2 * SIZE, SIZE**2)))
    return sparse.vstack(views, format="csr")


def reconstruct(A: Any, b: Any, lam: float, prox: Callable[..., Any]) -> Any:
    """Minimise ½ ‖A x − b‖² + lam TV(x), by FISTA."""
    step = svds(A, 1, return_singular_vectors=False)[0] ** -2
    x = ahead = np.zeros((SIZE, SIZE))
    for k in range(400):
        gradient = (A.T @ (A @ ahead.ravel() - b)).reshape(x.shape)
        last, x = x, prox(ahead - step * gradient, step * lam)
        ahead = x + k / (k + 3) * (x - last)
    return x


def main(picture: str | None) -> None:
    phantom = resize(shepp_logan_phantom(), (SIZE, SIZE))
    A = projections(18)
    b = A @ phantom.ravel() + 0.1 * np.random.default_rng(0).normal(size=A.shape[0])
    # Each call starts from the last one's dual, so a few iterations are enough.
    dual = np.zeros((2, SIZE, SIZE))
    isotropic = partial(prox_tv_isotropic, dual=dual, tol=0, max_iter=10)
    images = {
        "least squares": lsqr(A, b, iter_lim=20)[0].reshape(phantom.shape),
        "anisotropic": reconstruct(A, b, 0.1, prox_tv_grid),
        "isotropic": reconstruct(A, b, 0.1, isotropic),
    }

    figure, panels = plt.subplots(1, 3, figsize=(7.5, 2.8), layout="constrained")
    for panel, (name, image) in zip(panels, images.items(), strict=True):
        title = f"{name}: {-10 * np.log10(np.mean((image - phantom) ** 2)):.1f} dB"
        print(title)
        panel.imshow(image, cmap="gray", vmin=0, vmax=0.5)
        panel.set_title(title, fontsize=10)
        panel.set_axis_off()
    if picture is None:
        plt.show()
    else:
        figure.savefig(picture, dpi=80)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else None)
