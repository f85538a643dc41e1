"""Vector lanes, threads and the kernel cache: all that touches the internals of Numba."""
