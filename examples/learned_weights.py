"""
Learning edge weights
=====================

Learn a denoiser's edge weights.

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

from fusedprox import Graph
from fusedprox.torch import prox_tv_graph, prox_tv_grid

NOISE = 0.1
PATCH = 48


def photograph(name: str) -> Tensor:
    image = getattr(data, name)()
    grey = color.rgb2gray(image) if image.ndim == 3 else image / 255
    return torch.tensor(grey, dtype=torch.float32)


def psnr(image: Tensor, clean: Tensor) -> float:
    return -10 * float((image - clean).square().mean().log10())


class Denoiser(nn.Module):
    """Total variation, with a weight for each pixel's edges to the right and below."""

    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(
            nn.Conv2d(1, 12, 5, padding=2, padding_mode="replicate"),
            nn.ReLU(),
            nn.Conv2d(12, 12, 3, padding=2, dilation=2, padding_mode="replicate"),
            nn.ReLU(),
            nn.Conv2d(12, 2, 3, padding=1, padding_mode="replicate"),
        )

    def weights(self, noisy: Tensor) -> Tensor:
        return self.network(4 * (noisy[None] - 0.5)).exp()

    def forward(self, noisy: Tensor) -> Tensor:
        graph = Graph.grid(noisy.shape)
        tails, heads = torch.tensor(graph.edges).T
        is_vertical = (heads - tails > 1).int()
        w = self.weights(noisy).flatten(1)[is_vertical, tails]
        return prox_tv_graph(noisy.flatten(), graph, 0.05, edge_weight=w).view_as(noisy)


def train(denoiser: Denoiser, images: list[Tensor], n_steps: int = 300) -> None:
    rng = np.random.default_rng(0)
    optimizer = torch.optim.Adam(denoiser.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, n_steps)
    for _ in range(n_steps):
        optimizer.zero_grad()
        for image in images:
            top, left = rng.integers(np.subtract(image.shape, PATCH))
            clean = image[top : top + PATCH, left : left + PATCH]
            noisy = clean + NOISE * torch.randn_like(clean)
            (denoiser(noisy) - clean).square().mean().backward()
        optimizer.step()
        schedule.step()


@torch.no_grad()
def compare(denoiser: Callable[[Tensor], Tensor], name: str) -> dict[str, Tensor]:
    """The single lam has an advantage: it is chosen on the test image itself."""
    clean = photograph(name)[50:306, 120:376]
    noisy = clean + NOISE * torch.randn_like(clean)
    fits = [prox_tv_grid(noisy, lam) for lam in np.arange(0.04, 0.125, 0.005)]
    best = max(fits, key=lambda fit: psnr(fit, clean))
    images = {"noisy": noisy, "best lam": best, "learned": denoiser(noisy)}
    titled = {f"{key}: {psnr(x, clean):.2f} dB": x for key, x in images.items()}
    print(name, *titled, sep="; ")
    return titled


def main(picture: str | None) -> None:
    torch.manual_seed(0)
    denoiser = Denoiser()
    train(denoiser, [photograph(name) for name in ("astronaut", "coins", "rocket")])
    *_, images = (compare(denoiser, name) for name in ("chelsea", "coffee", "camera"))
    weights = denoiser.weights(next(iter(images.values()))).detach().mean(0)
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
