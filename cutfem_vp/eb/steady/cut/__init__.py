"""Quadrature in the fluid, and the wall weight at its points."""
