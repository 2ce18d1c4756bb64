"""
Sorted L1 penalties
===================

Shrink the same magnitudes with `prox_sorted_l1`, under three sequences of weights.

Usage: ``python examples/sorted_l1.py [picture.png]``
"""

# sphinx_gallery_thumbnail_path = "images/sorted-l1.png"

import sys

import matplotlib.pyplot as plt
import numpy as np

from fusedprox import bh_weights, oscar_weights, prox_sorted_l1


def main(picture: str | None) -> None:
    n = 30
    signal = np.repeat([12.0, 7.0, 0.0], [6, 8, 16])
    y = signal + np.random.default_rng(0).normal(0, 0.7, n)
    y = np.sort(abs(y))[::-1]
    ranks = np.arange(1, n + 1)
    sequences = {
        "equal weights": np.full(n, 2.0),
        "Benjamini–Hochberg": bh_weights(n, q=0.1),
        "OSCAR": oscar_weights(n, 0.22, l1=0.2),
    }

    figure, panels = plt.subplots(
        1, 3, figsize=(9, 3.1), sharey=True, layout="constrained"
    )
    for axes, (name, weights) in zip(panels, sequences.items(), strict=True):
        x = prox_sorted_l1(y, weights)
        n_levels = len(np.unique(x[x > 0]))
        print(f"{name}: {np.count_nonzero(x)} non-zeros on {n_levels} levels")
        axes.plot(ranks, y, ".", color="0.55", label="|y|")
        axes.plot(ranks, weights, "--", label="weights")
        axes.step(ranks, x, where="mid", linewidth=2, label="|x|")
        axes.set(title=name, xlabel="rank")
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].legend(frameon=False)
    if picture:
        figure.savefig(picture, dpi=100)
    else:
        plt.show()


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else None)
