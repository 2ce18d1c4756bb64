# A C interface only: see warm_start.pxd.
