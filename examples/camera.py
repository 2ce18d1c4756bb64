"""
Denoising a photograph
======================

Denoise scikit-image's camera exactly.

Usage: ``python examples/camera.py [picture.png]``
"""

# sphinx_gallery_thumbnail_path = "images/camera.png"

import sys

import matplotlib.pyplot as plt
import numpy as np
from skimage.data import camera
from skimage.metrics import peak_signal_noise_ratio

from fusedprox import prox_tv_grid


def main(picture: str | None) -> None:
    clean = camera() / 255
    noisy = clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape)
    images = {"noise of sd 0.1": noisy}
    for lam in (0.07, 0.5):
        images[f"lam = {lam}"] = prox_tv_grid(noisy, lam)

    figure, panels = plt.subplots(1, 3, figsize=(7.5, 2.8), layout="constrained")
    for panel, (name, image) in zip(panels, images.items(), strict=True):
        quality = peak_signal_noise_ratio(clean, image, data_range=1)
        print(f"{name}: PSNR {quality:.1f} dB, {len(np.unique(image)):,} grey levels")
        panel.imshow(image[50:280, 130:360], cmap="gray", vmin=0, vmax=1)
        panel.set_title(f"{name}: {quality:.1f} dB", fontsize=10)
        panel.set_axis_off()
    if picture is None:
        plt.show()
    else:
        figure.savefig(picture, dpi=80)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else None)
