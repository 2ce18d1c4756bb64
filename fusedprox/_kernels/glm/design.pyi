# A C interface only: see design.pxd.
