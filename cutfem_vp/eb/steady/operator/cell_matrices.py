"""The matrices of single cells: integrating them, and restricting them to coarser cells.

They are made a few at a time, and are not kept: see `cut_matrix`. The lengths of the tuples `axes`
and `parts` tell a kernel the dimension and the components.
"""

from typing import NamedTuple

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.alignment import aligned_empty, aligned_zeros
from cutfem_vp.eb.simd.kernels import lane_helper
from cutfem_vp.eb.simd.lanes import (
    LANES,
    Packed,
    packed,
    prefetch,
    register_count,
    scratch,
    sliding,
    total,
    zero,
)
from cutfem_vp.eb.simd.threads import share_of, spread, threads_for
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
def _add_strips(left: Array, right: Array, out: Array, vectors: int) -> None:
    """With a strip of rows, each of so many `vectors`, in registers."""
    sums, rows, terms = scratch(out, (9, 2)), sliding(out, out), sliding(right, out)
    height = 9 if register_count(out) > 10 * vectors else 3
    for first in range(0, len(out), height):
        for row in range(height):
            for part in range(vectors):
                sums[row, part] = rows[first + row, LANES * part]
        for inner in range(np.uintp(len(right))):
            for row in range(height):
                factor = left[np.uintp(first + row), inner]
                for part in range(vectors):
                    sums[row, part] += factor * terms[inner, LANES * part]
        for row in range(height):
            for part in range(vectors):
                rows[first + row, LANES * part] = sums[row, part]


@lane_helper
def _add_product(left: Array, right: Array, out: Array) -> None:
    """out += left right, for a cell's matrix. BLAS is slower at this size."""
    if out.shape[1] > LANES:
        _add_strips(left, right, out, 2)
    else:
        _add_strips(left, right, out, 1)


@lane_helper
def _clear(matrix: Array) -> None:
    for start in range(0, matrix.size, LANES):
        sliding(matrix, matrix)[0, start] = 0


@lane_helper
def fetch_part(matrices: Array, cell: int, part: int, parts: int) -> None:
    """Ask for a part of a cell's matrix ahead of its use."""
    count = -(-matrices[0].size // (LANES * parts))
    for line in range(part * count, (part + 1) * count):
        prefetch(matrices, cell * matrices[0].size + LANES * line)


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
            out[spline, k] = flux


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
    out = aligned_empty((len(lines), pairs, count, width), dtype)
    threads = threads_for(4 * out.size)
    jets = aligned_zeros((threads, 2, count, 1 + dimension, LANES), dtype)
    work = jets, jets.reshape(*jets.shape[:3], -1), aligned_zeros((threads, depth, width), dtype)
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
    work: tuple[Array, Array, Array],
    out: Array,
) -> None:
    dimension, components, moduli = len(axes), len(parts), scratch(out, MODULI)
    jets, flux, tests = (
        packed(work[0], out)[piece, 0],
        packed(work[0], out)[piece, 1],
        work[2][piece],
    )
    splines, fluxes = work[1][piece, 0], work[1][piece, 1]
    for cell in range(piece, len(out), pieces):  # in turn, as neighbours cost about the same
        for pair in range(out.shape[1]):
            _clear(out[cell, pair])
        for packet in range(packets.first[cell], packets.first[cell + 1]):
            places = packed(packets.places, polynomials)[packet]
            spline_jets(polynomials, lines[cell], places, dimension, jets)
            write_moduli(
                tangent, offset + packet, dimension, components, part_starts(components)[3], moduli
            )
            for row in range(np.uintp(len(tests))):
                for spline in range(np.uintp(spline_count(dimension))):
                    tests[row, spline] = splines[spline, row]
            for i in range(components):
                for j in range(components):
                    pair = pair_index(i, j, components)
                    if pair < out.shape[1]:
                        _write_fluxes(moduli, dimension, components, (i, j), jets, flux)
                        _add_product(fluxes, tests, out[cell, pair])


@spread
def integrate_diagonals(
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
    """Add the diagonals of `integrate_matrices` to out[cell, component, spline]."""
    dimension, components, like = len(axes), len(parts), tangent.viscous
    moduli, jets, fluxes = scratch(like, MODULI), scratch(like, (27, 4)), scratch(like, (27, 4))
    for cell in range(*share_of(len(out), piece, pieces)):
        for packet in range(packets.first[cell], packets.first[cell + 1]):
            places = packed(packets.places, polynomials)[packet]
            spline_jets(polynomials, lines[cell], places, dimension, jets)
            write_moduli(
                tangent, offset + packet, dimension, components, part_starts(components)[3], moduli
            )
            for i in range(components):
                _write_fluxes(moduli, dimension, components, (i, i), jets, fluxes)
                for spline in range(spline_count(dimension)):
                    energy = zero(like)
                    for k in range(1 + dimension):
                        energy += fluxes[spline, k] * jets[spline, k]
                    out[cell, i, spline] += total(energy)


def restrict_matrices(matrices: Array, families: tuple[Array, Array], refinements: Array) -> Array:
    """Sum P^T matrix P over each parent's cells. P is the product of refinements[cell, axis]."""
    out = aligned_empty((len(families[1]) - 1, *matrices.shape[1:]), matrices.dtype)
    threads = threads_for(matrices.size)
    work = aligned_zeros((threads, 2, *out.shape[2:]), out.dtype)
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
    (order, starts), refinement, half = families, work[piece, 0], work[piece, 1]
    for parent in range(piece, len(out), pieces):
        for pair in range(out.shape[1]):
            _clear(out[parent, pair])
        for turn in range(starts[parent], starts[parent + 1]):
            cell = order[turn]
            _write_refinement(refinements[cell], refinement)
            for pair in range(out.shape[1]):
                fetch_part(matrices, order[min(turn + 1, len(order) - 1)], pair, out.shape[1])
                _clear(half)
                _add_product(matrices[cell, pair], refinement, half)
                _add_product(refinement.T, half, out[parent, pair])


@lane_helper
def _write_refinement(refinements: Array, out: Array) -> None:
    x, y, z = refinements[0], refinements[1], refinements[2]
    for a in range(len(out)):
        for b in range(9):
            across = y[a // 3 % 3, b % 3] * z[a // 9, b // 3]
            for step in range(3 if 3 * b < len(out) else 0):
                out[a, 3 * b + step] = x[a % 3, step] * across
