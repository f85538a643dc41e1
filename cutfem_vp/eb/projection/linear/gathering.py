"""One stage of moving a small grid on to fewer ranks: blocks merge in pairs along every axis."""

from itertools import pairwise, product

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.decomposition import Decomposition
from cutfem_vp.eb.projection.grid.lattice import Index, Lattice

_TAG = 20_100


class Gathering:
    """The lowest rank of each group *leads* it, and alone has the `merged` block."""

    def __init__(self, lattice: Lattice) -> None:
        self._lattice, self._comm, blocks = lattice, lattice.comm, lattice.decomposition
        firsts = [place - place % 2 for place in blocks.place]
        self._leader = int(blocks.holders[*firsts])
        self.merged: Lattice | None = None
        if self._comm.rank != self._leader:
            return
        cuts = [np.append(each[:-1:2], each[-1]) for each in blocks.cuts]
        leaders = blocks.holders[(slice(None, None, 2),) * blocks.dimension]
        self.merged = Lattice.padded(Decomposition(cuts, blocks.periodic, self._comm, leaders), 1)
        spans = [
            [slice(*ends) for ends in pairwise(1 + each[first : first + 3] - each[first])]
            for each, first in zip(blocks.cuts, firsts, strict=True)
        ]
        group = blocks.holders[tuple(slice(first, first + 2) for first in firsts)].ravel().tolist()
        self._members: list[tuple[int, Index]] = [
            (rank, where[::-1]) for rank, where in zip(group, product(*spans), strict=True)
        ]

    def _owned(self, values: Array) -> Array:
        return self._lattice.block(values)[self._lattice.interior]

    def gather(self, part: Array, whole: Array | None) -> None:
        """Fill the leader's `whole` scalar field, but for its ghosts."""
        if self.merged is None or whole is None:
            self._comm.Send(self._owned(part).copy(), self._leader, _TAG)
            return
        for rank, where in self._members:
            place = self.merged.block(whole)[where]
            place[:] = self._owned(part) if rank == self._leader else self._received(rank, place)

    def scatter(self, whole: Array | None, part: Array) -> None:
        owned = self._owned(part)
        if self.merged is None or whole is None:
            owned[:] = self._received(self._leader, owned)
            return
        for rank, where in self._members:
            if rank == self._leader:
                owned[:] = self.merged.block(whole)[where]
            else:
                self._comm.Send(self.merged.block(whole)[where].copy(), rank, _TAG)

    def _received(self, rank: int, like: Array) -> Array:
        self._comm.Recv(buffer := np.empty(like.shape, like.dtype), rank, _TAG)
        return buffer
