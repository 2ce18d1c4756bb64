"""
Recovering a network's edges
============================

Measure how well each penalty recovers the edges of Barabási–Albert graphs.

Usage: ``python examples/edge_recovery.py [picture.png [number of graphs]]``
"""

# sphinx_gallery_thumbnail_path = "images/edge_recovery.png"

import sys
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray

import fusedprox

N_VARIABLES, N_SAMPLES = 60, 500
PENALTIES: dict[str, dict[str, Any]] = {
    "L1": {"h": "linear"},
    "sqrt, beta = 0.5": {"h": "sqrt", "beta": 0.5},
    "log, beta = 0.5": {"h": "log", "beta": 0.5},
    "sqrt, beta = 0": {"h": "sqrt", "beta": 0},
    "log, beta = 0": {"h": "log", "beta": 0},
}
FALSE_RATES = np.linspace(0, 0.2, 201)
REPORTED = 50  # the index of 5%


def draw_tree(rng: np.random.Generator, *, hubs: bool) -> NDArray[np.bool_]:
    """Attach each node to an earlier one, drawn by degree, or else to the last."""
    linked = np.zeros((N_VARIABLES, N_VARIABLES), bool)
    ends: list[int] = []
    for node in range(1, N_VARIABLES):
        other = int(rng.choice(ends)) if hubs and ends else node - 1
        linked[node, other] = linked[other, node] = True
        ends += [node, other]
    return linked


def draw_samples(rng: np.random.Generator, linked: NDArray[np.bool_]) -> NDArray[Any]:
    """Return Gaussian samples, one variable a row, whose network is `linked`."""
    precision = np.diag(0.5 + 0.2 * linked.sum(axis=1)) - 0.2 * linked
    noise = rng.normal(size=(N_VARIABLES, N_SAMPLES))
    return np.linalg.solve(np.linalg.cholesky(precision).T, noise)


def roc_curve(
    S: NDArray[Any], linked: NDArray[np.bool_], penalty: dict[str, Any]
) -> NDArray[Any]:
    """Return the true-positive rate at each of FALSE_RATES."""
    n_true = linked.sum() / 2
    n_false = N_VARIABLES * (N_VARIABLES - 1) / 2 - n_true
    lam = fusedprox.scale_free_lam_max(S, **penalty)
    false_rates, true_rates = [0.0], [0.0]
    while false_rates[-1] < FALSE_RATES[-1]:
        lam *= 0.96
        edges = fusedprox.scale_free_precision(S, lam, **penalty).edges
        is_true = linked[edges[:, 0], edges[:, 1]]
        false_rates.append(np.sum(~is_true) / n_false)
        true_rates.append(np.sum(is_true) / n_true)
    order = np.argsort(false_rates, kind="stable")
    return np.interp(
        FALSE_RATES, np.take(false_rates, order), np.take(true_rates, order)
    )


def measure(n_graphs: int, hubs: bool, summary: Any) -> NDArray[Any]:
    """Return the curves, by penalty and then by graph."""
    curves = []
    for seed in range(n_graphs):
        rng = np.random.default_rng(seed)
        linked = draw_tree(rng, hubs=hubs)
        S = summary(draw_samples(rng, linked))
        curves.append([roc_curve(S, linked, penalty) for penalty in PENALTIES.values()])
    return np.swapaxes(curves, 0, 1)


def main(picture: str = "edge_recovery.png", n_graphs: str = "30") -> None:
    settings = {
        "Barabási–Albert, correlations": (True, np.corrcoef),
        "Barabási–Albert, covariances": (True, np.cov),
        "Chain, correlations": (False, np.corrcoef),
    }
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.8), sharey=True, layout="tight")
    for ax, (title, setting) in zip(axes, settings.items(), strict=True):
        curves = measure(int(n_graphs), *setting)
        print(f"{title}: true positives at 5% false ones (gain on L1 ± standard error)")
        for name, by_graph in zip(PENALTIES, curves, strict=True):
            rates = by_graph[:, REPORTED]
            gains = rates - curves[0, :, REPORTED]
            error = gains.std() / np.sqrt(max(len(gains) - 1, 1))
            print(f"  {name:18}{rates.mean():.3f} ({gains.mean():+.3f} ± {error:.3f})")
            style = {"color": "black", "linestyle": "--"} if name == "L1" else {}
            ax.plot(FALSE_RATES, by_graph.mean(axis=0), label=name, **style)
        ax.set(title=title, xlabel="false-positive rate", xlim=(0, 0.2), ylim=(0, 1.01))
        ax.set_xticks(FALSE_RATES[::50])
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("true-positive rate")
    axes[-1].legend(loc="center right")
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
