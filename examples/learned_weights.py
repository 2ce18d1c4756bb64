"""
Learning edge weights
=====================

A small network looks at a noisy image and gives each edge of the pixel grid a weight.
It is trained through the exact solver, and tested on photographs that it has not seen.

Usage: ``python examples/learned_weights.py [picture.png]``
"""

# sphinx_gallery_thumbnail_path = "images/learned_weights.png"

import sys
from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np
import torch
from skimage import color, data
from torch import Tensor, nn
from torch.nn.functional import pad

from fusedprox import Graph
from fusedprox.torch import prox_tv_graph, prox_tv_grid

NOISE = 0.1
PATCH = 40
TRAINING = ["astronaut", "coins", "immunohistochemistry", "brick"]


def photograph(name: str) -> Tensor:
    image = getattr(data, name)()
    grey = color.rgb2gray(image) if image.ndim == 3 else image / 255
    return torch.tensor(grey, dtype=torch.float32)


def psnr(image: Tensor, clean: Tensor) -> float:
    return -10 * float((image - clean).square().mean().log10())


class Denoiser(nn.Module):
    """Total variation, with a learned weight for each edge between two pixels."""

    def __init__(self) -> None:
        super().__init__()
        self.filters = nn.Conv2d(3, 16, 5, padding=2, bias=False)
        self.head = nn.Sequential(
            nn.Conv2d(16, 12, 3, padding=2, dilation=2), nn.ReLU(), nn.Conv2d(12, 1, 1)
        )

    def weights(self, noisy: Tensor) -> list[Tensor]:
        """Return the weights of the edges down the columns, and along the rows."""
        # The network sees the steps of the images and of two pilot denoisings. One
        # network serves both directions, and the sign of a step does not matter to it.
        pilots = [prox_tv_grid(noisy, lam, axes=(1, 2)) for lam in (0.04, 0.08)]
        views = torch.stack([noisy, *pilots], dim=1) / NOISE
        down, across = (
            self.head(self.filters(view.diff(dim=2)).abs())[:, 0].exp()
            for view in (views, views.mT)
        )
        return [down, across.mT]

    def forward(self, noisy: Tensor) -> Tensor:
        """Denoise a batch of images of one shape, each with weights of its own."""
        graph = Graph.grid(noisy.shape[1:])
        down, across = self.weights(noisy)
        # The graph lists each pixel's edge to the right, and then its edge down.
        by_pixel = [pad(across, (0, 1), value=-1), pad(down, (0, 0, 0, 1), value=-1)]
        listed = torch.stack(by_pixel, dim=-1)
        weights = listed[listed >= 0].view(len(noisy), graph.n_edges)

        def denoise(y: Tensor, w: Tensor) -> Tensor:
            return prox_tv_graph(y, graph, 0.05, edge_weight=w)

        return torch.vmap(denoise)(noisy.flatten(1), weights).view_as(noisy)


def train(denoiser: Denoiser, images: list[Tensor], n_steps: int = 500) -> None:
    rng = np.random.default_rng(0)

    def patch(image: Tensor) -> Tensor:
        top, left = rng.integers(np.subtract(image.shape, PATCH))
        return image[top : top + PATCH, left : left + PATCH].rot90(rng.integers(4))

    optimizer = torch.optim.Adam(denoiser.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, n_steps)
    for _ in range(n_steps):
        clean = torch.stack([patch(image) for image in images for _ in range(2)])
        noisy = clean + NOISE * torch.randn_like(clean)
        optimizer.zero_grad()
        # Lowering the mean logarithm of the patches' errors raises their mean PSNR.
        (denoiser(noisy) - clean).square().mean((1, 2)).log().mean().backward()
        optimizer.step()
        schedule.step()


@torch.no_grad()
def compare(denoiser: Callable[[Tensor], Tensor], name: str) -> dict[str, Tensor]:
    """The single lam has an advantage: it is chosen on the test image itself."""
    clean = photograph(name)[50:306, 120:376]
    noisy = clean + NOISE * torch.randn_like(clean)
    fits = [prox_tv_grid(noisy, lam) for lam in np.arange(0.04, 0.125, 0.005)]
    best = max(fits, key=lambda fit: psnr(fit, clean))
    images = {"noisy": noisy, "best lam": best, "learned": denoiser(noisy[None])[0]}
    titled = {f"{key}: {psnr(x, clean):.2f} dB": x for key, x in images.items()}
    print(name, *titled, sep="; ")
    return titled


def main(picture: str | None) -> None:
    torch.manual_seed(0)
    denoiser = Denoiser()
    train(denoiser, [photograph(name) for name in TRAINING])
    *_, images = (compare(denoiser, name) for name in ("chelsea", "coffee", "camera"))
    down, across = denoiser.weights(next(iter(images.values()))[None])
    weights = (down[0, :, :-1] * across[0, :-1]).detach().sqrt()
    images["the weights"] = weights / weights.quantile(0.95)

    figure, panels = plt.subplots(1, 4, figsize=(10, 2.8), layout="constrained")
    for panel, (title, image) in zip(panels, images.items(), strict=True):
        panel.imshow(image, cmap="gray", vmin=0, vmax=1)
        panel.set_title(title, fontsize=10)
        panel.set_axis_off()
    if picture is None:
        plt.show()
    else:
        figure.savefig(picture, dpi=80)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else None)
