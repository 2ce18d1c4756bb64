# A C interface only: see updated_qr.pxd.
