"""Threaded products with a sparse matrix, for the stored rows near walls."""

import numpy as np
from scipy import sparse

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.threads import share_of, spread, threads_for


class SparseRows:
    """It acts on vectors of doubles."""

    def __init__(self, matrix: sparse.sparray) -> None:
        rows = sparse.csr_array(matrix, dtype=float)
        self.shape = rows.shape
        self._rows = rows.indptr.astype(np.uintp), rows.indices.astype(np.uint32), rows.data

    def __matmul__(self, vector: Array) -> Array:
        out = np.empty(self.shape[0])
        _multiply(threads_for(self._rows[2].size), self._rows, vector, out)
        return out

    def transpose_times(self, vector: Array) -> Array:
        """Each thread sums into a vector of its own, so the rows should be short ones."""
        threads = threads_for(self._rows[2].size)
        sums = np.zeros((threads, self.shape[1]))
        _multiply_transposed(threads, self._rows, vector, sums)
        return sums.sum(axis=0)


@spread
def _multiply(piece: int, pieces: int, rows: tuple[Array, ...], vector: Array, out: Array) -> None:
    pointers, columns, entries = rows
    for row in range(*share_of(len(out), piece, pieces)):
        value = 0.0
        for entry in range(pointers[row], pointers[row + 1]):
            value += entries[entry] * vector[columns[entry]]
        out[row] = value


@spread
def _multiply_transposed(
    piece: int, pieces: int, rows: tuple[Array, ...], vector: Array, sums: Array
) -> None:
    (pointers, columns, entries), out = rows, sums[piece]
    for row in range(*share_of(len(vector), piece, pieces)):
        factor = vector[row]
        for entry in range(pointers[row], pointers[row + 1]):
            out[columns[entry]] += entries[entry] * factor
