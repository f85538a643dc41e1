"""The part of a hierarchy that stays: level 0, the walls, and the boxes that the user names."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from mpi4py import MPI

from cutfem_vp.arrays import Array, lattice, norm
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.symmetry import Region
from cutfem_vp.eb.hierarchy.keys import children, decode, encode
from cutfem_vp.eb.hierarchy.partition import survey
from cutfem_vp.eb.hierarchy.tree import Tree
from cutfem_vp.eb.projection.grid.bricks import Bricks, root_tree, tile_edges
from cutfem_vp.eb.projection.grid.cut_grid import CHUNK, count_cells
from cutfem_vp.eb.projection.options import Options

WALL_LAYERS = 3
"""The finest level reaches so many cells from a wall, which is beyond any cut cell's stencil."""


@dataclass(frozen=True, eq=False)
class Layout:
    case: Case
    region: Region
    spacing: float
    """The most that the finest level's may be."""
    options: Options
    comm: MPI.Intracomm

    @cached_property
    def root(self) -> Tree:
        counts = count_cells(self.region, self.spacing * 2**self.options.levels)
        return root_tree(np.array(counts), self.options.brick, self.region.periodic)

    def bricks(self, tree: Tree) -> Bricks:
        return Bricks(tree, self.options.levels, self.comm)

    def widths(self, level: int) -> Array:
        """Of a level's cells."""
        counts = np.array([line[-1] for line in self.root.edges]) * 2**level
        return (self.region.upper - self.region.lower) / counts

    def tiles_at(self, level: int, cells: Array) -> Array:
        """The keys of a level's tiles that hold these places, which are given in its cells."""
        indices = []
        for axis, edges in enumerate(tile_edges(self.root, level)):
            along = cells[..., axis] % edges[-1] if self.region.periodic[axis] else cells[..., axis]
            indices.append(np.searchsorted(edges[1:-1], along, side="right"))
        return encode(level, np.stack(indices, axis=-1))

    @cached_property
    def fixed(self) -> Tree:
        """Collective."""
        return self.root.refined(np.concatenate([self._at_walls(), *self._in_boxes()]))

    def _at_walls(self) -> Array:
        """The tiles beneath the finest level that a wall comes near."""
        tiles = self.root.leaves if self.case.walls else self.root.split
        for level in range(self.options.levels):
            tiles = children(tiles, self.case.dimension).ravel() if level else tiles
            tiles = tiles[survey(self.comm, tiles, partial(self._near_a_wall, level))]
        return tiles

    def _near_a_wall(self, level: int, tiles: Array) -> Array:
        widths, edges = self.widths(level), tile_edges(self.root, level)
        # Further from a wall its distance may be only an estimate, so coarse levels allow more.
        reach = norm(widths) * (0.5 if level == self.options.levels - 1 else 1.0)
        reach += WALL_LAYERS * self.widths(self.options.levels).max()
        steps = lattice(*(np.arange(np.diff(line).max()) for line in edges))
        near = [np.zeros(0, bool)]
        for first in range(0, len(tiles), some := 1 + CHUNK // len(steps)):
            indices = decode(tiles[first : first + some], len(edges))[1].T
            lower, upper = (
                np.stack([line[i + end] for line, i in zip(edges, indices, strict=True)], axis=-1)
                for end in (0, 1)
            )
            cells = np.minimum(lower[:, None] + steps, upper[:, None] - 1).reshape(-1, len(edges))
            distance = self.case.distance(self.region.lower + (cells + 0.5) * widths)
            near.append((np.abs(distance) < reach).reshape(-1, len(steps)).any(axis=1))
        return np.concatenate(near)

    def _in_boxes(self) -> list[Array]:
        found = []
        for box in self.options.refine_boxes:
            level = min(box.level or self.options.levels, self.options.levels) - 1
            images = [np.array([box.lower, box.upper])]
            for mirror in self.region.mirrors:
                images += [np.sort(mirror.reflect(corners), axis=0) for corners in images]
            for corners in images:
                lower, upper = (corners - self.region.lower) / self.widths(level)
                overlapping = [
                    np.flatnonzero((edges[1:] > low + 1e-6) & (edges[:-1] < high - 1e-6))
                    for edges, low, high in zip(
                        tile_edges(self.root, level), lower, upper, strict=True
                    )
                ]
                if all(map(len, overlapping)):
                    found.append(encode(level, lattice(*overlapping)))
        return found
