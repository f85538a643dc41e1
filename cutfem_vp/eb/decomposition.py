"""A box of cells dealt out to the ranks, as PETSc's distributed array (DMDA) lays it out.

Axis 0 is x. Arrays are indexed the other way round, [..., z, y, x], so that x is contiguous.
"""

from collections.abc import Sequence
from itertools import product
from math import prod
from typing import cast

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from cutfem_vp.arrays import Array
from cutfem_vp.errors import InputError

_HALO_TAG = 20_000


def _cuts(work: Array, ranks: int, multiple: int, least: int) -> Array:
    done, cuts = np.append(0, np.cumsum(work)), [0]
    for later in reversed(range(1, ranks)):
        allowed = np.arange(cuts[-1] + least, len(work) - least * later + 1, multiple)
        cuts.append(allowed[abs(done[allowed] - done[-1] * (1 - later / ranks)).argmin()])
    return np.array([*cuts, len(work)])


class Decomposition:
    """`cuts[axis]` are the cell indices at which one rank's block ends and the next begins."""

    def __init__(
        self, cuts: Sequence[Array], periodic: Sequence[bool], comm: MPI.Intracomm
    ) -> None:
        self.cuts = tuple(cuts)
        self.periodic = tuple(periodic)
        self.comm = comm
        self.cells = tuple(int(each[-1]) for each in cuts)
        self.ranks = tuple(len(each) - 1 for each in cuts)
        self.place = tuple(int(i) for i in np.unravel_index(comm.rank, self.ranks, order="F"))
        self.start = tuple(int(each[i]) for each, i in zip(cuts, self.place, strict=True))
        self.stop = tuple(int(each[i + 1]) for each, i in zip(cuts, self.place, strict=True))
        self._neighbours = [[self._beyond(a, side) for side in (0, 1)] for a in range(len(cuts))]

    @classmethod
    def balanced(
        cls,
        cells: Sequence[int],
        periodic: Sequence[bool],
        comm: MPI.Intracomm,
        *,
        multiple: int = 1,
        least: int = 4,
        work: Sequence[Array] | None = None,
    ) -> "Decomposition":
        """Blocks with the least surface, cut at multiples of `multiple`, none under `least`.

        They share out `work[axis][layer]` evenly along each axis; by default, the cells.
        """
        divisors = [d for d in range(1, comm.size + 1) if comm.size % d == 0]
        widest = -(-least // multiple) * multiple
        options = [
            ranks
            for ranks in product(divisors, repeat=len(cells))
            if prod(ranks) == comm.size
            and all(r == 1 or n // r >= widest for n, r in zip(cells, ranks, strict=True))
        ]
        if not options:
            grid = " x ".join(map(str, cells))
            raise InputError(
                "n", f"{grid} cells are too few for {comm.size} ranks; use fewer ranks"
            )
        # Among equals, keep the rows along x whole: kernels are vectorized along them.
        ranks = min(options, key=lambda r: (np.sum((np.array(r) - 1) / cells), r))
        layers = work or [np.ones(count) for count in cells]
        cuts = [_cuts(*each, multiple, widest) for each in zip(layers, ranks, strict=True)]
        return cls(cuts, periodic, comm)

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
        return int(np.ravel_multi_index(place, self.ranks, mode="wrap", order="F"))

    def owners(self, cells: Array) -> Array:
        """The rank that holds each cell, given as rows of indices along x, y, z."""
        place = [np.searchsorted(c, cells[:, a], side="right") - 1 for a, c in enumerate(self.cuts)]
        return np.ravel_multi_index(place, self.ranks, mode="clip", order="F")

    def dmda(self, *, extra: int = 0, components: int = 1, ghosts: int = 1) -> PETSc.DMDA:
        """The DMDA of a field with `extra` more entries than cells along each closed axis.

        That is 0 for cell values and 1 for nodal ones. The last rank along the axis owns them.
        """
        counts = [np.diff(each) for each in self.cuts]
        for count, periodic in zip(counts, self.periodic, strict=True):
            count[-1] += 0 if periodic else extra
        return PETSc.DMDA().create(
            dim=self.dimension,
            dof=components,
            sizes=[int(count.sum()) for count in counts],
            proc_sizes=self.ranks,
            ownership_ranges=[count.tolist() for count in counts],
            boundary_type=["periodic" if periodic else "none" for periodic in self.periodic],
            stencil_type="box",
            stencil_width=ghosts,
            comm=self.comm,
        )

    def swap(self, axis: int, lower: Array, upper: Array) -> list[Array | None]:
        """Send layers to the neighbours along an axis. Returns theirs, or None at a face."""
        if self.ranks[axis] == 1:
            return [upper.copy(), lower.copy()] if self.periodic[axis] else [None, None]
        received: list[Array | None] = [None, None]
        requests = []
        for side, (rank, layer) in enumerate(
            zip(self._neighbours[axis], (lower, upper), strict=True)
        ):
            if rank is not None:
                received[side] = buffer = np.empty(layer.shape, layer.dtype)
                requests.append(self.comm.Irecv(buffer, rank, tag=_HALO_TAG + 1 - side))
                requests.append(
                    self.comm.Isend(np.ascontiguousarray(layer), rank, _HALO_TAG + side)
                )
        MPI.Request.Waitall(requests)
        return received

    def total[T](self, mine: T) -> T:
        """The sum of every rank's value."""
        if self.comm.size == 1:
            return mine
        if not isinstance(mine, float | np.ndarray):
            return self.comm.allreduce(mine)
        values = np.array(mine, float, order="C")  # a buffer travels far faster than a pickle
        self.comm.Allreduce(MPI.IN_PLACE, values.reshape(-1))
        return cast(T, float(values) if isinstance(mine, float) else values)
