"""All that reads a user's containers: arrays, frames, labels and Dask collections."""
