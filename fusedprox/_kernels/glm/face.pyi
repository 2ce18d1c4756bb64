# A C interface only: see face.pxd.
