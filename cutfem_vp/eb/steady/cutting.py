"""Sorting a rank's cells by how the walls meet them, and the quadrature points of each sort."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from cutfem_vp.arrays import Array, lattice, norm
from cutfem_vp.eb.simd.lanes import LANES
from cutfem_vp.eb.steady.cut_cells import Packets, pack
from cutfem_vp.eb.steady.operators import Cells
from cutfem_vp.eb.steady.problem import Problem
from cutfem_vp.eb.steady.quadrature import cut_rule, gauss
from cutfem_vp.eb.steady.spaces import BLOCK, VelocitySpace

SUBDIVISIONS = {2: 3, 3: 1}
"""How often a cell at an edge or corner is halved for quadrature."""


class Kind(IntEnum):
    COVERED = 0
    CUT = 1
    COLLAR = 2
    PLAIN = 3


def pieces(count: int, most: int) -> Iterator[slice]:
    """Slices that cover a range, to bound the size of temporary arrays."""
    return (slice(start, min(start + most, count)) for start in range(0, count, most))


def cells_where(mask: Array) -> Array:
    """Rows of (x, y, z) indices, in the order of memory."""
    return np.ascontiguousarray(np.argwhere(mask)[:, ::-1])


@dataclass(frozen=True, eq=False)
class Cutting:
    space: VelocitySpace
    kinds: Array
    """[z, y, x], with rows padded to whole blocks by covered cells."""
    cells: Cells
    packets: Packets
    starts: Array
    """The first packet of each cut cell, and one past the last."""

    @cached_property
    def _gauss_tables(self) -> tuple[Array, Array]:
        places, weights = gauss(2)
        lines = self.space.axes
        positions = [line.edges[:-1, None] + np.outer(line.widths, places) for line in lines]
        volumes = [np.outer(line.widths, weights) for line in lines]
        return self.space.in_lanes(positions), self.space.in_lanes(volumes)

    def lane_kinds(self, blocks: Array) -> Array:
        """[block, lane]."""
        by_block = self.kinds.reshape(*self.kinds.shape[:2], -1, BLOCK)[tuple(blocks.T[::-1])]
        return np.pad(by_block, ((0, 0), (0, LANES - BLOCK)))

    def _at_gauss_points(self, table: Array, blocks: Array) -> Iterator[Array]:
        """Each axis's entries of a table, as [block, Gauss point, lane]."""
        points = np.arange(2**self.space.dimension)
        for axis in range(self.space.dimension):
            yield table[axis, blocks[:, axis, None], points >> axis & 1]

    def block_positions(self, blocks: Array) -> Array:
        """[packet, axis, lane]."""
        positions = np.stack(list(self._at_gauss_points(self._gauss_tables[0], blocks)), axis=2)
        return positions.reshape(-1, self.space.dimension, LANES)

    def block_volumes(self, blocks: Array) -> Array:
        """[block, lane]: the weight of each Gauss point, zero outside whole fluid cells."""
        table, whole = self._gauss_tables[1], self.lane_kinds(blocks) >= Kind.COLLAR
        return whole * np.prod([table[axis, blocks[:, axis], 0] for axis in range(3)], axis=0)


def cut(problem: Problem, space: VelocitySpace) -> Cutting:
    kinds = _sort_cells(problem, space)
    near = cells_where(kinds == Kind.CUT)
    parts = []
    for piece in list(pieces(len(near), 2048)) or [slice(0)]:
        boxes = space.boxes(near[piece])
        parts.append(
            pack(
                space,
                near[piece],
                cut_rule(problem.distance, *boxes, SUBDIVISIONS[space.dimension]),
            )
        )
    packets = Packets(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    first = np.flatnonzero(np.diff(packets.cells, axis=0, prepend=-1).any(axis=1))
    cut_cells = packets.cells[first]
    kinds[kinds == Kind.CUT] = Kind.COVERED  # unless it got points
    kinds[tuple(cut_cells.T[::-1])] = Kind.CUT

    by_block = kinds.reshape(*kinds.shape[:2], -1, BLOCK)
    collared = (by_block == Kind.COLLAR).any(axis=-1)
    plain = cells_where((by_block == Kind.PLAIN).any(axis=-1) & ~collared)
    cells = Cells(np.concatenate([plain, cells_where(collared)]), len(plain), cut_cells)
    return Cutting(space, kinds, cells, packets, np.append(first, len(packets.cells)))


def _sort_cells(problem: Problem, space: VelocitySpace) -> Array:
    """Judged by the distance at their centres, first in groups of two along each axis."""
    kinds = np.full((*space.cell_shape[:2], BLOCK * space.blocks_per_row), Kind.COVERED, np.int8)
    kinds[..., : space.cells[0]] = Kind.PLAIN
    flat = [np.arange(1)] * (3 - space.dimension)
    groups = lattice(*(np.arange(0, count, 2) for count in space.cells), *flat)
    members = lattice(*[np.arange(2)] * space.dimension, *flat)
    (lower, _), (last, last_widths) = space.boxes(groups), space.boxes(groups + members[-1])
    centres, radii = (lower + last + last_widths) / 2, norm(last + last_widths - lower) / 2
    for body, collar in enumerate(problem.collars):
        distance = problem.wall_distance(body, centres)
        kinds[tuple((groups[distance <= -radii, None] + members).T[::-1])] = Kind.COVERED
        cells = (groups[(distance > -radii) & (distance < collar + radii), None] + members).reshape(
            -1, 3
        )
        corners, widths = space.boxes(cells)
        distance, radius = problem.wall_distance(body, corners + widths / 2), norm(widths) / 2
        # Gauss points lie within radius / sqrt(3) of the centre.
        limits = -radius, radius, np.maximum(radius, collar + radius / np.sqrt(3))
        kind = np.sum([distance > limit for limit in limits], axis=0, dtype=np.int8)
        np.minimum.at(kinds, tuple(cells.T[::-1]), kind)
    return kinds
