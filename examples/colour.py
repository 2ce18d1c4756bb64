"""
Denoising in colour
===================

Denoise a colour photograph three ways.

Usage: ``python examples/colour.py [picture.png]``
"""

# sphinx_gallery_thumbnail_path = "images/colour.png"

import sys
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from skimage.data import astronaut

from fusedprox import prox_tv_grid, prox_tv_isotropic

# Brightness, red against blue, and green against both. The rows are orthonormal, so
# white noise stays white.
OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


def in_opponent_colours(y: Any, lam: float) -> Any:
    """Colour varies less than brightness does, so it takes twice the lam."""
    channels = np.moveaxis(y @ OPPONENT.T, -1, 0)
    fits = map(prox_tv_grid, channels, [lam, 2 * lam, 2 * lam])
    return np.stack(list(fits), axis=-1) @ OPPONENT


METHODS = {
    "each channel": (lambda y, lam: prox_tv_grid(y, lam, axes=(0, 1)), 0.06),
    "coupled": (lambda y, lam: prox_tv_isotropic(y, lam, channel_axis=-1), 0.12),
    "opponent colours": (in_opponent_colours, 0.05),
}


def main(picture: str | None) -> None:
    clean = astronaut()[:256, 100:356] / 255
    noisy = clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape)

    def psnr(image: Any) -> float:
        return -10 * np.log10(np.mean((image - clean) ** 2))

    images = {"noisy": noisy}
    for name, (denoise, lam) in METHODS.items():
        fits = [denoise(noisy, lam * factor) for factor in (0.7, 0.85, 1, 1.15, 1.3)]
        images[name] = max(fits, key=psnr)

    figure, panels = plt.subplots(1, 4, figsize=(10, 2.8), layout="constrained")
    for panel, (name, image) in zip(panels, images.items(), strict=True):
        title = f"{name}: {psnr(image):.2f} dB"
        print(title)
        panel.imshow(image.clip(0, 1))
        panel.set_title(title, fontsize=10)
        panel.set_axis_off()
    if picture is None:
        plt.show()
    else:
        figure.savefig(picture, dpi=80)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else None)
