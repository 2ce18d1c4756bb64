# A C interface only: see warm_diagonals.pxd.
