"""The curved, body-fitted mesh: its coordinates, its cell sizes, and gmsh."""
