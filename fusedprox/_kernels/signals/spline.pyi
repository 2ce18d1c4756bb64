# The maximum flow has a C interface only: see maxflow.pxd.
