# A C interface only: see breakup.pxd.
