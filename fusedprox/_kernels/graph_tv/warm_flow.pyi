# A C interface only: see warm_flow.pxd.
