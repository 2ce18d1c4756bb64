# A C interface only: see warm_sweeps.pxd.
