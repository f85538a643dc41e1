"""The tree of tiles: a lattice whose tiles are halved, level by level, where detail is needed.

A *tile* is two cells wide along each axis, so its cells are the tiles of the next level. Every rank
knows which tiles are split, which takes a byte for every few cells. All else is dealt out.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cutfem_vp.arrays import Array, lattice
from cutfem_vp.eb.hierarchy.keys import (
    children,
    contains,
    corners,
    decode,
    distinct,
    encode,
    index_bits,
    parents,
)


@dataclass(frozen=True, eq=False)
class Tree:
    edges: tuple[Array, ...]
    """Of level 0's cells along each axis, from zero. Their count is even."""
    periodic: tuple[bool, ...]
    split: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    """The sorted keys of the tiles that have children."""
    seam: tuple[int, int] | None = None
    """Beyond the lower end of the first axis lies the tree itself, reversed along both. Its lattice
    is symmetric along the second."""

    @property
    def dimension(self) -> int:
        return len(self.edges)

    @cached_property
    def tiles(self) -> Array:
        """How many level 0 has along each axis."""
        return np.array([len(line) // 2 for line in self.edges])

    @property
    def depth(self) -> int:
        """The finest level."""
        return int(decode(self.split[-1], self.dimension)[0]) + 1 if len(self.split) else 0

    @property
    def deepest(self) -> int:
        """The finest level that keys have room for."""
        return min(index_bits(self.dimension), 26) - int(2 * self.tiles.max() + 2).bit_length()

    @cached_property
    def leaves(self) -> Array:
        """The sorted keys of the tiles that are not split."""
        roots = encode(0, lattice(*map(np.arange, self.tiles)))
        keys = np.sort(np.append(roots, children(self.split, self.dimension)))
        return keys[~contains(self.split, keys)]

    def edge(self, axis: int, levels: ArrayLike, cells: Array) -> Array:
        """Where cells begin. Beyond a face that is the face, or else in the next period."""
        line, places = self.edges[axis], cells / np.left_shift(1, levels)
        periods = np.floor(places / (len(line) - 1)) if self.periodic[axis] else 0
        inside = np.interp(places - periods * (len(line) - 1), np.arange(len(line)), line)
        return inside + periods * line[-1]

    def boxes(self, keys: Array) -> tuple[Array, Array]:
        """The lower corners and the widths of tiles."""
        levels, indices = decode(keys, self.dimension)
        lower, upper = (
            np.stack([self.edge(a, levels, 2 * i + end) for a, i in enumerate(indices.T)], axis=-1)
            for end in (0, 2)
        )
        return lower, upper - lower

    def centres(self, keys: Array) -> tuple[Array, Array]:
        """Those of the tiles' cells, as [tile, cell, axis]; and the tiles' widths."""
        lower, widths = self.boxes(keys)
        return lower[:, None] + widths[:, None] * (0.25 + corners(self.dimension) / 2), widths

    def _inside(self, levels: Array, indices: Array) -> Array:
        """The keys of the tiles with these indices; beyond a face, of the nearest."""
        counts = self.tiles << levels[..., None]
        if self.seam:
            across, along = np.arange(self.dimension) == np.array(self.seam)[:, None]
            images = np.where(across | along, along * counts - 1 - indices, indices)
            indices = np.where(indices[..., across] < 0, images, indices)
        return encode(
            levels, np.where(self.periodic, indices % counts, indices.clip(0, counts - 1))
        )

    def surrounds(self, levels: Array, nodes: Array) -> Array:
        """Whether all the tiles around each node exist on its level."""
        found, is_fine = np.ones(len(levels), bool), levels > 0
        if is_fine.any():
            keys = encode(levels[is_fine], nodes[is_fine])
            levels, nodes = decode(once := distinct(keys), self.dimension)
            around = self._inside(levels - 1, (nodes - corners(self.dimension)[:, None]) >> 1)
            found[is_fine] = contains(self.split, around).all(axis=0)[np.searchsorted(once, keys)]
        return found

    def neighbours(self, keys: Array) -> Array:
        """[tile, 3^dimension]: the keys around each on its own level, whether they exist or not."""
        levels, indices = decode(keys, self.dimension)
        return self._inside(levels[:, None], indices[:, None] + corners(self.dimension, 3) - 1)

    def refined(self, keys: Array) -> "Tree":
        """With these tiles split, and as many more as keep neighbours within a level."""
        split, steps = self.split, 2 * corners(self.dimension) - 1
        while len(keys := distinct(keys[~contains(split, keys)])):
            split = np.sort(np.append(split, keys))
            levels, indices = decode(keys, self.dimension)
            fine = levels > 0
            keys = self._inside(levels[fine, None] - 1, (indices[fine, None] + steps) // 2).ravel()
        return replace(self, split=split)

    def coarsened(self) -> "Tree":
        """With every family of leaves merged."""
        grandparents = distinct(parents(self.split, self.dimension))
        return replace(self, split=self.split[contains(grandparents, self.split)])

    def locate(self, points: Array) -> Array:
        """The keys of the leaves that hold the points, or of the nearest ones."""
        cells, places = np.empty(points.shape, np.int64), np.empty(points.shape)
        for axis, line in enumerate(self.edges):
            cells[:, axis] = at = np.searchsorted(line[1:-1], points[:, axis], side="right")
            places[:, axis] = (points[:, axis] - line[at]) / (line[at + 1] - line[at])
        keys, going = encode(0, cells // 2), np.arange(len(points))
        for level in range(self.depth):
            going = going[contains(self.split, keys[going])]
            within = (places[going] * 2**level).astype(np.int64).clip(0, 2**level - 1)
            keys[going] = encode(level + 1, (cells[going] << level) + within)
        return keys
