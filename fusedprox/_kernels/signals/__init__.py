"""Kernels for series and maps: segmentation, trend filtering and robust losses."""
