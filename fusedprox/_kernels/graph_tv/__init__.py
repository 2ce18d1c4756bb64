"""Total variation on a graph."""
