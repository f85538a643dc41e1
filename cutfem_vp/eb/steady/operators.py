"""The velocity operator of one grid: matrix-free on whole cells, small matrices on cut ones."""

from dataclasses import dataclass
from math import prod

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.simd.kernels import lane_helper
from cutfem_vp.eb.simd.lanes import LANES, packed, prefetch, scratch, sliding
from cutfem_vp.eb.simd.threads import spread_alternately, threads_for
from cutfem_vp.eb.steady.blocks import Place, evaluate_block, integrate_block, place_of
from cutfem_vp.eb.steady.cut_cells import spline_count, spline_index
from cutfem_vp.eb.steady.moduli import MODULI, count_moduli, response, write_moduli
from cutfem_vp.eb.steady.spaces import BLOCK, VelocitySpace
from cutfem_vp.eb.steady.tangent import Tangent, has_inertia, needs_values, respond, triangle_index
from cutfem_vp.eb.steady.triangles import multiply_matrix, zero_matrices

_NANOSECONDS = {2: (60, 90, 30), 3: (450, 650, 600)}
"""Roughly, to apply a plain block, any other block, and a cut cell."""


@dataclass(frozen=True, eq=False)
class Cells:
    """Where an operator acts. Rows are indices along x, y and z."""

    blocks: Array
    """Plain blocks, then the others, each kind in the order of the field's memory."""
    plain: int
    cut: Array
    """In the order of the field's memory."""

    def in_blocks(self, width: int) -> tuple[Array, Array, Array]:
        """The indices, block and lane of every cell in the blocks, for rows of this width."""
        blocks, lanes = np.divmod(np.arange(len(self.blocks) * BLOCK), BLOCK)
        cells = self.blocks[blocks] * [BLOCK, 1, 1] + np.outer(lanes, [1, 0, 0])
        real = cells[:, 0] < width
        return cells[real], blocks[real], lanes[real]


class Operator:
    """Its fields have the tangent's precision."""

    def __init__(self, space: VelocitySpace, cells: Cells, tangent: Tangent) -> None:
        self.space, self.cells, self.tangent = space, cells, tangent
        self.dtype = tangent.viscous.dtype
        self.matrices = zero_matrices(
            len(cells.cut), space.dimension, not has_inertia(tangent), self.dtype
        )
        self.axes = tuple(range(space.dimension))
        """Its length tells a kernel the dimension at compile time."""
        self._tables = space.tables(self.dtype), space.tables(self.dtype, weighted=True)
        self._squares = space.tables(self.dtype, power=2, weighted=True)
        order = np.lexsort(cells.blocks.T)
        axis = space.dimension - 1
        self.threads, cuts = self._deal_slabs(axis)
        sorted_layers = cells.blocks[order, axis], cells.cut[:, axis]
        slabs = np.stack([np.searchsorted(each, cuts) for each in sorted_layers], axis=-1)
        self._plan = cells.blocks, order, cells.cut, self.matrices, slabs
        self.territories = prod(space.shape[-axis:]) * np.append(cuts[:-1:2], cuts[-1])
        """Where each thread's part of a flattened component begins, and where the last ends."""

    def _deal_slabs(self, axis: int) -> tuple[int, Array]:
        """The threads, and the layers that bound two slabs for each, of equal work.

        Slabs are at least two cells thick, so that every other one can run at the same time.
        """
        cells = self.cells
        counts = cells.plain, len(cells.blocks) - cells.plain, len(cells.cut)
        costs = np.repeat(_NANOSECONDS[self.space.dimension], counts)
        layers = np.append(cells.blocks[:, axis], cells.cut[:, axis])
        work = np.cumsum(np.bincount(layers, costs, minlength=1))
        threads = max(1, min(threads_for(work[-1] / 2), len(work) // 4))
        cuts = [0]
        for slab in range(1, 2 * threads if threads > 1 else 0):
            cuts.append(max(cuts[-1] + 2, 1 + abs(work - work[-1] * slab / 2 / threads).argmin()))
        end = self.space.extents[2 - axis]
        return threads, np.minimum([*cuts, end], end)

    def add_share(self, field: Array, out: Array) -> None:
        """Add this rank's share of A field to `out`."""
        _apply(self.threads, self.axes, self.tangent, self._tables, self._plan, field, out)

    def diagonal(self) -> Array:
        """Close to the diagonal: in whole cells, products of unlike derivatives are left out."""
        out = self.space.zeros(self.dtype)
        _add_diagonal(self.threads, self.axes, self.tangent, self._squares, self._plan, out)
        return self.space.add_overlaps(out)


@lane_helper
def _fetch_part(tangent: Tangent, first: int, dimension: int, part: int) -> None:
    """Ask for the next block's tangent bit by bit, so that memory works while the core does."""
    state = packed(tangent.viscous, tangent.viscous)[first]
    count = -(-(tangent.viscous.shape[1] << dimension) // (2 * dimension))
    for entry in range(part * count, (part + 1) * count):
        prefetch(state, entry)


@lane_helper
def _fetch_next_row(field: Array, out: Array, component: int, place: Place, dimension: int) -> None:
    for layer in range(2 * dimension - 3):
        ahead = component, place[2] + layer, place[1] + 3, BLOCK * place[0]
        prefetch(sliding(field, field), ahead)
        prefetch(sliding(out, field), ahead)


@lane_helper
def _apply_matrix(
    matrix: Array, cell: Array, dimension: int, field: Array, out: Array, vectors: Array
) -> None:
    x, y, z = np.uintp(cell[0]), np.uintp(cell[1]), np.uintp(cell[2])  # these need no wrapping
    three, layers = np.uintp(3), np.uintp(spline_count(dimension) // 9)
    entry = np.uintp(0)
    for component in range(dimension):
        for k in range(z, z + layers):
            for j in range(y, y + three):
                for i in range(three):
                    vectors[0, entry + i] = field[component, k, j, x + i]
                entry += three
    multiply_matrix(matrix, dimension, vectors[0], vectors[1])
    entry = np.uintp(0)
    for component in range(dimension):
        for k in range(z, z + layers):
            for j in range(y, y + three):
                for i in range(three):
                    out[component, k, j, x + i] += vectors[1, entry + i]
                entry += three


@spread_alternately
def _apply(
    slab: int,
    _slabs: int,
    axes: tuple[int, ...],
    tangent: Tangent,
    tables: tuple[Array, Array],
    plan: tuple[Array, ...],
    field: Array,
    out: Array,
) -> None:
    (blocks, order, cut, matrices, starts), (trial, test) = plan, tables
    dimension, jets = len(axes), scratch(field, (8, 3, 4))
    for turn in range(starts[slab, 0], starts[slab + 1, 0]):
        place, first = place_of(blocks, order[turn]), order[turn] << dimension
        upcoming = order[min(turn + 1, len(order) - 1)] << dimension
        with_values = needs_values(tangent, first)
        for component in range(dimension):
            _fetch_part(tangent, upcoming, dimension, component)
            _fetch_next_row(field, out, component, place, dimension)
            evaluate_block(field, component, trial, place, dimension, with_values, jets)
        for point in range(1 << dimension):
            respond(tangent, first + point, dimension, jets[point])
        for component in range(dimension):
            _fetch_part(tangent, upcoming, dimension, dimension + component)
            integrate_block(jets, component, test, place, dimension, with_values, out)
    vectors = np.zeros((2, 6 * LANES), out.dtype)
    for cell in range(starts[slab, 1], starts[slab + 1, 1]):
        _apply_matrix(matrices[cell], cut[cell], dimension, field, out, vectors)


@spread_alternately
def _add_diagonal(
    slab: int,
    _slabs: int,
    axes: tuple[int, ...],
    tangent: Tangent,
    squares: Array,
    plan: tuple[Array, ...],
    out: Array,
) -> None:
    blocks, order, cut, matrices, starts = plan
    dimension, stiffness, moduli = len(axes), scratch(out, (8, 3, 4)), scratch(out, MODULI)
    for entry in range(MODULI):
        moduli[entry] = 0
    for turn in range(starts[slab, 0], starts[slab + 1, 0]):
        place, first = place_of(blocks, order[turn]), order[turn] << dimension
        count, with_values = count_moduli(tangent, first, dimension), needs_values(tangent, first)
        for point in range(1 << dimension):
            write_moduli(tangent, first + point, dimension, count, moduli)
            for i in range(dimension):
                for j in range(1 + dimension):
                    stiffness[point, i, j] = max(response(moduli, dimension, (i, j), (i, j)), 0)
        for i in range(dimension):
            integrate_block(stiffness, i, squares, place, dimension, with_values, out)
    count = spline_count(dimension)
    for cell in range(starts[slab, 1], starts[slab + 1, 1]):
        for entry in range(dimension * count):
            z, y, x = spline_index(cut, cell, entry % count)
            out[entry // count, z, y, x] += 2 * matrices[cell, 0, triangle_index(entry, entry)]
