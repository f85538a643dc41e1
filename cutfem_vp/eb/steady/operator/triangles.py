"""How the matrix of a single cell is stored, and applied.

Its indices are (component, spline), and A[trial, test] = T0 + T1^T. Each T is a lower triangle,
packed by rows, with half of the diagonal. A symmetric matrix has one `side`, which serves as both.
"""

import numpy as np
from numpy.typing import DTypeLike

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.alignment import aligned_zeros
from cutfem_vp.eb.simd.kernels import lane_helper
from cutfem_vp.eb.simd.lanes import LANES, get_first, prefetch, scratch, sliding, total, zero
from cutfem_vp.eb.steady.basis.cells import spline_count
from cutfem_vp.eb.steady.operator.tensors import triangle_index


def zero_matrices(count: int, size: int, symmetric: bool, dtype: DTypeLike) -> Array:
    """[cell, side, entry]."""
    return aligned_zeros((count, 1 if symmetric else 2, size * (size + 1) // 2), dtype)


def entry_indices(indices: Array, sides: int) -> tuple[Array, Array]:
    """From indices [cell, unknown], the trial and the test index of each entry of each side."""
    later, earlier = (indices[:, each] for each in np.tril_indices(indices.shape[1]))
    return np.stack([later, earlier][:sides], axis=1), np.stack([earlier, later][:sides], axis=1)


@lane_helper
def pack_blocks(
    blocks: Array, dimension: int, components: int, factor: float, matrix: Array
) -> None:
    """From blocks [side, pair of components, spline, spline], the pairs being a lower triangle.

    A block on the diagonal is taken as `factor` times itself plus the other side's transpose.
    """
    count = np.uintp(spline_count(dimension))
    for side in range(len(matrix)):
        entry, out = np.uintp(0), matrix[side]
        for i in range(components):
            own, other = blocks[side, triangle_index(i, i)], blocks[-1 - side, triangle_index(i, i)]
            for a in range(count):
                for j in range(i):
                    row = blocks[side, triangle_index(i, j), a]
                    for b in range(count):
                        out[entry + b] = row[b]
                    entry += count
                for b in range(a):
                    out[entry + b] = factor * (own[a, b] + other[b, a])
                out[entry + a] = 0.5 * factor * (own[a, a] + other[a, a])
                entry += a + np.uintp(1)


@lane_helper
def unpack_blocks(triangle: Array, dimension: int, components: int, blocks: Array) -> None:
    """One side's blocks. What lies above the diagonal is left as it is."""
    count, entry = np.uintp(spline_count(dimension)), np.uintp(0)
    for i in range(components):
        for a in range(count):
            for j in range(i + 1):
                row, length = blocks[triangle_index(i, j), a], count if j < i else a + np.uintp(1)
                for b in range(length):
                    row[b] = triangle[entry + b]
                entry += length


@lane_helper
def multiply_matrix(
    matrix: Array, dimension: int, components: int, vector: Array, out: Array
) -> None:
    """Both vectors are padded to whole lanes."""
    size = components * spline_count(dimension)
    lower, upper = sliding(matrix, out)[0], sliding(matrix, out)[len(matrix) - 1]
    values, sums, start = sliding(vector, out), scratch(out, 6), 0
    for last in range(-(-size // LANES)):
        sums[last] = 0
        for row in range(LANES * last, min(LANES * (last + 1), size)):
            factor, product = vector[np.uintp(row)], zero(out)
            for part in range(last + 1):
                at, count = start + LANES * part, LANES if part < last else row % LANES + 1
                prefetch(lower, at + matrix.size)  # the next cell's
                sums[part] += factor * get_first(lower, at, count)
                product += values[LANES * part] * get_first(upper, at, count)
            out[np.uintp(row)] = total(product)
            start += row + 1
    for part in range(-(-size // LANES)):
        sliding(out, out)[LANES * part] += sums[part]
