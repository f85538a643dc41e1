"""Operators that act on a grid array with one small sparse matrix along each axis."""

from collections.abc import Sequence
from math import prod

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from cutfem_vp.arrays import Array
from cutfem_vp.eb.steady.threads import share_of, spread


class Kronecker:
    """Matrices for x, y and perhaps z, applied to arrays [..., z, y, x]. Rows may be padded."""

    def __init__(self, matrices: Sequence[sparse.sparray], dtype: DTypeLike = float) -> None:
        self._matrices = [sparse.csr_array(matrix, dtype=dtype) for matrix in matrices]
        self._dtype = dtype
        # The pass along x is not vectorized, so it runs while the array is smallest.
        grows = self._matrices[-1].shape[0] >= self._matrices[-1].shape[1]
        self._passes = [
            (axis, (matrix.indptr.astype(np.uintp), matrix.indices.astype(np.uintp), matrix.data))
            for axis, matrix in enumerate(self._matrices)
        ][:: 1 if grows else -1]

    def transposed(self) -> "Kronecker":
        return Kronecker([matrix.T for matrix in self._matrices], self._dtype)

    def __call__(self, values: Array, out: Array) -> Array:
        """Add the product to `out`."""
        shape = list(values.shape)
        for axis, matrix in self._passes:
            inner = prod(shape[len(shape) - axis :])
            source = values.reshape(-1, shape[-1 - axis], inner)
            shape[-1 - axis] = out.shape[-1 - axis]
            values = out if axis == self._passes[-1][0] else np.zeros(shape, out.dtype)
            target = values.reshape(len(source), -1, inner)
            _multiply(*matrix, source, target)
        return out


@spread
def _multiply(
    piece: int,
    pieces: int,
    pointers: Array,
    columns: Array,
    entries: Array,
    source: Array,
    target: Array,
) -> None:
    """target[outer, row] += matrix[row, column] source[outer, column], for some (outer, row)."""
    rows, inner = len(pointers) - 1, source.shape[2]
    start, stop = share_of(len(source) * rows, piece, pieces)
    outer, row = divmod(start, rows)
    for _ in range(start, stop):
        if inner == 1:
            value = target[outer, row, 0]
            for entry in range(pointers[row], pointers[row + 1]):
                value += entries[entry] * source[outer, columns[entry], 0]
            target[outer, row, 0] = value
        else:
            for entry in range(pointers[row], pointers[row + 1]):
                factor, column = entries[entry], columns[entry]
                for i in range(inner):
                    target[outer, row, i] += factor * source[outer, column, i]
        outer, row = (outer, row + 1) if row + 1 < rows else (outer + 1, 0)
