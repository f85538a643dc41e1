"""The velocity operator of one grid: matrix-free on whole cells, small matrices on cut ones."""

from dataclasses import dataclass

import numba
import numpy as np
from numba import prange

from cutfem_vp.arrays import Array
from cutfem_vp.eb.kernels import kernel, lane_helper, threaded_kernel
from cutfem_vp.eb.lanes import LANES, lane, packed, prefetch, scratch, sliding
from cutfem_vp.eb.steady.blocks import evaluate_block, integrate_block, place_of
from cutfem_vp.eb.steady.cut_cells import spline_count, spline_index
from cutfem_vp.eb.steady.spaces import VelocitySpace
from cutfem_vp.eb.steady.tangent import Tangent, needs_values, respond, respond_to_unit
from cutfem_vp.eb.steady.vectors import aligned_zeros

_WORTH_THREADS = 100
"""Fewer blocks and cut cells than this are not worth waking another thread for."""


@dataclass(frozen=True, eq=False)
class Cells:
    """Where an operator acts. Rows are indices along x, y and z."""

    blocks: Array
    """Plain blocks, then the others, each kind in the order of the field's memory."""
    plain: int
    cut: Array
    """In the order of the field's memory."""


class Operator:
    def __init__(self, space: VelocitySpace, cells: Cells, tangent: Tangent) -> None:
        self.space, self.cells, self.tangent = space, cells, tangent
        self.dtype = tangent.compact.dtype
        size = space.dimension * 3**space.dimension
        self.matrices = aligned_zeros((len(cells.cut), size, size), self.dtype)
        self._order = np.lexsort(cells.blocks.T)
        self._slabs = self._deal_slabs()
        self._axes = tuple(range(space.dimension))  # its length is known at compile time
        self._tables = {
            dtype: (space.tables(dtype), space.tables(dtype, weighted=True))
            for dtype in {self.dtype, np.dtype(float)}
        }
        self._squares = space.tables(self.dtype, power=2, weighted=True)

    def _deal_slabs(self) -> Array:
        """Rows of (first block, first cut cell) for slabs of equal work, two for each thread.

        Slabs are at least two cells thick, so that every other one can run at the same time.
        """
        axis = self.space.dimension - 1
        layers = self.cells.blocks[self._order, axis], self.cells.cut[:, axis]
        work = np.sort(np.concatenate(layers))
        threads = min(numba.get_num_threads(), len(work) // _WORTH_THREADS)
        cuts = [0]
        for slab in range(1, 2 * threads if threads > 1 else 0):
            cuts.append(max(cuts[-1] + 2, work[slab * len(work) // (2 * threads)]))
        bounds = [*cuts, np.inf]
        return np.stack([np.searchsorted(each, bounds) for each in layers], axis=-1)

    def add_share(self, field: Array, out: Array) -> None:
        """Add this rank's share of A field to `out`."""
        cells = self.cells.blocks, self._order, self.cells.cut, self.matrices
        _apply(
            self._axes, self.tangent, *self._tables[field.dtype], *cells, self._slabs, field, out
        )

    def __call__(self, field: Array) -> Array:
        out = self.space.zeros(field.dtype)
        self.add_share(field, out)
        return self.space.add_overlaps(out)

    def diagonal(self) -> Array:
        """Close to the diagonal: in whole cells, products of unlike derivatives are left out."""
        out = self.space.zeros(self.dtype)
        cells = self.cells.blocks, self.cells.cut, self.matrices
        _add_diagonal(self._axes, self.tangent, self._squares, *cells, out)
        return self.space.add_overlaps(out)


@lane_helper
def _fetch_part(tangent: Tangent, first: int, dimension: int, part: int) -> None:
    """Ask for the next block's tangent bit by bit, so that memory works while the core does."""
    state = packed(tangent.compact, tangent.compact)[first]
    count = -(-(tangent.compact.shape[1] << dimension) // (2 * dimension))
    for entry in range(part * count, (part + 1) * count):
        prefetch(state, entry)


@lane_helper
def _apply_matrix(
    matrices: Array, cut: Array, cell: int, dimension: int, field: Array, out: Array
) -> None:
    count = spline_count(dimension)
    vectors = (dimension * count + LANES - 1) // LANES
    matrix, sums = sliding(matrices, field)[cell], scratch(field, 6)
    for vector in range(vectors):
        sums[vector] = 0
    for component in range(dimension):
        for row in range(0, count, 3):
            z, y, x = spline_index(cut, cell, row)
            for step in range(3):
                coefficient = field[component, z, y, x + step]
                column = matrix[component * count + row + step]
                for vector in range(vectors):
                    sums[vector] += coefficient * column[LANES * vector]
    for component in range(dimension):
        for row in range(0, count, 3):
            z, y, x = spline_index(cut, cell, row)
            for step in range(3):
                entry = component * count + row + step
                out[component, z, y, x + step] += lane(sums[entry // LANES], entry % LANES)


@kernel
def _apply_slab(
    axes: tuple[int, ...],
    tangent: Tangent,
    trial: Array,
    test: Array,
    blocks: Array,
    order: Array,
    cut: Array,
    matrices: Array,
    slabs: Array,
    slab: int,
    field: Array,
    out: Array,
) -> None:
    dimension = len(axes)
    points, jets = 1 << dimension, scratch(field, (8, 3, 4))
    for turn in range(slabs[slab, 0], slabs[slab + 1, 0]):
        place, first = place_of(blocks, order[turn]), points * order[turn]
        with_values = needs_values(tangent, first)
        upcoming = points * order[min(turn + 1, len(order) - 1)]
        for component in range(dimension):
            _fetch_part(tangent, upcoming, dimension, component)
            evaluate_block(field, component, trial, place, dimension, with_values, jets)
        for point in range(points):
            respond(tangent, first + point, dimension, jets[point])
        for component in range(dimension):
            _fetch_part(tangent, upcoming, dimension, dimension + component)
            integrate_block(jets, component, test, place, dimension, with_values, out)
    for cell in range(slabs[slab, 1], slabs[slab + 1, 1]):
        _apply_matrix(matrices, cut, cell, dimension, field, out)


@threaded_kernel
def _apply(
    axes: tuple[int, ...],
    tangent: Tangent,
    trial: Array,
    test: Array,
    blocks: Array,
    order: Array,
    cut: Array,
    matrices: Array,
    slabs: Array,
    field: Array,
    out: Array,
) -> None:
    if len(slabs) == 2:
        _apply_slab(axes, tangent, trial, test, blocks, order, cut, matrices, slabs, 0, field, out)
        return
    for parity in range(2):
        for pair in prange(len(slabs) // 2):
            slab = 2 * int(np.intp(pair)) + parity
            _apply_slab(
                axes, tangent, trial, test, blocks, order, cut, matrices, slabs, slab, field, out
            )


@kernel
def _add_diagonal(
    axes: tuple[int, ...],
    tangent: Tangent,
    squares: Array,
    blocks: Array,
    cut: Array,
    matrices: Array,
    out: Array,
) -> None:
    dimension = len(axes)
    points, count = 1 << dimension, spline_count(dimension)
    stiffness, flux = scratch(out, (8, 3, 4)), scratch(out, (3, 4))
    for block in range(len(blocks)):
        with_values = needs_values(tangent, points * block)
        for point in range(points):
            for i in range(dimension):
                for j in range(0 if with_values else 1, 1 + dimension):
                    respond_to_unit(tangent, points * block + point, dimension, i, j, flux)
                    stiffness[point, i, j] = max(flux[i, j], 0)
        place = place_of(blocks, block)
        for component in range(dimension):
            integrate_block(stiffness, component, squares, place, dimension, with_values, out)
    for cell in range(len(cut)):
        for entry in range(dimension * count):
            z, y, x = spline_index(cut, cell, entry % count)
            out[entry // count, z, y, x] += matrices[cell, entry, entry]
