"""A uniform grid, of which each rank stores one block."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.decomposition import Decomposition
from cutfem_vp.eb.projection.grid.storage import CellStorage, End, NodeStorage

type Index = tuple[slice | int, ...]


class Lattice(CellStorage):
    """`origin` is where the first owned entry lies in the padded block, of size `extent`."""

    def __init__(
        self, decomposition: Decomposition, origin: Sequence[int], extent: Sequence[int]
    ) -> None:
        super().__init__(decomposition.comm, extent)
        self.decomposition = decomposition
        self.counts = decomposition.shape[::-1]
        self.origin = tuple(int(each) for each in origin)
        first = int(np.dot(self.origin, self.strides))
        self.span = first, first + int(np.dot(np.subtract(self.counts, 1), self.strides)) + 1
        self.row_length = self.strides[1]
        self.interior = tuple(
            slice(o, o + n) for o, n in zip(self.origin[::-1], self.counts[::-1], strict=True)
        )
        self.owned = self.rows = self.zeros(dtype=np.bool_)
        self.block(self.owned)[self.interior] = True
        self.links = [self.owned] * self.dimension
        self.ends = [
            (axis, side)
            for axis in range(self.dimension)
            for side in (0, 1)
            if decomposition.neighbour(axis, side) is None
        ]
        self._halos = {width: self._plan_halo(width) for width in (1, 2)}

    @classmethod
    def padded(cls, decomposition: Decomposition, ghosts: int) -> "Lattice":
        extent = [count + 2 * ghosts for count in decomposition.shape[::-1]]
        return cls(decomposition, [ghosts] * decomposition.dimension, extent)

    def along(self, axis: int, where: slice | int) -> Index:
        """Selects whole layers of a block."""
        return (..., where, *(slice(None),) * axis)  # type: ignore[arg-type]

    @cached_property
    def _end_layers(self) -> dict[End, Array]:
        numbers, layers = self.block(np.arange(self.size)), {}
        for axis, (first, count) in enumerate(zip(self.origin, self.counts, strict=True)):
            for side in 0, 1:
                layer = numbers[self.along(axis, first + side * (count - 1))].flatten()
                place, ranks = self.decomposition.place[axis], self.decomposition.ranks[axis]
                layers[axis, side] = layer if place == side * (ranks - 1) else layer[:0]
        return layers

    def end(self, axis: int, side: int) -> Array:
        return self._end_layers[axis, side]

    def _local(self, flat: Array) -> Array:
        return np.stack(np.unravel_index(flat, self.shape)[::-1], axis=-1) - self.origin

    def indices(self, flat: Array) -> Array:
        return self._local(flat) + self.decomposition.start

    def flat(self, indices: Array) -> Array:
        return (indices - self.decomposition.start + self.origin) @ np.array(self.strides)

    def near(self, flat: Array, depth: int) -> Array:
        local = self._local(flat)
        return np.all((local >= -depth) & (local < np.add(self.counts, depth)), axis=1)

    def find(self, indices: Array) -> tuple[Array, Array]:
        owners, entries, stride = self.decomposition.owners(indices), 0, np.array(1)
        for axis, cuts in enumerate(self.decomposition.cuts):
            place = np.searchsorted(cuts, indices[:, axis], side="right") - 1
            entries = entries + (indices[:, axis] - cuts[place] + self.origin[axis]) * stride
            stride = stride * (np.diff(cuts)[place] + 2 * self.origin[axis])
        return owners, np.asarray(entries)

    def with_corners(self) -> tuple["Lattice", Array]:
        extent = np.add(self.shape[::-1], 1).tolist()
        return Lattice(self.decomposition, self.origin, extent), np.arange(self.shape[0])

    def nodes(self, open_ends: Sequence[End]) -> "NodeLattice":
        return NodeLattice(self, open_ends)

    def _plan_halo(self, width: int) -> list[tuple[int, list[Index], list[Index]]]:
        plan = []
        for axis, (first, count) in enumerate(zip(self.origin, self.counts, strict=True)):
            if (axis, 0) not in self.ends or (axis, 1) not in self.ends:
                starts = first, first + count - width, first - width, first + count
                layers = [self.along(axis, slice(start, start + width)) for start in starts]
                plan.append((axis, layers[:2], layers[2:]))
        return plan

    def exchange(self, values: Array, width: int = 1) -> None:
        for axis, sent, ghosts in self._halos[width]:
            block = self.block(values)
            if self.decomposition.ranks[axis] == 1:
                block[ghosts[0]], block[ghosts[1]] = block[sent[1]], block[sent[0]]
                continue
            received = self.decomposition.swap(axis, block[sent[0]], block[sent[1]])
            for place, layer in zip(ghosts, received, strict=True):
                if layer is not None:
                    block[place] = layer


class NodeLattice(Lattice, NodeStorage):
    """The free nodes of a lattice of cells. Its `indices` count from the first that is free."""

    def __init__(self, cells: Lattice, open_ends: Sequence[End]) -> None:
        self._cells, periodic = cells, cells.decomposition.periodic
        cuts, origin = [each.copy() for each in cells.decomposition.cuts], list(cells.origin)
        for axis in np.flatnonzero(np.logical_not(periodic)).tolist():
            cuts[axis][-1] += (axis, 1) not in open_ends
            if (axis, 0) in open_ends:
                cuts[axis][1:] -= 1
                origin[axis] += (axis, 0) in cells.ends
        super().__init__(Decomposition(cuts, periodic, cells.comm), origin, cells.shape[::-1])

    def on_face(self, axis: int, side: int) -> Array:
        cells = self._cells
        nodes = cells.end(axis, side) + side * cells.strides[axis]
        local = cells._local(nodes)
        counts = [count + ((a, 1) in cells.ends) for a, count in enumerate(cells.counts)]
        return nodes[np.all((local >= 0) & (local < counts), axis=1)]
