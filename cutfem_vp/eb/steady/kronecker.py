"""Operators that act on a grid array with one small banded matrix along each axis."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.lanes import LANES, get_first, packed, set_first, sliding, zero
from cutfem_vp.eb.simd.threads import share_of, spread, threads_for

type Bands = tuple[Array, Array]


def _bands(matrix: sparse.coo_array, height: int) -> Bands:
    """For each strip of so many rows: the span of its columns, and its entries [column, row]."""
    count = -(-matrix.shape[0] // height)
    strips, rows = np.divmod(matrix.row, height)
    first, lengths = np.full(count, matrix.shape[1]), np.zeros(count, int)
    np.minimum.at(first, strips, matrix.col)
    columns = matrix.col - first[strips]
    np.maximum.at(lengths, strips, columns + 1)
    entries = np.zeros((count, lengths.max(), height))
    np.add.at(entries, (strips, columns, rows), matrix.data)
    return np.stack([first, lengths], axis=-1), entries


_SINGLE_LAYER = sparse.coo_array(np.ones((1, 1)))


class Kronecker:
    """Matrices for x, y and perhaps z, applied to arrays [..., z, y, x]. Rows may be padded."""

    def __init__(self, matrices: Sequence[sparse.sparray]) -> None:
        self._matrices = [matrix.tocoo() for matrix in matrices]
        x, y, z = [*self._matrices, _SINGLE_LAYER][:3]
        self._counts = int(x.shape[0]), int(x.shape[1])
        self._bands = _bands(x, LANES), _bands(y, 1), _bands(z, 1)
        self._in_precision: dict[np.dtype, tuple[Bands, ...]] = {}

    def transposed(self) -> "Kronecker":
        return Kronecker([matrix.T for matrix in self._matrices])

    def __call__(self, values: Array, out: Array) -> Array:
        """Add the product to `out`, which has the same precision."""
        if out.dtype not in self._in_precision:
            converted = ((spans, entries.astype(out.dtype)) for spans, entries in self._bands)
            self._in_precision[out.dtype] = tuple(converted)
        source, target = (each.reshape(-1, *each.shape[-3:]) for each in (values, out))
        threads = threads_for(max(values.size, out.size))
        _multiply(threads, self._in_precision[out.dtype], self._counts, source, target)
        return out


@spread
def _multiply(
    piece: int,
    pieces: int,
    bands: tuple[Bands, ...],
    counts: tuple[int, int],
    source: Array,
    target: Array,
) -> None:
    """For each row of the target, combine the source's rows along y and z, then go along x."""
    (x_spans, x), (y_spans, y), (z_spans, z) = bands
    width, source_width = counts
    row = np.empty(source_width + LANES, target.dtype)
    for index in range(*share_of(len(z) * len(target) * len(y), piece, pieces)):
        plane, j = divmod(index, len(y))
        k, outer = divmod(plane, len(target))
        rows = sliding(source, target)[outer]
        for i in range(0, source_width, LANES):
            value = zero(target)
            for c in range(z_spans[k, 1]):
                line = zero(target)
                for b in range(y_spans[j, 1]):
                    place = z_spans[k, 0] + c, y_spans[j, 0] + b, i
                    line += y[j, b, 0] * get_first(rows, place, source_width - i)
                value += z[k, c, 0] * line
            sliding(row, row)[i] = value
        out = sliding(target, target)[outer, k, j]
        for strip in range(len(x)):
            i, first = LANES * strip, np.uintp(x_spans[strip, 0])
            value = get_first(out, i, width - i)
            for a in range(np.uintp(x_spans[strip, 1])):
                value += row[first + a] * packed(x, x)[strip, a]
            set_first(out, i, width - i, value)
