# The graph of clusters has a C interface only: see cluster_graph.pxd.
