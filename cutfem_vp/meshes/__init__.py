"""Meshes and their functions as plain arrays, for whatever takes them from DOLFINx or gmsh."""
