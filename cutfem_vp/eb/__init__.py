"""What the cut-cell solvers share: the grid, its decomposition, and compiled kernels."""
