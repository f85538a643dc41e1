"""Fields, forces, derived quantities, files and plots: the same for every solver."""
