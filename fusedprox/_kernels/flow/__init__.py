"""The maximum flow."""
