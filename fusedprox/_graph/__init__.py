"""The graph that says which values may fuse, its input forms and its constructors."""
