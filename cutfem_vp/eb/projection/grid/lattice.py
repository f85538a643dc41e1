"""One rank's block of cells or nodes, stored flat with ghosts all round.

A neighbour along an axis is then a fixed stride away, so that a stencil is one loop in any
dimension. A value on a face, or on an edge between nodes, is stored with the entry above it.
"""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np
from mpi4py import MPI

from cutfem_vp.arrays import Array
from cutfem_vp.eb.decomposition import Decomposition

type Index = tuple[slice | int, ...]


class Lattice:
    """`origin` is where the first owned entry lies in the padded block, of size `extent`."""

    def __init__(
        self, decomposition: Decomposition, origin: Sequence[int], extent: Sequence[int]
    ) -> None:
        self.decomposition = decomposition
        self.comm, self.total = decomposition.comm, decomposition.total
        self.dimension = decomposition.dimension
        self.counts = decomposition.shape[::-1]
        self.origin = tuple(int(each) for each in origin)
        self.shape = tuple(int(each) for each in extent[::-1])
        self.size = prod(self.shape)
        self.strides = tuple(prod(self.shape[::-1][:axis]) for axis in range(self.dimension))
        first = int(np.dot(self.origin, self.strides))
        self.span = first, first + int(np.dot(np.subtract(self.counts, 1), self.strides)) + 1
        """The range of flat indices that holds the owned entries, and the ghosts between rows."""
        self.interior = tuple(
            slice(o, o + n) for o, n in zip(self.origin[::-1], self.counts[::-1], strict=True)
        )
        self.ends = [
            (axis, side)
            for axis in range(self.dimension)
            for side in (0, 1)
            if decomposition.neighbour(axis, side) is None
        ]
        """The sides of this block that lie on faces of the box."""
        self._halos = {width: self._plan_halo(width) for width in (1, 2)}

    @classmethod
    def padded(cls, decomposition: Decomposition, ghosts: int) -> "Lattice":
        extent = [count + 2 * ghosts for count in decomposition.shape[::-1]]
        return cls(decomposition, [ghosts] * decomposition.dimension, extent)

    def zeros(self, *components: int, dtype: type = np.float64) -> Array:
        return np.zeros((*components, self.size), dtype)

    def block(self, values: Array) -> Array:
        """A view of flat values, indexed [..., z, y, x]."""
        return values.reshape(values.shape[:-1] + self.shape)

    def along(self, axis: int, where: slice | int) -> Index:
        """Selects whole layers of a block."""
        return (..., where, *(slice(None),) * axis)  # type: ignore[arg-type]

    def end_layer(self, axis: int, side: int, depth: int = 0) -> Index:
        """The owned layer that is `depth` in from one side; negative depths are ghosts."""
        inward = self.counts[axis] - 1 - depth if side else depth
        return self.along(axis, self.origin[axis] + inward)

    def end_faces(self, axis: int, side: int) -> Index:
        """Where the values on the faces that close one side are stored."""
        return self.end_layer(axis, side, -side)

    @cached_property
    def owned(self) -> Array:
        mask = self.zeros(dtype=np.bool_)
        self.block(mask)[self.interior] = True
        return mask

    def indices(self, flat: Array) -> Array:
        """Indices in the whole grid, as rows of x, y, z. Those of ghosts may lie outside it."""
        local = np.stack(np.unravel_index(flat, self.shape)[::-1], axis=-1)
        return local - self.origin + self.decomposition.start

    def flat(self, indices: Array) -> Array:
        return (indices - self.decomposition.start + self.origin) @ np.array(self.strides)

    def _plan_halo(self, width: int) -> list[tuple[int, list[Index], list[Index]]]:
        plan = []
        for axis, (first, count) in enumerate(zip(self.origin, self.counts, strict=True)):
            if (axis, 0) not in self.ends or (axis, 1) not in self.ends:
                starts = first, first + count - width, first - width, first + count
                layers = [self.along(axis, slice(start, start + width)) for start in starts]
                plan.append((axis, layers[:2], layers[2:]))
        return plan

    def exchange(self, values: Array, width: int = 1) -> None:
        """Fill the ghosts that other ranks own, or that wrap round; corners included."""
        for axis, sent, ghosts in self._halos[width]:
            block = self.block(values)
            if self.decomposition.ranks[axis] == 1:
                block[ghosts[0]], block[ghosts[1]] = block[sent[1]], block[sent[0]]
                continue
            received = self.decomposition.swap(axis, block[sent[0]], block[sent[1]])
            for place, layer in zip(ghosts, received, strict=True):
                if layer is not None:
                    block[place] = layer

    def greatest(self, local: float) -> float:
        return local if self.comm.size == 1 else self.comm.allreduce(local, MPI.MAX)
