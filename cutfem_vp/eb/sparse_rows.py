"""Threaded products with a sparse matrix, on each component of a field."""

from functools import cached_property

import numpy as np
from scipy import sparse

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.kernels import kernel, lane_helper, scalar_helper
from cutfem_vp.eb.simd.threads import share_of, spread, threads_for


class SparseRows:
    """Only the rows that have entries are kept and visited. Fields are [component, entry]."""

    def __init__(self, matrix: sparse.sparray) -> None:
        matrix = sparse.csr_array(matrix, dtype=float)
        self.shape = matrix.shape
        self.rows = np.flatnonzero(np.diff(matrix.indptr))
        pointers = np.append(matrix.indptr[self.rows], matrix.nnz).astype(np.uintp)
        self._pattern = self.rows.astype(np.uintp), pointers, matrix.indices.astype(np.uint32)
        self._entries = matrix.data
        self._work = matrix.nnz

    def multiply(self, field: Array, out: Array, *, keep: float = 1.0, factor: float = 1.0) -> None:
        """In the rows that have entries, out = keep x out + factor x matrix field."""
        if self._work:
            entries = self._entries if field.dtype == float else self._single_entries
            threads = threads_for(self._work * len(field))
            _multiply(threads, *self._pattern, entries, keep, factor, field, out)

    @cached_property
    def _single_entries(self) -> Array:
        return self._entries.astype(np.float32)

    def clear(self, out: Array) -> None:
        """Zero the rows that have entries."""
        _clear(self._pattern[0], out)

    def transpose_times(self, vector: Array) -> Array:
        """Each thread sums into a vector of its own, so the matrix should be a tall one."""
        threads = threads_for(self._work)
        sums = np.zeros((threads, self.shape[1]))
        _multiply_transposed(threads, *self._pattern, self._entries, vector, sums)
        return sums.sum(axis=0)


@kernel
def _clear(rows: Array, out: Array) -> None:
    for component in range(len(out)):
        for row in rows:
            out[component, row] = 0


@lane_helper
def _share_of_rows(pointers: Array, piece: int, pieces: int) -> tuple[int, int]:
    """By their entries, since some rows are many times as long as others."""
    first, stop = share_of(int(np.intp(pointers[-1])), piece, pieces)
    return _first_row_from(pointers, first), _first_row_from(pointers, stop)


@lane_helper
def _first_row_from(pointers: Array, entry: int) -> int:
    low, high = 0, len(pointers) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if np.intp(pointers[middle]) < entry else (low, middle)
    return low


@scalar_helper
def _row_times(
    first: int, stop: int, columns: Array, entries: Array, field: Array
) -> tuple[float, float, float]:
    """Up to three components, in one pass over the row."""
    second, third = np.uintp(min(1, len(field) - 1)), np.uintp(len(field) - 1)
    a = b = c = field.dtype.type(0)
    for entry in range(first, stop):
        weight, column = entries[entry], columns[entry]
        a += weight * field[0, column]
        if second:
            b += weight * field[second, column]
            c += weight * field[third, column]
    return a, b, c


@spread
def _multiply(
    piece: int,
    pieces: int,
    rows: Array,
    pointers: Array,
    columns: Array,
    entries: Array,
    keep: float,
    factor: float,
    field: Array,
    out: Array,
) -> None:
    start, stop = _share_of_rows(pointers, piece, pieces)
    for row in range(np.uintp(start), np.uintp(stop)):
        a, b, c = _row_times(pointers[row], pointers[row + np.uintp(1)], columns, entries, field)
        at = rows[row]
        out[0, at] = keep * out[0, at] + factor * a
        if len(field) > 1:
            out[1, at] = keep * out[1, at] + factor * b
        if len(field) > 2:
            out[2, at] = keep * out[2, at] + factor * c


@spread
def _multiply_transposed(
    piece: int,
    pieces: int,
    rows: Array,
    pointers: Array,
    columns: Array,
    entries: Array,
    vector: Array,
    sums: Array,
) -> None:
    out = sums[piece]
    for row in range(*_share_of_rows(pointers, piece, pieces)):
        factor = vector[rows[row]]
        for entry in range(pointers[row], pointers[row + 1]):
            out[columns[entry]] += entries[entry] * factor
