"""A coarse grid's operator, gathered whole on every rank."""

import numpy as np
from mpi4py import MPI

from cutfem_vp.arrays import Array
from cutfem_vp.eb.decomposition import Decomposition
from cutfem_vp.eb.steady.averaging import averaged_operator, block_numbers, values_in_cells
from cutfem_vp.eb.steady.operators import Operator
from cutfem_vp.eb.steady.spaces import BLOCK, VelocitySpace


class Gathering:
    def __init__(self, part: Operator) -> None:
        self._part, layout = part, part.space.decomposition
        ends = [cuts[[0, -1]] for cuts in layout.cuts]
        space = VelocitySpace(part.space.edges, Decomposition(ends, layout.periodic, MPI.COMM_SELF))
        corner = np.pad(layout.start, (0, 3 - space.dimension))
        extents = zip(corner[::-1], part.space.extents, strict=True)
        self._here: tuple = (..., *(slice(start, start + extent) for start, extent in extents))

        cells, blocks, lanes = part.cells.in_blocks(part.space.cells[0])
        self._sources = values_in_cells(part, blocks, lanes)
        x, y, z = self._from_all(cells + corner).T
        near_walls = self._from_all(blocks >= part.cells.plain)
        kinds = np.zeros((*space.cell_shape[:2], space.blocks_per_row), np.int8)
        np.maximum.at(kinds, (z, y, x // BLOCK), 1 + near_walls)
        cut = self._from_all(part.cells.cut + corner)
        self._cut_order = np.lexsort(cut.T)
        self.operator = averaged_operator(space, kinds, cut[self._cut_order], part.tangent)

        blocks, lanes = block_numbers(self.operator)[z, y, x // BLOCK], x % BLOCK
        self._targets = values_in_cells(self.operator, blocks, lanes)
        self._targets[1] = values_in_cells(self.operator, blocks[near_walls], lanes[near_walls])[1]

    def _from_all(self, mine: Array) -> Array:
        return np.concatenate(self._part.space.comm.allgather(mine))

    def update(self) -> None:
        for (source, here), (target, there) in zip(self._sources, self._targets, strict=True):
            target[there] = self._from_all(source[here])
        self.operator.matrices[:] = self._from_all(self._part.matrices)[self._cut_order]

    def sum_shares(self, share: Array, whole: Array) -> None:
        whole[:] = 0
        whole[self._here] = share[..., : self._part.space.extents[2]]
        self._part.space.comm.Allreduce(MPI.IN_PLACE, whole)

    def own_part(self, whole: Array) -> Array:
        field = self._part.space.zeros(whole.dtype)
        field[..., : self._part.space.extents[2]] = whole[self._here]
        return field
