"""The steady solver: weighted B-splines on a cut-cell grid, Newton's method and multigrid."""

from mpi4py import MPI  # noqa: F401  (PETSc finds the MPI library only once this has loaded it)

from cutfem_vp.eb.steady.solver import solve

__all__ = ["solve"]
