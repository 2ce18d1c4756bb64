# A C interface only: see threads.pxd.
