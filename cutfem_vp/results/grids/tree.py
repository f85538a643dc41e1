"""A forest of quadtrees or octrees over a lattice. With no cell halved, it is just the lattice."""

from collections.abc import Iterator, Sequence

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.results.grids import lattices
from cutfem_vp.results.grids.lattices import Lines


class Tree:
    """Cells are numbered: first the lattice's, which are the roots, and then each one's children.

    A cell of level k has indices in the lattice refined k times, as in `Cells`.
    """

    def __init__(self, lines: Lines, halved: Sequence[Array] = ()) -> None:
        self.lines, self.dimension, self.depth = lines, len(lines), 0
        self.shape = np.array([len(line) - 1 for line in lines])
        self._roots = int(self.shape.prod())
        self._first_child = np.zeros(self._roots, dtype=np.int32)  # 0 for a leaf
        self._levels = np.zeros(0, dtype=np.int64)  # these two leave out the roots
        self._indices = np.zeros((0, self.dimension), dtype=np.int64)
        for level, indices in enumerate(halved):
            self.halve(self.find(np.asarray(indices, np.int64).reshape(-1, len(lines)), level))

    def __len__(self) -> int:
        return len(self._first_child)

    @property
    def leaf_count(self) -> int:
        return len(self) - (len(self) - self._roots) // 2**self.dimension

    def halve(self, leaves: Array) -> Array:
        """Give each of the leaves its children, and return those."""
        (levels, indices), first = self.address(leaves), len(self)
        corners = lattices.offsets(2, self.dimension)
        children = first + np.arange(len(leaves) * len(corners))
        self._first_child[leaves] = children[:: len(corners)]
        self._first_child = np.pad(self._first_child, (0, len(children)))
        self._levels = np.append(self._levels, np.repeat(levels + 1, len(corners)))
        added = (2 * indices[:, None] + corners).reshape(-1, self.dimension)
        self._indices = np.vstack([self._indices, added])
        self.depth = max(self.depth, int(levels.max(initial=-1)) + 1)
        return children

    def leaves(self, points_each: int = 1) -> Iterator[Array]:
        """A slab at a time."""
        for cells in lattices.slabs(len(self), points_each):
            yield cells[self._first_child[cells] == 0]

    def parents(self) -> Array:
        return np.flatnonzero(self._first_child)

    def address(self, cells: Array) -> tuple[Array, Array]:
        """The cells' levels, and their indices as rows."""
        deep = cells >= self._roots
        levels = np.zeros(len(cells), dtype=np.int64)
        indices = lattices.unravel(np.where(deep, 0, cells), self.shape)
        rows = cells[deep] - self._roots
        levels[deep], indices[deep] = self._levels[rows], self._indices[rows]
        return levels, indices

    def find(self, indices: Array, level: int) -> Array:
        """The cells at these indices of a level, or the coarser leaves that hold them."""
        cells = lattices.ravel(indices >> level, self.shape)
        rows, columns = np.arange(len(cells)), np.ascontiguousarray(indices.T)
        for shift in range(level - 1, -1, -1):
            child = self._first_child[cells[rows]]
            rows, child = rows[child > 0], child[child > 0]
            for axis, column in enumerate(columns):
                child = child + ((column[rows] >> shift & 1) << axis)
            cells[rows] = child
        return cells

    def around(self, nodes: Array, parts: int = 1) -> Array:
        """The leaves [node, corner] that meet at nodes of the finest level, cut into `parts`.

        Where a leaf lies on both sides of a node, or the grid ends, a leaf is repeated.
        """
        last = (self.shape << self.depth) - 1
        steps = lattices.offsets(2, self.dimension) - 1
        sides = [np.clip((nodes + step) // parts, 0, last) for step in steps]
        return np.stack([self.find(side, self.depth) for side in sides], axis=-1)

    def position(self, indices: Array) -> Array:
        """The points at fractional indices of the lattice."""
        return np.stack(list(map(lattices.along, self.lines, indices.T)), axis=-1)

    def index(self, points: Array, parts: int = 1) -> Array:
        """Of the nearest cell of the finest level, cut into `parts`."""
        unit = parts << self.depth
        fractions = [
            np.interp(x, line, np.arange(len(line)))
            for x, line in zip(points.T, self.lines, strict=True)
        ]
        return np.minimum((unit * np.stack(fractions, -1)).astype(np.int64), unit * self.shape - 1)

    def locate(self, points: Array) -> Array:
        """The leaf that holds each point, or the nearest."""
        return self.find(self.index(points), self.depth)

    def boxes(self, cells: Array) -> tuple[Array, Array]:
        """The cells' centres and widths."""
        levels, indices = self.address(cells)
        lower, upper = (self.position((indices + end) / (1 << levels)[:, None]) for end in (0, 1))
        return (lower + upper) / 2, upper - lower

    def edges(self, level: int) -> Lines:
        """The least lattice that has the edges of all cells up to a level."""
        levels, indices = self._levels[self._levels <= level], self._indices[self._levels <= level]
        lowest = indices / (1 << levels)[:, None]
        return tuple(
            lattices.along(line, np.union1d(np.arange(len(line)), column))
            for line, column in zip(self.lines, lowest.T, strict=True)
        )
