"""
Simulating area regression
==========================

The simulation of Ohishi et al. (2021), section 3.1, for both solvers.

Prints how often `fused_regression` finds the true variables, the true joins, and both.
The covariates, the coefficients and the numbers of regions are the paper's. The graph
is a triangulated strip of two rows of m/2 areas, numbered column by column, and the
true regions are consecutive runs of areas, as equal in size as they can be.
"""

import argparse
import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusedprox import Graph, fused_regression

GROUPS = np.arange(13).repeat([1] * 8 + [2, 3, 4, 5, 6])
COEF_BY_GROUP = {
    1: np.array([1, 2, 3, 0, 0, 1, 1, 2, 1, 0, 2, 0, 3]),
    2: np.array([1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 2, 0, 0]),
}
REGIONS_IN_TEN_AREAS = {1: 3, 2: 6}
SOLVERS = ("exact", "cda")


class Setting(NamedTuple):
    case: int
    m: int
    rho: float
    rows_an_area: int


def draw_covariates(
    rng: np.random.Generator, n: int, rho: float
) -> NDArray[np.float64]:
    """Return 5 numbers, 3 indicators and 5 factors, from uniforms correlated rho."""
    omega = 1 / (1 + np.sqrt(1 / rho - 1))
    v = omega * rng.random((n, 1)) + (1 - omega) * rng.random((n, 13))
    levels = (v[:, 8:] * np.arange(3, 8)).astype(int)
    factors = [levels[:, [j]] == np.arange(j + 2) for j in range(5)]
    return np.column_stack((v[:, :5], v[:, 5:8] > 0.6, *factors))


def simulate(setting: Setting, runs: int) -> NDArray[np.float64]:
    """Return, for each solver, the percentages of right variables, joins and both."""
    case, m, rho, rows_an_area = setting
    graph = Graph([(i, j) for i in range(m) for j in (i + 1, i + 2) if j < m])
    regions = np.arange(m) * (REGIONS_IN_TEN_AREAS[case] * m // 10) // m
    areas = np.arange(m).repeat(rows_an_area)
    coef = COEF_BY_GROUP[case]
    rng = np.random.default_rng([case, m, round(10 * rho), rows_an_area])
    outcomes = []
    for _ in range(runs):
        X = draw_covariates(rng, len(areas), rho)
        y = X @ coef[GROUPS] + (regions + 1)[areas] + rng.normal(size=len(areas))
        for solver in SOLVERS:
            fit = fused_regression(X, y, areas, graph, groups=GROUPS, solver=solver)
            variables = np.array_equal(fit.selected, np.flatnonzero(coef))
            joins = np.array_equal(fit.area_labels, regions)
            outcomes.append((variables, joins, variables and joins))
    return 100 * np.reshape(outcomes, (runs, len(SOLVERS), 3)).mean(axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", help="where to save a picture")
    parser.add_argument("--runs", type=int, default=1, help="data sets a setting")
    parser.add_argument("--rows", type=int, nargs="+", default=[100, 200, 500, 1000])
    arguments = parser.parse_args()

    print("| Case | m | ρ | Rows an area |", " | ".join(SOLVERS), "|")
    print("|--:|--:|--:|--:|---|---|")
    results = []
    for values in itertools.product((1, 2), (10, 20), (0.5, 0.8), arguments.rows):
        results.append(simulate(Setting(*values), arguments.runs))
        cells = [" / ".join(f"{x:.1f}" for x in found) for found in results[-1]]
        print("|", " | ".join([*map(str, values), *cells]), "|", flush=True)

    if arguments.picture:
        import matplotlib.pyplot as plt

        means = np.reshape(results, (8, -1, 2, 3)).mean(axis=0)
        ax = plt.figure(figsize=(5, 3.4), layout="constrained").subplots()
        for k, name in enumerate(("variables", "joins", "both")):
            ax.plot(arguments.rows, means[:, 0, k], "o-", label=name)
        ax.set(xlabel="rows an area", ylabel="found exactly (%)")
        ax.legend(frameon=False)
        plt.savefig(arguments.picture)


if __name__ == "__main__":
    main()
