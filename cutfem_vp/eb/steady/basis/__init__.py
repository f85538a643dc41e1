"""Hierarchical B-splines, and the kernels that evaluate and integrate them."""
