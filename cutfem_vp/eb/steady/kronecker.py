"""Operators that act on a grid array with one small sparse matrix along each axis."""

from collections.abc import Sequence

import numpy as np
from numba import prange
from numpy.typing import DTypeLike
from scipy import sparse

from cutfem_vp.arrays import Array
from cutfem_vp.eb.kernels import kernel, threaded_kernel

_WORTH_THREADS = 30_000


class Kronecker:
    """Matrices for x, y and perhaps z, applied to arrays [..., z, y, x]. Rows may be padded."""

    def __init__(self, matrices: Sequence[sparse.sparray], dtype: DTypeLike = float) -> None:
        self._matrices = [sparse.csr_array(matrix, dtype=dtype) for matrix in matrices]
        # The pass along x is not vectorized, so it runs while the array is smallest.
        grows = self._matrices[-1].shape[0] >= self._matrices[-1].shape[1]
        self._order = list(range(len(matrices)))[:: 1 if grows else -1]
        self._dtype = dtype

    def transposed(self) -> "Kronecker":
        return Kronecker([matrix.T for matrix in self._matrices], self._dtype)

    def __call__(self, values: Array, out: Array) -> Array:
        """Add the product to `out`."""
        for axis in self._order:
            matrix, shape = self._matrices[axis], list(values.shape)
            shape[-1 - axis] = out.shape[-1 - axis]
            target = out if axis == self._order[-1] else np.zeros(shape, out.dtype)
            inner = int(np.prod(shape[len(shape) - axis :]))
            source = values.reshape(-1, values.shape[-1 - axis], inner)
            parts = matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp), matrix.data
            arguments = *parts, source, target.reshape(len(source), -1, inner)
            if max(source.size, target.size) > _WORTH_THREADS:
                _multiply_threaded(*arguments)
            else:
                _multiply(*arguments, 0, len(source) * matrix.shape[0])
            values = target
        return out


@kernel
def _multiply(
    pointers: Array,
    columns: Array,
    entries: Array,
    source: Array,
    target: Array,
    start: int,
    stop: int,
) -> None:
    """target[outer, row] += matrix[row, column] source[outer, column], for some (outer, row)."""
    rows, inner = len(pointers) - 1, source.shape[2]
    outer, row = divmod(start, rows)
    for _ in range(start, stop):
        for entry in range(pointers[row], pointers[row + 1]):
            factor, column = entries[entry], columns[entry]
            if inner == 1:
                target[outer, row, 0] += factor * source[outer, column, 0]
            else:
                for i in range(inner):
                    target[outer, row, i] += factor * source[outer, column, i]
        outer, row = (outer, row + 1) if row + 1 < rows else (outer + 1, 0)


@threaded_kernel
def _multiply_threaded(
    pointers: Array, columns: Array, entries: Array, source: Array, target: Array
) -> None:
    count, pieces = len(source) * (len(pointers) - 1), 64
    for piece in prange(pieces):
        start, stop = count * piece // pieces, count * (piece + 1) // pieces
        _multiply(pointers, columns, entries, source, target, start, stop)
