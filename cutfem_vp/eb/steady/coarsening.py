"""Coarser grids and their operators.

Whole cells hand down volume averages of their tangent. Cut cells hand down their matrices exactly
(Galerkin), because a spline that barely reaches the fluid tolerates no approximation.
"""

from itertools import pairwise

import numpy as np
from numba import prange

from cutfem_vp.arrays import Array
from cutfem_vp.eb.decomposition import Decomposition
from cutfem_vp.eb.kernels import kernel, threaded_kernel
from cutfem_vp.eb.lanes import LANES, packed, scratch, sliding, zero
from cutfem_vp.eb.steady.kronecker import Kronecker
from cutfem_vp.eb.steady.memory import aligned_zeros
from cutfem_vp.eb.steady.operators import Cells, Operator
from cutfem_vp.eb.steady.quadrature import gauss
from cutfem_vp.eb.steady.spaces import BLOCK, VelocitySpace
from cutfem_vp.eb.steady.splines import Splines
from cutfem_vp.eb.steady.tangent import (
    Tangent,
    respond_to_unit,
    strain_entry,
    strain_size,
    triangle_index,
)
from cutfem_vp.eb.steady.threads import spread


def coarser_space(space: VelocitySpace, widest: float) -> VelocitySpace:
    """Merge pairs of cells that are at most `widest` together, keeping two cells on each rank.

    Long cells of a graded grid wait for the others, which is what a point smoother needs.
    """
    edges, cuts = [], []
    for line, bounds in zip(space.edges, space.decomposition.cuts, strict=True):
        kept = [0]
        for start, stop in pairwise(bounds):
            merges = stop - start - 2
            while (at := kept[-1]) < stop:
                merge = merges > 0 and at + 2 <= stop and line[at + 2] - line[at] <= widest
                merges -= merge
                kept.append(at + 1 + int(merge))
        edges.append(line[kept])
        cuts.append(np.searchsorted(kept, bounds))
    return VelocitySpace(edges, Decomposition(cuts, space.decomposition.periodic, space.comm))


def _shares(fine: Splines, coarse: Splines, parents: Array) -> Array:
    """[cell, fine Gauss point, coarse one]: the weight of the first in the second's average."""
    places, _ = gauss(2)
    offsets = (fine.edges[:-1] - coarse.edges[parents])[:, None] + fine.widths[:, None] * places
    upper = np.clip((offsets / coarse.widths[parents, None] - places[0]) / np.ptp(places), 0, 1)
    return np.stack([1 - upper, upper], -1) * (fine.widths / coarse.widths[parents])[:, None, None]


def _groups(labels: Array) -> tuple[Array, Array]:
    """Indices sorted by their label, and where each label's run starts."""
    order = np.argsort(labels, kind="stable")
    return order, np.append(np.flatnonzero(np.diff(labels[order], prepend=-1)), len(labels))


class Coarsening:
    """The operator one level below `fine`, and the transfers between the two."""

    def __init__(self, fine: Operator, space: VelocitySpace, all_general: bool) -> None:
        self.fine = fine
        dimension, dtype = space.dimension, fine.dtype
        pairs = list(zip(space.axes, fine.space.axes, strict=True))
        self.prolong = Kronecker([coarse.prolongation(line) for coarse, line in pairs], dtype)
        self.restrict = self.prolong.transposed()

        self._parents = np.zeros((3, BLOCK + max(fine.space.cells)), np.intp)
        self._refinements = np.zeros((*self._parents.shape, 3, 3), dtype)
        self._refinements[2, 0, 0, 0] = 1
        shares = []
        for axis, (coarse, line) in enumerate(pairs):
            parents, self._refinements[axis, : line.cells] = coarse.refinement(line)
            self._parents[axis] = np.pad(parents, (0, self._parents.shape[1] - line.cells), "edge")
            shares.append(_shares(line, coarse, parents).astype(dtype))
        self._shares = fine.space.in_lanes(shares)

        blocks, plain = self._find_blocks(space, all_general)
        x, y, z = (self._parents[axis, fine.cells.cut[:, axis]] for axis in range(3))
        labels = np.ravel_multi_index((z, y, x), space.cell_shape)
        self._families = order, starts = _groups(labels)
        cut = np.stack([x, y, z], axis=-1)[order[starts[:-1]]]

        points, strains, jets = 2**dimension, 3 * (dimension - 1), dimension * (1 + dimension)
        tangent = Tangent(
            compact=aligned_zeros((points * plain, strains * (strains + 1) // 2, LANES), dtype),
            weights=fine.tangent.weights[:0],
            transport=fine.tangent.transport[:0],
            general=aligned_zeros((points * (len(blocks) - plain), jets**2, LANES), dtype),
            diffusion=fine.tangent.diffusion[:0],
            plain=points * plain,
            averaged=True,
        )
        self.operator = Operator(space, Cells(blocks, plain, cut), tangent)

    def _find_blocks(self, space: VelocitySpace, all_general: bool) -> tuple[Array, int]:
        """A block is plain if all its children are, and there is no inertia."""
        fine = self.fine.cells
        y, z = self._parents[1, fine.blocks[:, 1]], self._parents[2, fine.blocks[:, 2]]
        kinds = np.zeros((*space.cell_shape[:2], space.blocks_per_row), np.int8)
        first_general = 0 if all_general or len(self.fine.tangent.transport) else fine.plain
        for kind, children in (1, slice(first_general)), (2, slice(first_general, None)):
            for end in 0, BLOCK - 1:
                x = self._parents[0, BLOCK * fine.blocks[children, 0] + end] // BLOCK
                kinds[z[children], y[children], x] = kind
        plain, general = np.argwhere(kinds == 1), np.argwhere(kinds == 2)
        blocks = np.concatenate([plain, general])
        self._slots = np.zeros(kinds.shape, np.intp)
        self._slots[tuple(blocks.T)] = np.arange(len(blocks))
        self._rows = _groups(z * space.cell_shape[1] + y)
        return np.ascontiguousarray(blocks[:, ::-1]), len(plain)

    def update(self) -> None:
        """Follow the fine operator."""
        fine, coarse = self.fine, self.operator
        coarse.tangent.compact[:] = 0
        coarse.tangent.general[:] = 0
        coarse.matrices[:] = 0
        axes = tuple(range(fine.space.dimension))
        transfer = self._shares, self._parents, self._slots
        _average_rows(axes, fine.tangent, fine.cells.blocks, *self._rows, *transfer, coarse.tangent)
        _project_matrices(
            fine.matrices, fine.cells.cut, *self._families, self._refinements, coarse.matrices
        )


@threaded_kernel
def _average_rows(
    axes: tuple[int, ...],
    fine: Tangent,
    blocks: Array,
    order: Array,
    starts: Array,
    shares: Array,
    parents: Array,
    slots: Array,
    coarse: Tangent,
) -> None:
    ways = 16
    for way in prange(ways):
        for row in range(way, len(starts) - 1, ways):
            for turn in range(starts[row], starts[row + 1]):
                _average_block(axes, fine, blocks, order[turn], shares, parents, slots, coarse)


@kernel
def _average_block(
    axes: tuple[int, ...],
    fine: Tangent,
    blocks: Array,
    block: int,
    shares: Array,
    parents: Array,
    slots: Array,
    coarse: Tangent,
) -> None:
    """Add a block's tangent to its parents', which lie in one coarse block or two."""
    dimension = len(axes)
    points, width = 1 << dimension, 1 + dimension
    i, j, k = blocks[block, 0], blocks[block, 1], blocks[block, 2]
    table, share = packed(shares, shares), scratch(shares, (8, 8))
    for q in range(points):
        for p in range(points):
            across = table[1, j, q // 2 % 2, p // 2 % 2] * table[2, k, q // 4, p // 4]
            share[q, p] = table[0, i, q % 2, p % 2] * across

    lanes, fluxes = parents[0, BLOCK * i : BLOCK * (i + 1)], scratch(shares, (8, 3, 4))
    sums = np.empty(LANES, shares.dtype)
    for home in range(lanes[0] // BLOCK, lanes[-1] // BLOCK + 1):
        first = points * slots[parents[2, k], parents[1, j], home]
        plain = first < coarse.plain
        out = coarse.compact[first:] if plain else coarse.general[first - coarse.plain :]
        size = strain_size(dimension) if plain else dimension * width
        start, stop = (
            np.searchsorted(lanes, BLOCK * home),
            np.searchsorted(lanes, BLOCK * home + BLOCK),
        )
        for column in range(size):
            a, b = strain_entry(column, dimension) if plain else divmod(column, width)
            for q in range(points):
                respond_to_unit(fine, points * block + q, dimension, a, b + plain, fluxes[q])
            for row in range(column + 1 if plain else size):
                a, b = strain_entry(row, dimension) if plain else divmod(row, width)
                entry = triangle_index(row, column) if plain else size * column + row
                for p in range(points):
                    average = zero(shares)
                    for q in range(points):
                        average += share[q, p] * fluxes[q, a, b + plain]
                    sliding(sums, shares)[0] = average
                    for child in range(start, stop):
                        out[p, entry, lanes[child] - BLOCK * home] += sums[child]


@kernel
def _project_matrix(matrix: Array, cell: Array, refinements: Array, out: Array) -> None:
    """Add P^T matrix P, where P gives the cell's coefficients from its parent's."""
    size = len(matrix)
    count = 27 if size == 81 else 9
    x, y, z = refinements[0, cell[0]], refinements[1, cell[1]], refinements[2, cell[2]]
    refinement = np.empty((count, count), matrix.dtype)
    for a in range(count):
        for b in range(count):
            refinement[a, b] = x[a % 3, b % 3] * y[a // 3 % 3, b // 3 % 3] * z[a // 9, b // 9]
    half = (matrix.reshape(-1, count) @ refinement).reshape(size, size)
    for first in range(0, size, count):
        whole = refinement.T @ half[first : first + count]
        for a in range(count):
            for b in range(size):
                out[first + a, b] += whole[a, b]


@spread
def _project_matrices(
    piece: int,
    pieces: int,
    matrices: Array,
    cells: Array,
    order: Array,
    starts: Array,
    refinements: Array,
    out: Array,
) -> None:
    for parent in range(piece, len(out), pieces):
        for turn in range(starts[parent], starts[parent + 1]):
            _project_matrix(matrices[order[turn]], cells[order[turn]], refinements, out[parent])
