"""The matrices of single cells: integrating them, and restricting them to coarser cells.

They are made a few at a time, and are not kept: see `cut_matrix`. The lengths of the tuples `axes`
and `parts` tell a kernel the dimension and the components.
"""

from typing import NamedTuple

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.alignment import aligned_zeros
from cutfem_vp.eb.simd.kernels import lane_helper
from cutfem_vp.eb.simd.lanes import LANES, Packed, packed, scratch, sliding, zero
from cutfem_vp.eb.simd.threads import spread, threads_for
from cutfem_vp.eb.steady.basis.cells import Packets, spline_count, spline_jets
from cutfem_vp.eb.steady.operator.moduli import MODULI, part_starts, response, write_moduli
from cutfem_vp.eb.steady.operator.tangent import NewtonTangent, has_inertia
from cutfem_vp.eb.steady.operator.tensors import triangle_index


class CellMatrices(NamedTuple):
    cells: Array
    """Their numbers among an operator's cut cells. A cell may have several terms."""
    values: Array
    """[cell, pair of components, trial spline, test spline], the last padded to whole lanes."""


@lane_helper
def pair_index(trial: int, test: int, components: int) -> int:
    """The lower triangle comes first. A symmetric matrix has no more."""
    if trial >= test:
        return triangle_index(trial, test)
    return triangle_index(components, 0) + triangle_index(test - 1, trial)


@lane_helper
def _add_product(left: Array, right: Array, out: Array) -> None:
    """out += left right, with six vectors at a time in registers. BLAS is slower at this size."""
    sums, rows, terms, last = scratch(out, 6), sliding(out, out), sliding(right, out), len(out) - 1
    for column in range(0, out.shape[1], LANES):
        for first in range(0, len(out), 6):
            for row in range(6):
                sums[row] = rows[min(first + row, last), column]
            for inner in range(np.uintp(len(right))):
                for row in range(6):
                    factor = left[np.uintp(min(first + row, last)), inner]
                    sums[row] += factor * terms[inner, column]
            for row in range(6):
                rows[min(first + row, last), column] = sums[row]


@lane_helper
def _write_fluxes(
    moduli: Packed,
    dimension: int,
    components: int,
    pair: tuple[int, int],
    splines: Packed,
    out: Packed,
) -> None:
    """The flux of the second component that each spline of the first causes."""
    row = scratch(moduli, 4)
    for k in range(1 + dimension):
        for n in range(1 + dimension):
            row[n] = response(moduli, components, (pair[1], k), (pair[0], n))
        for spline in range(spline_count(dimension)):
            flux = zero(moduli)
            for n in range(1 + dimension):
                flux += row[n] * splines[spline, n]
            out[spline, LANES * k] = flux


def integrate_matrices(
    tangent: NewtonTangent,
    offset: int,
    polynomials: Array,
    lines: Array,
    packets: Packets,
    form: tuple[tuple[int, ...], tuple[int, ...]],
) -> Array:
    """Of the cells with these `lines`, whose packets begin at `offset` in the tangent."""
    (dimension, components), dtype = map(len, form), tangent.viscous.dtype
    pairs = components**2 if has_inertia(tangent) else components * (components + 1) // 2
    count, width, depth = 3**dimension, LANES * (dimension - 1), LANES * (1 + dimension)
    out = aligned_zeros((len(lines), pairs, count, width), dtype)
    threads = threads_for(4 * out.size)
    shapes = (threads, 2, count, depth), (threads, depth, width)
    work = tuple(aligned_zeros(shape, dtype) for shape in shapes)
    _integrate(threads, *form, tangent, offset, polynomials, lines, packets, work, out)
    return out


@spread
def _integrate(
    piece: int,
    pieces: int,
    axes: tuple[int, ...],
    parts: tuple[int, ...],
    tangent: NewtonTangent,
    offset: int,
    polynomials: Array,
    lines: Array,
    packets: Packets,
    work: tuple[Array, Array],
    out: Array,
) -> None:
    dimension, components, moduli = len(axes), len(parts), scratch(out, MODULI)
    splines, fluxes, tests = work[0][piece, 0], work[0][piece, 1], work[1][piece]
    jets, flux = scratch(out, (27, 4)), sliding(fluxes, out)
    for cell in range(piece, len(out), pieces):  # in turn, as neighbours cost about the same
        for packet in range(packets.first[cell], packets.first[cell + 1]):
            places = packed(packets.places, polynomials)[packet]
            spline_jets(polynomials, lines[cell], places, dimension, jets)
            write_moduli(
                tangent, offset + packet, dimension, components, part_starts(components)[3], moduli
            )
            for spline in range(spline_count(dimension)):
                for k in range(1 + dimension):
                    sliding(splines, out)[spline, LANES * k] = jets[spline, k]
            for row in range(np.uintp(len(tests))):
                for spline in range(np.uintp(spline_count(dimension))):
                    tests[row, spline] = splines[spline, row]
            for i in range(components):
                for j in range(components):
                    pair = pair_index(i, j, components)
                    if pair < out.shape[1]:
                        _write_fluxes(moduli, dimension, components, (i, j), jets, flux)
                        _add_product(fluxes, tests, out[cell, pair])


def restrict_matrices(matrices: Array, families: tuple[Array, Array], refinements: Array) -> Array:
    """Sum P^T matrix P over each parent's cells. P is the product of refinements[cell, axis]."""
    out = aligned_zeros((len(families[1]) - 1, *matrices.shape[1:]), matrices.dtype)
    threads = threads_for(matrices.size)
    work = aligned_zeros((threads, 3, *out.shape[2:]), out.dtype)
    _restrict(threads, matrices, families, refinements, work, out)
    return out


@spread
def _restrict(
    piece: int,
    pieces: int,
    matrices: Array,
    families: tuple[Array, Array],
    refinements: Array,
    work: Array,
    out: Array,
) -> None:
    (order, starts), forward, backward, half = (
        families,
        work[piece, 0],
        work[piece, 1],
        work[piece, 2],
    )
    for parent in range(piece, len(out), pieces):
        for turn in range(starts[parent], starts[parent + 1]):
            cell = order[turn]
            _write_refinement(refinements[cell], forward, backward)
            for pair in range(out.shape[1]):
                for lanes in range(half.size // LANES):
                    sliding(half, out)[0, LANES * lanes] = 0
                _add_product(matrices[cell, pair], forward, half)
                _add_product(backward, half, out[parent, pair])


@lane_helper
def _write_refinement(refinements: Array, forward: Array, backward: Array) -> None:
    x, y, z = refinements[0], refinements[1], refinements[2]
    for a in range(len(forward)):
        for b in range(0, len(forward), 3):
            across = y[a // 3 % 3, b // 3 % 3] * z[a // 9, b // 9]
            for step in range(3):
                forward[a, b + step] = backward[b + step, a] = x[a % 3, step] * across
