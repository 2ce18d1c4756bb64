# The passes have a C interface only: see row_passes.pxd.
