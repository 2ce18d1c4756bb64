# A C interface only: see warm_lines.pxd.
