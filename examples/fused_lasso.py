"""
Fused lasso regression
======================

Recover 500 coefficients from 100 rows.

Usage: ``python examples/fused_lasso.py [picture]``
"""

# sphinx_gallery_thumbnail_path = "images/fused-lasso.png"

import sys

import matplotlib.pyplot as plt
import numpy as np
from sklearn.linear_model import RidgeCV

from fusedprox.estimators import FusedLassoCV


def main(picture: str | None) -> None:
    rng = np.random.default_rng(0)
    truth = np.repeat([0, 1, 0, -1.5, 0, 0.5, 0], [60, 50, 110, 30, 80, 90, 80])
    X = rng.normal(size=(100, len(truth)))
    y = X @ truth + rng.normal(0, 2, len(X))
    fused = FusedLassoCV(30, l1=0.02).fit(X, y)
    ridge = RidgeCV(np.logspace(0, 4, 9)).fit(X, y)
    for name, model in (("fused lasso", fused), ("ridge", ridge)):
        error = np.linalg.norm(model.coef_ - truth) / np.linalg.norm(truth)
        print(f"{name}: relative error of the coefficients {error:.2f}")

    figure, (left, right) = plt.subplots(
        1, 2, figsize=(9, 3.2), width_ratios=[2, 1], layout="constrained"
    )
    left.plot(truth, color="0.8", linewidth=5, label="truth")
    left.plot(ridge.coef_, ".", color="C1", markersize=2, label="ridge")
    left.plot(fused.coef_, color="C0", label="fused lasso")
    left.set(xlabel="feature", ylabel="coefficient")
    left.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    right.loglog(fused.alphas_, fused.mse_path_.mean(axis=1))
    right.axvline(fused.alpha_, color="0.5", linestyle=":")
    right.set(xlabel="alpha", ylabel="cross-validated squared error")
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
    if picture:
        figure.savefig(picture, dpi=100)
    else:
        plt.show()


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else None)
