"""Where the cells of a hierarchy of levels are stored, on every rank.

A tile of the tree is several cells wide here. A *brick* is the tiles that have one parent, and is
the unit of refinement and of the partition. A rank's bricks that lie end to end along the last
axis form a *stack*, which has ghosts all round. All stacks are equally wide and are stored one
after another, so every level has the same strides.
"""

from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np
from mpi4py import MPI

from cutfem_vp.arrays import Array, lattice
from cutfem_vp.eb.hierarchy.keys import decode, encode
from cutfem_vp.eb.hierarchy.partition import partition_level
from cutfem_vp.eb.hierarchy.transfer import addresses_of
from cutfem_vp.eb.hierarchy.tree import Tree
from cutfem_vp.eb.projection.grid.storage import GHOSTS


def root_tree(counts: Array, brick: int, periodic: tuple[bool, ...]) -> Tree:
    """Level 0, with so many cells in tiles of at most half a brick. Its lengths are in cells."""
    edges = []
    for count in counts.tolist():
        tiles = ceil(2 * count / brick)
        cuts = count * np.arange(tiles + 1) // tiles
        edges.append(np.interp(np.arange(2 * tiles + 1) / 2, np.arange(tiles + 1), cuts))
    return Tree(tuple(edges), periodic)


def tile_edges(tree: Tree, level: int) -> list[Array]:
    """Along each axis, the cells of a level at which its tiles begin, and then their count."""
    return [
        np.rint(tree.edge(axis, level, 2 * np.arange((tiles << level) + 1)) * 2**level).astype(int)
        for axis, tiles in enumerate(tree.tiles)
    ]


@dataclass(frozen=True, eq=False)
class Stacks:
    """One rank's stacks in the order of storage, the finest first."""

    levels: Array
    lower: Array
    """The indices of each one's first cell."""
    counts: Array


class Bricks:
    """The cells of levels 0 to `depth`, those under finer ones included, dealt out to the ranks.

    Each level is dealt out by itself, since a multigrid cycle works on one at a time.
    """

    def __init__(self, tree: Tree, depth: int, comm: MPI.Intracomm) -> None:
        self.tree, self.depth, self.comm, self.dimension = tree, depth, comm, tree.dimension
        tiles = [tile_edges(tree, level) for level in range(depth + 1)]
        self._edges = [[np.append(each[:-1:2], each[-1]) for each in lines] for lines in tiles]
        self.counts = np.array([[each[-1] for each in lines] for lines in tiles])
        """[level, axis]: the cells that would fill the box."""
        self.width = [2 * int(np.diff(each).max()) + 2 * GHOSTS for each in tiles[0][:-1]]
        self.strides = np.cumprod([1, *self.width])

        levels, indices = decode(tree.split, self.dimension)
        roots = lattice(*(np.arange(len(each) - 1) for each in self._edges[0]))
        self._keys = np.append(encode(0, roots), encode(levels + 1, indices))
        levels, indices = decode(self._keys, self.dimension)
        lower, upper = np.zeros((2, *indices.shape), int)
        owners = np.zeros(len(levels), int)
        for level in range(tree.depth + 1):
            its = levels == level
            for axis, edges in enumerate(self._edges[level]):
                lower[its, axis], upper[its, axis] = (edges[indices[its, axis] + k] for k in (0, 1))
            work = np.prod(upper[its] - lower[its], axis=1)
            owners[its] = partition_level(indices[its], work, comm.size)
        self._stack(levels, lower, upper, owners)

    def _stack(self, levels: Array, lower: Array, upper: Array, owners: Array) -> None:
        column = np.column_stack([lower[:, :-1], -levels, owners])
        order = np.lexsort((lower[:, -1], *column.T))
        column, levels, owners = column[order], levels[order], owners[order]
        lower, counts = lower[order], (upper - lower)[order]
        begins = np.ones(len(order), bool)
        begins[1:] = np.any(column[1:] != column[:-1], axis=1)
        begins[1:] |= lower[1:, -1] != lower[:-1, -1] + counts[:-1, -1]

        layers = counts[:, -1] + 2 * GHOSTS * begins
        self.entries = int(layers.sum() * self.strides[-1])
        """How many all the ranks store."""
        ends = np.cumsum(layers)
        ends -= (ends - layers)[np.searchsorted(owners, owners)]
        first = (ends - counts[:, -1] - GHOSTS) * self.strides[-1] + GHOSTS * self.strides[
            :-1
        ].sum()
        self._origins = np.empty(len(order), np.int64)
        """The address that the cell with indices of zero would have, if each brick went on."""
        self._origins[order] = addresses_of(owners, first) - lower @ self.strides

        counts[begins, -1] = np.add.reduceat(counts[:, -1], np.flatnonzero(begins))
        mine = begins & (owners == self.comm.rank)
        self.stacks = Stacks(levels[mine], lower[mine], counts[mine])
        if not mine.any():  # a stack of no cells, so that no array is empty
            self.stacks = Stacks(np.zeros(1, int), *np.zeros((2, 1, self.dimension), int))

    @cached_property
    def _brick_of(self) -> list[list[Array]]:
        """[level][axis][cell]."""
        return [
            [np.repeat(np.arange(len(edges) - 1), np.diff(edges)) for edges in lines]
            for lines in self._edges
        ]

    def in_box(self, level: int, indices: Array) -> Array:
        inside = np.ones(indices.shape[:-1], bool)
        for axis in np.flatnonzero(np.logical_not(self.tree.periodic)):
            inside &= (indices[..., axis] >= 0) & (indices[..., axis] < self.counts[level, axis])
        return inside

    def address(self, level: int, indices: Array) -> Array:
        """Where the cells with these indices are stored; -1 for those that the level lacks."""
        if level > self.tree.depth:
            return np.full(indices.shape[:-1], -1)
        bricks, offsets = np.empty_like(indices), 0
        for axis, table in enumerate(self._brick_of[level]):
            wrapped = indices[..., axis] % len(table)
            bricks[..., axis], offsets = table[wrapped], offsets + wrapped * self.strides[axis]
        keys = encode(level, bricks)
        places = np.searchsorted(self._keys[:-1], keys)
        exists = (self._keys[places] == keys) & self.in_box(level, indices)
        return np.where(exists, self._origins[places] + offsets, -1)

    def node_address(self, level: int, indices: Array) -> Array:
        """The same for nodes that the level's cells surround."""
        cells = np.where(self.tree.periodic, indices, np.minimum(indices, self.counts[level] - 1))
        return self.address(level, cells) + (indices - cells) @ self.strides

    def leaf_address(self, indices: Array) -> tuple[Array, Array]:
        """The levels and addresses of the finest cells that hold these cells of level `depth`."""
        levels, found = np.zeros(len(indices), int), np.full(len(indices), -1)
        for level in range(self.tree.depth, -1, -1):
            going = np.flatnonzero(found < 0)
            levels[going] = level
            found[going] = self.address(level, indices[going] >> self.depth - level)
        return levels, found

    def covered(self, level: int) -> Array:
        """The indices of all cells of a level that lie under the next."""
        levels, tiles = decode(self.tree.split, self.dimension)
        tiles, edges = tiles[levels == level], tile_edges(self.tree, level)
        lower, upper = (
            np.stack([line[i + end] for line, i in zip(edges, tiles.T, strict=True)], axis=-1)
            for end in (0, 1)
        )
        cells = lower[:, None] + lattice(*(np.arange(np.diff(line).max()) for line in edges))
        return cells[np.all(cells < upper[:, None], axis=-1)]
