"""The unstructured grid that ParaView reads: a result's cells, copied to fill the box."""

from collections.abc import Iterator

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.results.grids import lattices
from cutfem_vp.results.grids.layout import Copy, Layout
from cutfem_vp.results.grids.nodes import Nodes

_PIXEL, _VOXEL, _HEXAHEDRON = 8, 11, 12
_POINTS_IN_THE_ROUND = 300_000
"""A meridian is turned into 16 to 32 sectors: as many as give about this many points."""


class VtkGrid:
    """Its points are the tree's nodes, once for each of the `copies`."""

    def __init__(self, layout: Layout, refine: int) -> None:
        self.layout, self.nodes = layout, Nodes(layout.tree, refine)
        self._sectors = sectors_of(layout, len(self.nodes))
        self.copies = layout.copies(self._sectors)
        self.point_count = len(self.nodes) * len(self.copies)
        self.cell_type = (
            _HEXAHEDRON if layout.plane else (_PIXEL, _VOXEL)[layout.case.dimension - 2]
        )

    def points(self, numbers: Array) -> Array:
        return self.layout.place(self.nodes.position(self.nodes.indices(numbers)))

    def connectivity(self, wet: Array) -> Iterator[Array]:
        """The points [cell, corner] of the cells that have a wet node, a slab at a time."""
        layout, nodes = self.layout, self.nodes
        steps = lattices.offsets(2, layout.tree.dimension)
        layers, pairs = layout.sweep(self._sectors)
        axes = [layout.axes.index(mirror.axis) for mirror in layout.mirrors]
        for leaves in layout.tree.leaves(nodes.parts**layout.tree.dimension):
            lowest, sizes = nodes.cells(leaves)
            corners = nodes.corners(lowest, sizes)
            kept = wet[corners].any(axis=1)
            lowest, corners = lowest[kept], corners[kept]
            # A node on a mirror is shared by the cells on both sides of it.
            on_mirrors = np.zeros_like(corners)
            for bit, axis in enumerate(axes):
                on_mirrors |= ((lowest[:, axis, None] == 0) & (steps[:, axis] == 0)) << bit
            for reflection in range(1 << len(axes)):
                flipped = sum((reflection >> bit & 1) << axis for bit, axis in enumerate(axes))
                cells = corners + (reflection & ~on_mirrors) * len(layers) * len(nodes)
                cells = cells[:, np.arange(len(steps)) ^ flipped]  # not turned inside out
                if layout.plane is None:
                    yield cells
                for pair in pairs:
                    yield np.hstack([cells[:, (0, 1, 3, 2)] + layer * len(nodes) for layer in pair])


def sectors_of(layout: Layout, points: int) -> int:
    """How many a meridian with so many points is turned into."""
    return int(np.clip(_POINTS_IN_THE_ROUND // (points << len(layout.mirrors)) // 4, 4, 8)) * 4


def copied(layout: Layout, name: str, values: Array, copy: Copy) -> Array:
    """A field of the file in one of the copies."""
    dimension = len(copy.matrix)
    if copy.parity > 0 and np.array_equal(copy.matrix, np.eye(dimension)):
        return values
    turn: Array = np.eye(3)
    turn[:dimension, :dimension] = copy.matrix
    match name:
        case "velocity":
            factor = turn
        case "velocity_gradient" | "stress_tensor":
            factor = np.kron(turn, turn)
        case "vorticity" if dimension == 3:
            factor = np.linalg.det(turn) * turn
        case "vorticity":
            return values * round(copy.parity * np.linalg.det(turn))
        case "pressure" if copy.parity < 0:
            return 2 * next(m.level for m in layout.mirrors if m.parity < 0) - values
        case _:
            return values
    return values @ (copy.parity * factor.T).astype(values.dtype)
