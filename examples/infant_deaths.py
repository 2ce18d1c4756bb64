"""
Regression for counts by area
=============================

Sudden infant deaths in the counties of North Carolina: regions of like risk.

The data are Cressie's, as libpysal bundles them. The models are fitted to 1974–78 and
judged on 1979–84, and then the other way round.

Usage: ``python examples/infant_deaths.py``
"""

import libpysal
import numpy as np
import statsmodels.api as sm
from sklearn.metrics import mean_poisson_deviance

from fusedprox import fused_regression


def main() -> None:
    table = libpysal.io.open(libpysal.examples.get_path("sids2.dbf"))
    graph = libpysal.io.open(libpysal.examples.get_path("sids2.gal")).read()
    counties = [str(code) for code in table.by_col("FIPSNO")]

    def period(year: int) -> tuple[np.ndarray, ...]:
        """Return the share of births that are not white, the deaths and the births."""
        other, deaths, births = (
            np.array(table.by_col(f"{name}{year}")) for name in ("NWBIR", "SID", "BIR")
        )
        return (other / births)[:, None], deaths, births

    for train, test in (74, 79), (79, 74):
        (X, deaths, births), (new_X, new_deaths, new_births) = (
            period(train),
            period(test),
        )
        plain = sm.GLM(
            deaths, sm.add_constant(X), sm.families.Poisson(), exposure=births
        )
        rates = {"plain GLM": plain.fit().predict(sm.add_constant(new_X))}
        for criterion in ("bic", "aic"):
            fit = fused_regression(
                X, deaths, counties, graph, family="poisson", exposure=births,
                adaptive=False, criterion=criterion,
            )  # fmt: skip
            name = (
                f"{criterion}: {fit.n_regions} regions, dispersion {fit.dispersion:.2f}"
            )
            rates[name] = fit.predict(new_X, counties)
        print(f"Fitted to 19{train}, mean deviance on 19{test}")
        for name, rate in rates.items():
            print(
                f"  {mean_poisson_deviance(new_deaths, rate * new_births):.3f}  {name}"
            )


if __name__ == "__main__":
    main()
