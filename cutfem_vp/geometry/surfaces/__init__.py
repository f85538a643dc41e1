"""Triangulated surfaces: reading and repairing them, their signed distance and their gmsh solid."""
