"""The nodes of a hierarchy, for a pressure that is continuous and multilinear in every leaf.

The nodes on the edge of a level *hang*: they follow the level beneath. Each level integrates over
its own leaves, and what a hanging node gathers goes to the nodes that it follows, with the same
weights. So the Laplacian stays symmetric, and the divergence the adjoint of the gradient.
"""

from collections.abc import Sequence

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.keys import corners
from cutfem_vp.eb.projection.grid.composite import Composite
from cutfem_vp.eb.projection.grid.interpolation import from_coarse_nodes
from cutfem_vp.eb.projection.grid.lattice import Lattice
from cutfem_vp.eb.projection.grid.storage import End, NodeStorage


class CompositeNodes(Composite, NodeStorage):
    """A node is kept with the first cell that its level has around it, counting from above."""

    taps = 0.5, 1.0, 0.5

    def __init__(
        self,
        cells: Composite,
        uncovered: Array,
        leaves: Array,
        open_ends: Sequence[End],
        base: Lattice,
    ) -> None:
        super().__init__(cells.bricks)
        self.base = base
        self._first_free = np.array([(axis, 0) in open_ends for axis in range(self.dimension)], int)
        self.addresses = np.full(self.size, -1)
        hangs, is_used, is_fixed = self.zeros(3, dtype=np.bool_)
        for offset in (corners(self.dimension) @ self.strides)[::-1]:
            around = np.roll(cells.addresses, offset)
            np.copyto(self.addresses, around + offset, where=around >= 0)
            hangs |= np.roll(uncovered, offset)
            is_used |= np.roll(leaves, offset)
        self.addresses[~self.within(1, 2)] = -1
        for axis, side in open_ends:
            is_fixed |= self.layer(axis, side, side)
        exists, self._original = self.addresses >= 0, self._is_original()
        self._ghosts = exists & ~self._original & ~is_fixed
        self._fixed = np.flatnonzero(self._original & is_fixed)

        self.members = self._original & ~hangs & ~is_fixed
        self.rim = self._original & hangs & ~is_fixed
        self.owned = self.members & is_used
        self.rows = self.owned | self.rim
        self.links = self.cycle_edges = [exists] * self.dimension
        self._ends = {}
        for axis, side in self.ends:
            inward = (1 - 2 * side) * ((axis, side) in open_ends)
            self._ends[axis, side] = np.flatnonzero(exists & self.layer(axis, side, side + inward))

        needed = exists & (self.within(0, 1) | self.beside(self.rows))
        self._copies = self.copies(needed & self._ghosts & is_used & ~hangs)
        self._hanging = needed & hangs & ~is_fixed
        self._interpolation = self.transfer(self._hanging, from_coarse_nodes)
        self._gatherers = np.flatnonzero(self._original & hangs)
        self._collection = self.transfer(self._original & hangs, from_coarse_nodes)

    def on_face(self, axis: int, side: int) -> Array:
        return np.flatnonzero(self._original & self.layer(axis, side, side))

    def exchange(self, values: Array, width: int = 1) -> None:
        self._copies.pull(values, values)

    def interpolate(self, values: Array, width: int = 1) -> None:
        self._interpolation.pull(values, values)

    def trace(self, names: Array) -> None:
        self.exchange(names)
        self.transfer(self._hanging, from_coarse_nodes, first_only=True).pull(names, names)

    def collect(self, out: Array) -> None:
        self._collection.push(out, out)
        out[self._gatherers] = 0

    def join_levels(self, out: Array, edges: Array, x: Array) -> None:
        self.collect(out)
        out[self._fixed] = 0

    def _member_address(self, level: int, indices: Array) -> Array:
        return self.bricks.node_address(level, indices)

    def _over_parents(self) -> Array:
        return (self._ghosts | self.cycle_rows) & self.beside(self.cycle_rows, diagonally=True)

    def _copied_in_cycle(self) -> Array:
        return self._ghosts & self.beside(self.cycle_rows)
