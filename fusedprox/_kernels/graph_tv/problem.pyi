# A C interface only: see problem.pxd.
