"""Compiling kernels with Numba, keeping their machine code, and loading it quickly."""
