# A C interface only: see warm_forest.pxd.
