"""Proximal operators that need no graph."""
