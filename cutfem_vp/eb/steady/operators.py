"""The velocity operator of one grid: matrix-free on whole cells, small matrices on cut ones."""

from dataclasses import dataclass

import numba
import numpy as np
from numba import prange

from cutfem_vp.arrays import Array
from cutfem_vp.eb.kernels import kernel, lane_helper, threaded_kernel
from cutfem_vp.eb.lanes import LANES, lane, packed, prefetch, scratch, sliding
from cutfem_vp.eb.steady.blocks import Place, evaluate_block, integrate_block, place_of
from cutfem_vp.eb.steady.cut_cells import spline_count, spline_index
from cutfem_vp.eb.steady.memory import aligned_zeros
from cutfem_vp.eb.steady.spaces import VelocitySpace
from cutfem_vp.eb.steady.tangent import Tangent, needs_values, respond, respond_to_unit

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
        self._run(*self._tables[field.dtype], field, out, diagonal=False)

    def _run(self, trial: Array, test: Array, field: Array, out: Array, diagonal: bool) -> None:
        cells = self.cells.blocks, self._order, self.cells.cut, self.matrices, self._slabs
        _apply(self._axes, self.tangent, trial, test, *cells, diagonal, field, out)

    def __call__(self, field: Array) -> Array:
        out = self.space.zeros(field.dtype)
        self.add_share(field, out)
        return self.space.add_overlaps(out)

    def diagonal(self) -> Array:
        """Close to the diagonal: in whole cells, products of unlike derivatives are left out."""
        out = self.space.zeros(self.dtype)
        self._run(self._squares, self._squares, out, out, diagonal=True)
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


@lane_helper
def _apply_block(
    tangent: Tangent,
    first: int,
    upcoming: int,
    trial: Array,
    test: Array,
    place: Place,
    dimension: int,
    field: Array,
    out: Array,
) -> None:
    jets, with_values = scratch(field, (8, 3, 4)), needs_values(tangent, first)
    for component in range(dimension):
        _fetch_part(tangent, upcoming, dimension, component)
        evaluate_block(field, component, trial, place, dimension, with_values, jets)
    for point in range(1 << dimension):
        respond(tangent, first + point, dimension, jets[point])
    for component in range(dimension):
        _fetch_part(tangent, upcoming, dimension, dimension + component)
        integrate_block(jets, component, test, place, dimension, with_values, out)


@lane_helper
def _add_block_diagonal(
    tangent: Tangent, first: int, squares: Array, place: Place, dimension: int, out: Array
) -> None:
    stiffness, flux = scratch(out, (8, 3, 4)), scratch(out, (3, 4))
    with_values = needs_values(tangent, first)
    for i in range(dimension):
        for point in range(1 << dimension):
            for j in range(0 if with_values else 1, 1 + dimension):
                respond_to_unit(tangent, first + point, dimension, i, j, flux)
                stiffness[point, i, j] = max(flux[i, j], 0)
        integrate_block(stiffness, i, squares, place, dimension, with_values, out)


@lane_helper
def _add_matrix_diagonal(
    matrices: Array, cut: Array, cell: int, dimension: int, out: Array
) -> None:
    count = spline_count(dimension)
    for entry in range(dimension * count):
        z, y, x = spline_index(cut, cell, entry % count)
        out[entry // count, z, y, x] += matrices[cell, entry, entry]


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
    bounds: Array,
    diagonal: bool,
    field: Array,
    out: Array,
) -> None:
    dimension = len(axes)
    for turn in range(bounds[0, 0], bounds[1, 0]):
        place, first = place_of(blocks, order[turn]), order[turn] << dimension
        if diagonal:
            _add_block_diagonal(tangent, first, test, place, dimension, out)
        else:
            upcoming = order[min(turn + 1, len(order) - 1)] << dimension
            _apply_block(tangent, first, upcoming, trial, test, place, dimension, field, out)
    for cell in range(bounds[0, 1], bounds[1, 1]):
        if diagonal:
            _add_matrix_diagonal(matrices, cut, cell, dimension, out)
        else:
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
    diagonal: bool,
    field: Array,
    out: Array,
) -> None:
    if len(slabs) == 2:
        _apply_slab(
            axes, tangent, trial, test, blocks, order, cut, matrices, slabs, diagonal, field, out
        )
        return
    for parity in range(2):
        for pair in prange(len(slabs) // 2):
            bounds = slabs[2 * np.intp(pair) + parity :]
            _apply_slab(
                axes,
                tangent,
                trial,
                test,
                blocks,
                order,
                cut,
                matrices,
                bounds,
                diagonal,
                field,
                out,
            )
