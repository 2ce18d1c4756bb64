# A C interface only: see forest.pxd.
