"""The factors L D L^T of a sparse, positive definite matrix, for a smoother's many solves.

SuperLU makes them. Its own solve calls BLAS for every few columns, and is several times slower.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.kernels import kernel, scalar_helper


class SymmetricFactors:
    def __init__(self, matrix: sparse.sparray) -> None:
        options = {"SymmetricMode": True}
        factors = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0.0, 1, 1, options)
        lower = sparse.tril(factors.L, -1, format="csc")
        self._order = factors.perm_c.astype(np.uintp)
        self._lower = lower.indptr.astype(np.uintp), lower.indices.astype(np.uint32), lower.data
        self._pivots = factors.U.diagonal()

    def solve(self, load: Array) -> Array:
        values = np.empty(len(load))
        values[self._order] = load
        _substitute(*self._lower, self._pivots, values)
        return values[self._order]


@scalar_helper
def _column_times(first: int, stop: int, rows: Array, entries: Array, values: Array) -> float:
    product = 0.0
    for entry in range(first, stop):
        product += entries[entry] * values[rows[entry]]
    return product


@kernel
def _substitute(starts: Array, rows: Array, entries: Array, pivots: Array, values: Array) -> None:
    """Forwards and then backwards, in place."""
    for column in range(len(values)):
        value = values[column]
        for entry in range(starts[column], starts[column + 1]):
            values[rows[entry]] -= entries[entry] * value
    for column in range(len(values) - 1, -1, -1):
        below = _column_times(starts[column], starts[column + 1], rows, entries, values)
        values[column] = values[column] / pivots[column] - below
