"""The matrices of single cells: integrating them, and handing them down to coarser cells.

A matrix is [trial, test], each index being (component, spline).
"""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.kernels import lane_helper
from cutfem_vp.eb.lanes import LANES, Packed, packed, scratch
from cutfem_vp.eb.steady.cut_cells import Packets, spline_count, spline_jets
from cutfem_vp.eb.steady.moduli import MODULI, part_starts, response, write_moduli
from cutfem_vp.eb.steady.tangent import Tangent
from cutfem_vp.eb.threads import spread, threads_for


def fill_matrices(
    tangent: Tangent, offset: int, polynomials: Array, packets: Packets, starts: Array, out: Array
) -> None:
    """A cell's packets are starts[cell] to starts[cell + 1], and `offset` more in the tangent."""
    dimension = packets.places.shape[1]
    pairs = np.indices((dimension, dimension)).reshape(2, -1).T
    if not len(tangent.transport):  # then the matrices are symmetric
        pairs = pairs[pairs[:, 0] <= pairs[:, 1]]
    threads = threads_for(len(packets.cells) * out.shape[1] ** 2)
    _integrate(threads, tangent, offset, polynomials, packets, starts, pairs.copy(), out)


@lane_helper
def _write_fluxes(
    moduli: Packed, dimension: int, trial: int, test: int, splines: Packed, fluxes: Packed
) -> None:
    """The flux of one component that each spline of another causes."""
    for k in range(1 + dimension):
        r0 = response(moduli, dimension, (test, k), (trial, 0))
        r1 = response(moduli, dimension, (test, k), (trial, 1))
        r2 = response(moduli, dimension, (test, k), (trial, 2))
        r3 = response(moduli, dimension, (test, k), (trial, dimension))
        for spline in range(spline_count(dimension)):
            jet = splines[spline]
            flux = r0 * jet[0] + r1 * jet[1] + r2 * jet[2]
            fluxes[spline, k] = flux + r3 * jet[3] if dimension == 3 else flux


@spread
def _integrate(
    piece: int,
    pieces: int,
    tangent: Tangent,
    offset: int,
    polynomials: Array,
    packets: Packets,
    starts: Array,
    pairs: Array,
    out: Array,
) -> None:
    """Integrate the blocks of these (trial, test) components. Others are their transposes."""
    dimension = packets.places.shape[1]
    count, width, moduli = spline_count(dimension), 1 + dimension, scratch(out, MODULI)
    splines, tests = (
        np.empty((count, width, LANES), out.dtype),
        np.empty((width * LANES, count), out.dtype),
    )
    fluxes = np.empty((len(pairs), count, width, LANES), out.dtype)
    product, sums = (
        np.empty((len(pairs) * count, count), out.dtype),
        np.empty((len(pairs), count, count), out.dtype),
    )
    flat_splines, flat_product, flat_sums = (
        splines.reshape(count, -1),
        product.reshape(-1),
        sums.reshape(-1),
    )
    for cell in range(piece, len(out), pieces):  # in turn, as neighbours cost about the same
        flat_sums[:] = 0
        for packet in range(starts[cell], starts[cell + 1]):
            spline_jets(polynomials, packets, packet, packed(splines, out))
            write_moduli(tangent, offset + packet, dimension, part_starts(dimension)[3], moduli)
            for entry in range(part_starts(dimension)[3]):
                moduli[entry] *= packed(packets.volumes, out)[packet]
            for pair in range(len(pairs)):
                flux = packed(fluxes, out)[pair]
                _write_fluxes(
                    moduli, dimension, pairs[pair, 0], pairs[pair, 1], packed(splines, out), flux
                )
            for row in range(len(tests)):  # BLAS is slower at transposing
                for spline in range(count):
                    tests[row, spline] = flat_splines[spline, row]
            np.dot(fluxes.reshape(len(product), -1), tests, product)
            for entry in range(len(flat_sums)):
                flat_sums[entry] += flat_product[entry]
        _place_blocks(sums, pairs, len(pairs) < dimension**2, out[cell])


@lane_helper
def _place_blocks(blocks: Array, pairs: Array, symmetric: bool, matrix: Array) -> None:
    count = np.uintp(blocks.shape[1])
    for pair in range(len(pairs)):
        trial, test = count * np.uintp(pairs[pair, 0]), count * np.uintp(pairs[pair, 1])
        for a in range(count):
            for b in range(count):
                matrix[trial + a, test + b] = blocks[pair, a, b]
            if symmetric and trial != test:
                for b in range(count):
                    matrix[test + a, trial + b] = blocks[pair, b, a]


@spread
def project_matrices(
    piece: int,
    pieces: int,
    matrices: Array,
    cells: Array,
    families: tuple[Array, Array],
    refinements: Array,
    out: Array,
) -> None:
    """Sum P^T matrix P over each parent's cells, P giving a cell's coefficients from its own."""
    (order, starts), size = families, out.shape[1]
    count = 27 if size == 81 else 9
    forward, backward = np.empty((count, count), out.dtype), np.empty((count, count), out.dtype)
    half, whole = np.empty((size, size), out.dtype), np.empty((size, size), out.dtype)
    for parent in range(piece, len(out), pieces):
        sums, entries = out[parent].reshape(-1), whole.reshape(-1)
        sums[:] = 0
        for turn in range(starts[parent], starts[parent + 1]):
            _write_refinement(refinements, cells[order[turn]], forward, backward)
            np.dot(matrices[order[turn]].reshape(-1, count), forward, half.reshape(-1, count))
            for first in range(0, size, count):
                np.dot(backward, half[first : first + count], whole[first : first + count])
            for entry in range(len(sums)):
                sums[entry] += entries[entry]


@lane_helper
def _write_refinement(refinements: Array, cell: Array, forward: Array, backward: Array) -> None:
    x, y, z = refinements[0, cell[0]], refinements[1, cell[1]], refinements[2, cell[2]]
    for a in range(len(forward)):
        for b in range(0, len(forward), 3):
            across = y[a // 3 % 3, b // 3 % 3] * z[a // 9, b // 9]
            for step in range(3):
                forward[a, b + step] = backward[b + step, a] = x[a % 3, step] * across
