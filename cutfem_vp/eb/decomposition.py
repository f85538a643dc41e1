"""A box of cells dealt out to the ranks, one block to each.

Axis 0 is x. Arrays are indexed the other way round, [..., z, y, x], so that x is contiguous.
"""

from collections.abc import Sequence
from itertools import product
from math import prod

import numpy as np
from mpi4py import MPI

from cutfem_vp.arrays import Array
from cutfem_vp.errors import InputError

_HALO_TAG = 20_000
_LEAST_LAYERS = 4


def _cuts(cells: int, ranks: int) -> Array:
    """As even as they can be; a half rounds down."""
    return (2 * cells * np.arange(ranks + 1) + ranks - 1) // (2 * ranks)


class Decomposition:
    """`cuts[axis]` are the cell indices at which one rank's block ends and the next begins.

    `holders[x, y, z]` are the blocks' ranks, if only some have one. The others make no such object.
    """

    def __init__(
        self,
        cuts: Sequence[Array],
        periodic: Sequence[bool],
        comm: MPI.Intracomm,
        holders: Array | None = None,
    ) -> None:
        self.cuts = tuple(cuts)
        self.periodic = tuple(periodic)
        self.comm = comm
        self.cells = tuple(int(each[-1]) for each in cuts)
        self.ranks = tuple(len(each) - 1 for each in cuts)
        self.holders = (
            np.arange(comm.size).reshape(self.ranks, order="F") if holders is None else holders
        )
        self.place = tuple(np.argwhere(self.holders == comm.rank)[0].tolist())
        self.start = tuple(int(each[i]) for each, i in zip(cuts, self.place, strict=True))
        self.stop = tuple(int(each[i + 1]) for each, i in zip(cuts, self.place, strict=True))
        self._neighbours = [[self._beyond(a, side) for side in (0, 1)] for a in range(len(cuts))]

    @classmethod
    def balanced(
        cls, cells: Sequence[int], periodic: Sequence[bool], comm: MPI.Intracomm
    ) -> "Decomposition":
        """Even blocks with the least surface."""
        divisors = [d for d in range(1, comm.size + 1) if comm.size % d == 0]
        options = [
            ranks
            for ranks in product(divisors, repeat=len(cells))
            if prod(ranks) == comm.size
            and all(r == 1 or n // r >= _LEAST_LAYERS for n, r in zip(cells, ranks, strict=True))
        ]
        if not options:
            grid = " x ".join(map(str, cells))
            raise InputError(
                "n", f"{grid} cells are too few for {comm.size} ranks; use fewer ranks"
            )
        # Among equals, keep the rows along x whole: kernels are vectorized along them.
        ranks = min(options, key=lambda r: (np.sum((np.array(r) - 1) / cells), r))
        return cls([_cuts(*each) for each in zip(cells, ranks, strict=True)], periodic, comm)

    def with_cuts(self, cuts: Sequence[Array]) -> "Decomposition":
        """Another grid in as many blocks, on the same ranks."""
        return Decomposition(cuts, self.periodic, self.comm, self.holders)

    @property
    def dimension(self) -> int:
        return len(self.cells)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of an array of this rank's cells."""
        return tuple(b - a for a, b in zip(self.start[::-1], self.stop[::-1], strict=True))

    def neighbour(self, axis: int, side: int) -> int | None:
        """The rank beyond the lower (0) or upper (1) side of this block; None at a face."""
        return self._neighbours[axis][side]

    def _beyond(self, axis: int, side: int) -> int | None:
        place = list(self.place)
        place[axis] += 2 * side - 1
        if not self.periodic[axis] and not 0 <= place[axis] < self.ranks[axis]:
            return None
        return int(self.holders[tuple(np.mod(place, self.ranks))])

    def owners(self, cells: Array) -> Array:
        """The rank that holds each cell, given as rows of indices along x, y, z."""
        place = [np.searchsorted(c, cells[:, a], side="right") - 1 for a, c in enumerate(self.cuts)]
        return self.holders.take(np.ravel_multi_index(place, self.ranks, mode="clip"))

    def swap(self, axis: int, lower: Array, upper: Array) -> list[Array | None]:
        """Send layers to the neighbours along an axis. Returns theirs, or None at a face."""
        received: list[Array | None] = [None, None]
        requests = []
        for side, layer in enumerate(map(np.ascontiguousarray, (lower, upper))):
            if (rank := self.neighbour(axis, side)) is not None:
                received[side] = buffer = np.empty(layer.shape, layer.dtype)
                requests.append(self.comm.Irecv(buffer, rank, tag=_HALO_TAG + 1 - side))
                requests.append(self.comm.Isend(layer, rank, _HALO_TAG + side))
        MPI.Request.Waitall(requests)
        return received
