"""Distributed sparse matrices, from and to plain arrays."""

import numpy as np
from mpi4py.MPI import Intracomm
from petsc4py import PETSc
from scipy.sparse import coo_array

from cutfem_vp.arrays import Array


def sparse(
    comm: Intracomm, shape: tuple[int, int], rows: Array, columns: Array, values: Array | float
) -> PETSc.Mat:
    """A matrix from this rank's part of the shape, its local rows and their global columns."""
    rows, columns, values = (each.ravel() for each in np.broadcast_arrays(rows, columns, values))
    csr = coo_array((values, (rows, columns)), shape=(shape[0], comm.allreduce(shape[1]))).tocsr()
    arrays = csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data
    return PETSc.Mat().createAIJ([(size, None) for size in shape], csr=arrays, comm=comm)


def first_index(comm: Intracomm, count: int) -> int:
    """Where this rank's part begins, if each has `count` of something."""
    return comm.scan(count) - count


def apply(matrix: PETSc.Mat, values: Array, transposed: bool = False) -> Array:
    """A distributed matrix times this rank's part of a vector."""
    right, left = matrix.createVecs()
    source, target = (left, right) if transposed else (right, left)
    source.array[:] = values.ravel()
    (matrix.multTranspose if transposed else matrix.mult)(source, target)
    product = target.array.copy()
    source.destroy()
    target.destroy()
    return product
