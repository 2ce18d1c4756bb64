# The passes have a C interface only: see edge_passes.pxd.
