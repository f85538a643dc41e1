"""The cells of a hierarchy: ghosts across levels, and fluxes that match there (Berger and Colella).

The unknowns are the *leaves*, the cells that no finer level covers. A coarse leaf sees the mean of
the fine cells beside it, and a fine one sees the coarse level interpolated. Where they meet, the
coarse cell takes the fine fluxes in place of its own, so whatever a flux carries is conserved.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.decomposition import Decomposition
from cutfem_vp.eb.hierarchy.transfer import Transfer, split_addresses
from cutfem_vp.eb.projection.grid.bricks import Bricks
from cutfem_vp.eb.projection.grid.composite import Composite, Stacked
from cutfem_vp.eb.projection.grid.composite_nodes import CompositeNodes
from cutfem_vp.eb.projection.grid.interpolation import (
    BoundedInterpolation,
    from_children,
    from_parent,
)
from cutfem_vp.eb.projection.grid.lattice import Lattice
from cutfem_vp.eb.projection.grid.storage import GHOSTS, CellStorage, End


class CompositeCells(Composite, CellStorage):
    is_symmetric = False
    taps = 0.0, 1.0, 1.0

    def __init__(self, bricks: Bricks) -> None:
        super().__init__(bricks)
        self._first_free = np.zeros(self.dimension, int)
        whole = Decomposition.balanced(bricks.counts[0].tolist(), bricks.tree.periodic, self.comm)
        self.base = Lattice.padded(whole, GHOSTS)
        reach = self.within(GHOSTS, GHOSTS)
        self.addresses = np.full(self.size, -1)
        self.covered, self.uncovered = self.zeros(2, dtype=np.bool_)
        """Marks the entries under a finer level, and those in the box that their level lacks."""
        for level, entries in self.by_level(reach):
            indices = self.indices(entries)
            self.addresses[entries] = found = bricks.address(level, indices)
            self.uncovered[entries] = (found < 0) & bricks.in_box(level, indices)
            self.covered[entries] = bricks.address(level + 1, 2 * indices) >= 0
        self.members = self.within(0, 0)
        self.owned = self.rows = self.members & ~self.covered
        self.rim = self.uncovered & self.beside(self.members)
        self.links = [~edges for edges in self._edges_of(self.covered)]
        self.cycle_edges = self._edges_of(self.members)
        self._ends = {
            (axis, side): np.flatnonzero(reach & self._on_end(axis, side))
            for axis in range(self.dimension)
            for side in (0, 1)
        }

        ghosts, around = self.leaves() & ~self.members, self.beside(self.owned, diagonally=True)
        self._copies = {1: self.copies(ghosts & self.within(1, 1)), 2: self.copies(ghosts)}
        self._shaded = self.covered & self.beside(self.leaves(), diagonally=True)
        self._shaded &= self.members | around
        self._restriction = self.transfer(self._shaded, from_children)
        self._interpolations = {
            1: self.transfer(self.rim, from_parent),
            2: self.transfer(self.uncovered, from_parent),
        }
        self._find_seams()

    def _edges_of(self, mask: Array) -> list[Array]:
        """For each axis, marks the faces of the marked cells."""
        return [mask | np.roll(mask, stride) for stride in self.strides]

    def _on_end(self, normal: int, side: int) -> Array:
        """Marks the first or last layer of the box, in the stacks that reach it."""
        return self.layer(normal, side) & self.mark(
            lambda axis, i, first, stop, _: (axis != normal) | (i >= first) & (i < stop)
        )

    def _find_seams(self) -> None:
        """The faces between levels, seen from both, and the coarse leaves that they bound."""
        faces, axes, signs, leaves = [], [], [], []
        for axis, stride in enumerate(self.strides):
            for side, step in enumerate((-stride, stride)):
                meets = self.owned & np.roll(self.covered | self.uncovered, -step)
                for level, cells in self.by_level(meets):
                    coarse = self.addresses[cells]
                    if (is_fine := self.uncovered[cells + step]).any():
                        beyond = self.indices(cells[is_fine] + step)
                        coarse[is_fine] = self.bricks.address(level - 1, beyond >> 1)
                    leaves.append(coarse)
                    faces.append(cells + side * stride)
                    axes.append(np.full(len(cells), axis))
                    signs.append(np.full(len(cells), 1 - 2 * side))
        self._faces, axis_of = np.concatenate(faces), np.concatenate(axes)
        self._below = self._faces - np.array(self.strides)[axis_of]
        self._edges = axis_of * self.size + self._faces
        self._of_axis = np.searchsorted(axis_of, np.arange(self.dimension + 1))
        # A fine flux is added to the coarse leaf, and the leaf's own is taken back.
        self._seams = Transfer(
            self.comm, np.arange(len(axis_of)), np.concatenate(leaves), np.concatenate(signs)
        )

    def leaves(self) -> Array:
        return (self.addresses >= 0) & ~self.covered

    def near(self, flat: Array, depth: int) -> Array:
        return self.within(depth, depth)[flat]

    def find(self, indices: Array) -> tuple[Array, Array]:
        return split_addresses(self.bricks.leaf_address(indices)[1])

    def with_corners(self) -> tuple[Stacked, Array]:
        return Stacked(self.bricks, spare=1), np.arange(len(self._stack)) + self._stack

    def nodes(self, open_ends: Sequence[End]) -> CompositeNodes:
        base = self.base.nodes(open_ends)
        return CompositeNodes(self, self.uncovered, self.leaves(), open_ends, base)

    def exchange(self, values: Array, width: int = 1) -> None:
        self._copies[width].pull(values, values)

    def interpolate(self, values: Array, width: int = 1) -> None:
        self._restriction.pull(values, values)
        self._interpolations[width].pull(values, values)

    @cached_property
    def _bounded(self) -> BoundedInterpolation:
        return BoundedInterpolation(self.bricks, *self.stencils(self.uncovered, from_parent))

    def interpolate_bounded(self, values: Array) -> None:
        self._restriction.pull(values, values)
        self._bounded(values)

    def trace(self, names: Array) -> None:
        self.exchange(names)
        self.transfer(self._shaded, from_children, first_only=True).pull(names, names)
        self.transfer(self.rim, from_parent, first_only=True).pull(names, names)

    def match_fluxes(
        self, out: Array, axis: int, weight: Array, value: Array | None, scale: float
    ) -> None:
        fluxes, part = np.zeros(len(self._faces)), slice(*self._of_axis[axis : axis + 2])
        faces = self._faces[part]
        fluxes[part] = scale * weight[faces] * (1.0 if value is None else value[faces])
        self._seams.push(out, fluxes)

    def join_levels(self, out: Array, edges: Array, x: Array) -> None:
        self._seams.push(out, edges.take(self._edges) * (x[self._below] - x[self._faces]))

    def _over_parents(self) -> Array:
        marks = self.cycle_rows
        for stride in self.strides:
            marks = marks | np.roll(marks, -stride)
        return marks

    def _copied_in_cycle(self) -> Array:
        return (self.addresses >= 0) & ~self.members & self.beside(self.members)
