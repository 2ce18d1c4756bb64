# A C interface only: see pooling.pxd.
