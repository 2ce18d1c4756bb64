# A C interface only: see exact_stage.pxd.
