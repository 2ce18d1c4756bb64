# A C interface only: see exact_part.pxd.
