"""
Denoising a series
==================

Denoise the Nile's annual flow with `prox_tv1d`, at a light and a heavy penalty.

The data is the flow at Aswan, 1871-1970, in 10⁸ m³, as in R's `datasets::Nile`, which
credits Durbin and Koopman (2001), Balke (1993) and Cobb (1978).

Usage: ``python examples/nile.py [picture.png]``
"""

# sphinx_gallery_thumbnail_path = "images/nile.png"

import sys

import matplotlib.pyplot as plt
import numpy as np

from fusedprox import prox_tv1d

YEARS = np.arange(1871, 1971)
# fmt: off
FLOW = np.array([
    1120, 1160, 963, 1210, 1160, 1160, 813, 1230, 1370, 1140, 995, 935, 1110, 994, 1020,
    960, 1180, 799, 958, 1140, 1100, 1210, 1150, 1250, 1260, 1220, 1030, 1100, 774, 840,
    874, 694, 940, 833, 701, 916, 692, 1020, 1050, 969, 831, 726, 456, 824, 702, 1120,
    1100, 832, 764, 821, 768, 845, 864, 862, 698, 845, 744, 796, 1040, 759, 781, 865,
    845, 944, 984, 897, 822, 1010, 771, 676, 649, 846, 812, 742, 801, 1040, 860, 874,
    848, 890, 744, 749, 838, 1050, 918, 986, 797, 923, 975, 815, 1020, 906, 901, 1170,
    912, 746, 919, 718, 714, 740,
])
# fmt: on


def main(picture: str | None) -> None:
    level = prox_tv1d(FLOW, 1000)
    # Fused values are equal bit for bit, so no tolerance is needed.
    (last,) = np.flatnonzero(np.diff(level))
    print(
        f"After {YEARS[last]} the level falls from {level[0]:.0f} to {level[-1]:.0f}."
    )

    figure, axes = plt.subplots(figsize=(7.5, 3.4), layout="constrained")
    axes.plot(YEARS, FLOW, ".", color="0.45", label="annual flow")
    axes.step(YEARS, prox_tv1d(FLOW, 200), where="mid", linewidth=1, label="lam = 200")
    axes.step(YEARS, level, where="mid", linewidth=2.5, label="lam = 1000")
    axes.set(xlabel="year", ylabel="flow at Aswan (10⁸ m³)")
    axes.set_title(f"The Nile's flow falls after {YEARS[last]}")
    axes.legend(frameon=False, ncols=3, loc="upper right")
    axes.spines[["top", "right"]].set_visible(False)
    if picture:
        figure.savefig(picture, dpi=110)
    else:
        plt.show()


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else None)
