"""
Salt-and-pepper noise
=====================

Remove salt-and-pepper noise.

The photograph is scikit-image's camera.

Usage: ``python examples/salt_and_pepper.py [picture.png]``
"""

# sphinx_gallery_thumbnail_path = "images/salt_and_pepper.png"

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import median_filter
from skimage.data import camera

from fusedprox import tv_fit


def main(picture: str | None = None) -> None:
    clean = camera() / 255
    draws = np.random.default_rng(0).random(clean.shape)
    noisy = np.where(draws < 0.2, draws < 0.1, clean)
    images = {
        "20% salt and pepper": noisy,
        "squared loss": tv_fit(noisy, 0.3),
        "3×3 median": median_filter(noisy, 3),
        "absolute loss": tv_fit(noisy, 0.55, loss="absolute"),
    }

    figure, panels = plt.subplots(1, 4, figsize=(10, 2.9), layout="constrained")
    for panel, (name, image) in zip(panels, images.items(), strict=True):
        psnr = -10 * np.log10(np.mean((image - clean) ** 2))
        panel.imshow(image[60:280, 140:360], cmap="gray", vmin=0, vmax=1)
        panel.set_title(f"{name}: {psnr:.1f} dB", fontsize="medium")
        panel.set_axis_off()
    if picture is None:
        plt.show()
    else:
        figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
