"""
Regions of a map
================

Smooth North Carolina's county rates with `tv_fit`, and find regions with `segment`.

The data are libpysal's sids2: sudden infant deaths and live births in 1974-78, from
Cressie's Statistics for Spatial Data (1993). The deaths are counts, and the births are
their exposure.

Usage: ``python examples/county_rates.py [picture.png]``
"""

# sphinx_gallery_thumbnail_path = "images/county_rates.png"

import sys

import geopandas
import libpysal
import matplotlib.pyplot as plt

from fusedprox import plot, segment, tv_fit


def main(picture: str | None = None) -> None:
    counties = geopandas.read_file(libpysal.examples.get_path("sids2.shp"))
    counties = counties.set_index("NAME")
    neighbours = libpysal.graph.Graph.build_contiguity(counties, rook=False)
    deaths, births = counties["SID74"], counties["BIR74"] / 1000

    smoothed = tv_fit(deaths, 1.0, graph=neighbours, loss="poisson", exposure=births)
    fit = segment(deaths, graph=neighbours, loss="poisson", exposure=births)
    for nodes, size, level in fit.table.tolist():
        print(f"{level:.2f} deaths per 1,000 births in {size}, such as {nodes[0]}")

    figure, panels = plt.subplots(3, figsize=(7.5, 7), layout="constrained")
    colours = {"cmap": "YlOrRd", "vmin": 0, "vmax": 6}
    for panel, rates in zip(panels, [deaths / births, smoothed], strict=False):
        counties.assign(rate=rates).plot("rate", ax=panel, **colours)
    plot.regions(fit, counties, ax=panels[2], **colours)
    figure.axes[-1].remove()
    titles = ["Observed", "tv_fit at lam = 1", f"segment: {fit.n_segments} regions"]
    for panel, title in zip(panels, titles, strict=True):
        panel.set(title=title, aspect=1.2, anchor="C")
        panel.set_axis_off()
    label = "Sudden infant deaths per 1,000 births, 1974-78"
    figure.colorbar(panels[0].collections[0], ax=panels, label=label, extend="max")
    if picture is None:
        plt.show()
    else:
        figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
