"""The matrices of single cells: integrating them, and restricting them to coarser cells.

The lengths of the tuples `axes` and `parts` tell a kernel the dimension and the components.
"""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.kernels import lane_helper
from cutfem_vp.eb.simd.lanes import LANES, Packed, packed, scratch, zero
from cutfem_vp.eb.simd.threads import spread
from cutfem_vp.eb.steady.basis.cells import Packets, spline_count, spline_jets
from cutfem_vp.eb.steady.operator.moduli import MODULI, part_starts, response, write_moduli
from cutfem_vp.eb.steady.operator.tangent import NewtonTangent
from cutfem_vp.eb.steady.operator.tensors import triangle_index
from cutfem_vp.eb.steady.operator.triangles import pack_blocks, unpack_blocks


@lane_helper
def _write_fluxes(
    moduli: Packed,
    dimension: int,
    components: int,
    side: int,
    pair: tuple[int, int],
    splines: Packed,
    out: Packed,
) -> None:
    """The flux of the second component that each spline of the first causes.

    On side 1, it is that of the transposed tangent.
    """
    row = scratch(moduli, 4)
    for k in range(1 + dimension):
        for n in range(1 + dimension):
            first, second = (pair[0], n), (pair[1], k)
            test, trial = (first, second) if side else (second, first)
            row[n] = response(moduli, components, test, trial)
        for spline in range(spline_count(dimension)):
            flux = zero(moduli)
            for n in range(1 + dimension):
                flux += row[n] * splines[spline, n]
            out[spline, k] = flux


@lane_helper
def _accumulate(sums: Array, terms: Array) -> None:
    for entry in range(len(sums)):
        sums[entry] += terms[entry]


@spread
def integrate_matrices(
    piece: int,
    pieces: int,
    axes: tuple[int, ...],
    parts: tuple[int, ...],
    tangent: NewtonTangent,
    offset: int,
    polynomials: Array,
    lines: Array,
    packets: Packets,
    out: Array,
) -> None:
    """The cells' packets begin at `offset` in the tangent."""
    dimension, components, sides, moduli = len(axes), len(parts), out.shape[1], scratch(out, MODULI)
    count, pairs, depth = (
        spline_count(dimension),
        triangle_index(components, 0),
        (1 + dimension) * LANES,
    )
    splines, tests = np.empty((count, depth), out.dtype), np.empty((depth, count), out.dtype)
    fluxes = np.empty((sides, pairs, count, 1 + dimension, LANES), out.dtype)
    product = np.empty((sides * pairs * count, count), out.dtype)
    sums = np.empty(product.size, out.dtype)
    for cell in range(piece, len(out), pieces):  # in turn, as neighbours cost about the same
        sums[:] = 0
        for packet in range(packets.first[cell], packets.first[cell + 1]):
            jets = packed(splines.reshape(count, 1 + dimension, LANES), out)
            spline_jets(
                polynomials,
                lines[cell],
                packed(packets.places, polynomials)[packet],
                dimension,
                jets,
            )
            write_moduli(
                tangent, offset + packet, dimension, components, part_starts(components)[3], moduli
            )
            for side in range(sides):
                for i in range(components):
                    for j in range(i + 1):
                        flux = packed(fluxes, out)[side, triangle_index(i, j)]
                        _write_fluxes(moduli, dimension, components, side, (i, j), jets, flux)
            for row in range(depth):  # BLAS is slower at transposing
                for spline in range(count):
                    tests[row, spline] = splines[spline, row]
            np.dot(fluxes.reshape(len(product), depth), tests, product)
            _accumulate(sums, product.reshape(len(sums)))
        pack_blocks(sums.reshape(sides, pairs, count, count), dimension, components, 0.5, out[cell])


@spread
def restrict_matrices(
    piece: int,
    pieces: int,
    axes: tuple[int, ...],
    parts: tuple[int, ...],
    matrices: Array,
    families: tuple[Array, Array],
    refinements: Array,
    out: Array,
) -> None:
    """Sum P^T matrix P over each parent's cells. P is the product of refinements[cell, axis]."""
    (order, starts), dimension, components, sides = families, len(axes), len(parts), out.shape[1]
    count, pairs = spline_count(dimension), triangle_index(components, 0)
    forward, backward = np.empty((count, count), out.dtype), np.empty((count, count), out.dtype)
    blocks = np.zeros((sides, pairs, count, count), out.dtype)
    rows = blocks.reshape(sides * pairs * count, count)
    half, whole, sums = np.empty_like(rows), np.empty_like(rows), np.empty(rows.size, out.dtype)
    for parent in range(piece, len(out), pieces):
        sums[:] = 0
        for cell in order[starts[parent] : starts[parent + 1]]:
            _write_refinement(refinements[cell], forward, backward)
            for side in range(sides):
                unpack_blocks(matrices[cell, side], dimension, components, blocks[side])
            np.dot(rows, forward, half)
            for first in range(0, len(rows), count):
                np.dot(backward, half[first : first + count], whole[first : first + count])
            _accumulate(sums, whole.reshape(len(sums)))
        pack_blocks(
            sums.reshape(sides, pairs, count, count), dimension, components, 1.0, out[parent]
        )


@lane_helper
def _write_refinement(refinements: Array, forward: Array, backward: Array) -> None:
    x, y, z = refinements[0], refinements[1], refinements[2]
    for a in range(len(forward)):
        for b in range(0, len(forward), 3):
            across = y[a // 3 % 3, b // 3 % 3] * z[a // 9, b // 9]
            for step in range(3):
                forward[a, b + step] = backward[b + step, a] = x[a % 3, step] * across
