"""Finding the grid: by the geometry first, and then by the error."""
