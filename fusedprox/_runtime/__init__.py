"""Threads, Ctrl-C, memory limits, progress bars and warnings."""
