# A C interface only: see graph_plateaus.pxd.
