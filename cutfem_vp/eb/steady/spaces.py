"""The velocity and pressure spaces on one rank's block of cells.

A rank holds every coefficient that its cells touch, so neighbours overlap: by two layers of
splines, or one of pressure nodes. Integrating over the block gives a rank's *share* of a vector,
and `add_overlaps` turns shares into sums. A periodic axis is a rank overlapping with itself.
Arrays are indexed [z, y, x], with a single layer in z for a 2D case.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from cutfem_vp.arrays import Array
from cutfem_vp.eb.decomposition import Decomposition
from cutfem_vp.eb.simd.alignment import aligned_zeros
from cutfem_vp.eb.simd.lanes import LANES
from cutfem_vp.eb.steady.quadrature import gauss
from cutfem_vp.eb.steady.splines import Splines

BLOCK = LANES - 2
"""A block is this many cells in a row along x, whose splines just fill one vector."""


class Overlapping:
    """Coefficients that number `overlap` more than the cells along each axis."""

    def __init__(self, decomposition: Decomposition, overlap: int) -> None:
        self.decomposition, self.overlap = decomposition, overlap
        self.comm, self.over_ranks = decomposition.comm, decomposition.total
        self.dimension = decomposition.dimension
        self.cells = decomposition.shape[::-1]
        self.extents = (*[1] * (3 - self.dimension), *(n + overlap for n in self.cells[::-1]))
        ends = [decomposition.neighbour(axis, 1) is None for axis in range(self.dimension)]
        owned = [slice(n + overlap * end) for n, end in zip(self.cells, ends, strict=True)]
        self.owned: tuple = (..., *owned[::-1])
        """Indexes the coefficients that are counted on this rank."""
        self._shared_axes = [
            axis
            for axis in range(self.dimension)
            if decomposition.periodic[axis] or decomposition.ranks[axis] > 1
        ]

    def layers(self, axis: int, start: int, count: int) -> tuple:
        return (..., slice(start, start + count), *[slice(None)] * axis)

    def add_overlaps(self, values: Array, combine: Callable[..., Array] = np.add) -> Array:
        for axis in self._shared_axes:
            ends = [values[self.layers(axis, at, self.overlap)] for at in (0, self.cells[axis])]
            for mine, theirs in zip(ends, self.decomposition.swap(axis, *ends), strict=True):
                if theirs is not None:
                    combine(mine, theirs, out=mine)
        return values

    def keep_owned(self, values: Array) -> Array:
        """Turn a sum back into a share."""
        for axis in self._shared_axes:
            if self.decomposition.neighbour(axis, 1) is not None:
                values[self.layers(axis, self.cells[axis], self.overlap)] = 0
        return values

    def dot(self, first: Array, second: Array) -> float:
        mine = np.einsum("...i,...i", first[self.owned], second[self.owned]).sum(dtype=float)
        return self.over_ranks(float(mine))

    def face(self, axis: int, side: int) -> tuple | None:
        """Indexes the layer on a face of the box, if this rank has a part of it."""
        if self.decomposition.neighbour(axis, side) is not None:
            return None
        return self.layers(axis, side * (self.cells[axis] + self.overlap - 1), 1)

    @cached_property
    def numbering(self) -> Array:
        """Each coefficient's index in the DMDA's global vector."""
        dmda = self.decomposition.dmda(extra=self.overlap, ghosts=self.overlap)
        corner, counts = dmda.getGhostCorners()
        numbers = dmda.getLGMap().indices.reshape(counts[::-1])
        dmda.destroy()
        skips = np.subtract(self.decomposition.start, corner)
        mine = [slice(s, s + n + self.overlap) for s, n in zip(skips, self.cells, strict=True)]
        return numbers[tuple(mine[::-1])].reshape(self.extents)


class VelocitySpace(Overlapping):
    """Fields are [component, z, y, x], with rows padded to a whole number of blocks."""

    def __init__(self, edges: Sequence[Array], decomposition: Decomposition) -> None:
        super().__init__(decomposition, overlap=2)
        self.edges = tuple(edges)
        self.finest = min(float(np.diff(line).min()) for line in edges)
        self.whole_axes = tuple(map(Splines.on, edges, decomposition.periodic))
        self.axes = tuple(
            map(Splines.part, self.whole_axes, decomposition.start, decomposition.stop)
        )
        self.blocks_per_row = -(-self.cells[0] // BLOCK)
        self.shape = (self.dimension, *self.extents[:2], BLOCK * self.blocks_per_row + 2)
        self.cell_shape = (*[1] * (3 - self.dimension), *self.cells[::-1])

    def zeros(self, dtype: DTypeLike = float) -> Array:
        return aligned_zeros(self.shape, dtype)

    def boxes(self, cells: Array) -> tuple[Array, Array]:
        """Lower corners and widths of cells given as rows of (x, y, z) indices in the block."""
        lower = [line.edges[cells[:, axis]] for axis, line in enumerate(self.axes)]
        widths = [line.widths[cells[:, axis]] for axis, line in enumerate(self.axes)]
        return np.stack(lower, axis=-1), np.stack(widths, axis=-1)

    def in_lanes(self, per_cell: Sequence[Array], flat: Array | float = 1.0) -> Array:
        """Arrays [cell, ...] for each axis as one array [axis, index, ..., lane].

        Along x the index is a block and the lanes are its cells. Along y and z it is a cell, the
        same in every lane. `flat` stands for z in 2D.
        """
        inner = per_cell[0].shape[1:]
        count = max(self.blocks_per_row, *self.cells[1:])
        table = aligned_zeros((3, count, *inner, LANES), per_cell[0].dtype)
        padded = np.zeros((self.blocks_per_row * BLOCK, *inner))
        padded[: self.cells[0]] = per_cell[0]
        blocks = padded.reshape(-1, BLOCK, *inner)
        table[0, : len(blocks), ..., :BLOCK] = np.moveaxis(blocks, 1, -1)
        table[2, 0] = np.asarray(flat)[..., None]
        for axis in range(1, self.dimension):
            table[axis, : self.cells[axis]] = per_cell[axis][..., None]
        return table

    def tables(self, dtype: DTypeLike, power: int = 1, weighted: bool = False) -> Array:
        """[axis, index, Gauss point, derivative, spline, lane], times the Gauss weights or not."""
        places, _ = gauss(2)
        per_cell = []
        for line in self.axes:
            values = line.at(np.arange(line.cells)[:, None], places) ** power
            weights = line.widths[:, None, None, None] / 2 if weighted else 1.0
            per_cell.append((values * weights).astype(dtype))
        return self.in_lanes(per_cell, flat=0.0)

    @cached_property
    def polynomials(self) -> Array:
        """[axis, cell, derivative, spline, power]; along z in 2D, a single constant spline."""
        table = np.zeros((3, max(self.cells), 2, 3, 3))
        table[2, 0, 0, 0, 0] = 1
        for axis, line in enumerate(self.axes):
            table[axis, : line.cells] = line.polynomials
        return table


class PressureSpace(Overlapping):
    """Continuous and multilinear on cells that are two velocity cells wide."""

    def __init__(self, velocity: VelocitySpace) -> None:
        fine = velocity.decomposition
        halved = Decomposition([cuts // 2 for cuts in fine.cuts], fine.periodic, fine.comm)
        super().__init__(halved, overlap=1)
        self._edges = [line.edges for line in velocity.axes]
        self.nodes = tuple(edges[::2] for edges in self._edges)

    def zeros(self) -> Array:
        return np.zeros(self.extents)

    def hats(self, axis: int, positions: Array) -> tuple[Array, Array]:
        """The cell of each position along an axis, and the values of its two nodes' functions."""
        nodes = self.nodes[axis]
        cells = np.searchsorted(nodes[1:-1], positions, side="right")
        rising = (positions - nodes[cells]) / np.diff(nodes)[cells]
        return cells, np.stack([1 - rising, rising], axis=-1)

    def basis(self, points: Array) -> tuple[Array, Array]:
        """[corner, point]: the flat indices of its cell's nodes, and their functions' values."""
        indices, values = np.zeros((1, len(points)), int), np.ones((1, len(points)))
        for axis, stride in enumerate(np.cumprod([1, *self.extents[:0:-1]])[: self.dimension]):
            cells, hats = self.hats(axis, points[:, axis])
            indices = np.vstack([indices + stride * cells, indices + stride * (cells + 1)])
            values = np.vstack([values * hats[:, 0], values * hats[:, 1]])
        return indices, values

    @cached_property
    def ramps(self) -> Array:
        """[axis, velocity cell, power]: the rising hat, in the velocity cell's own coordinate."""
        table = np.zeros((3, 2 * max(self.cells), 2))
        for axis, edges in enumerate(self._edges):
            lower, widths = np.repeat(edges[:-1:2], 2), np.repeat(np.diff(edges[::2]), 2)
            table[axis, : len(widths)] = np.transpose([edges[:-1] - lower, np.diff(edges)] / widths)
        return table
