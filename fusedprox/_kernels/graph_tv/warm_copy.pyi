# A C interface only: see warm_copy.pxd.
