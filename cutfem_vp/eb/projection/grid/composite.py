"""A hierarchy of levels in one flat array: what its cells and its nodes have in common.

A level's *members* are the entries that this rank holds for it, unknowns or under a finer level.
Its *rim* is the entries beside the members whose values come from the level beneath.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.transfer import Transfer, addresses_of
from cutfem_vp.eb.projection.grid.bricks import Bricks
from cutfem_vp.eb.projection.grid.interpolation import Stencil
from cutfem_vp.eb.projection.grid.lattice import Lattice
from cutfem_vp.eb.projection.grid.storage import GHOSTS, End, Entries, Storage

type Rule = Callable[[Bricks, int, Array], Stencil]
"""The stencils of entries, from their level and their indices."""


class Stacked(Entries):
    """Room for a rank's stacks, with `spare` more entries along each axis of each."""

    def __init__(self, bricks: Bricks, spare: int = 0) -> None:
        self.bricks, stacks = bricks, bricks.stacks
        heights = stacks.counts[:, -1] + 2 * GHOSTS + spare
        super().__init__(bricks.comm, [*np.add(bricks.width, spare), heights.sum()])
        self._stack = np.repeat(np.arange(len(heights)), heights)
        """Of each layer along the last axis."""
        self._origins = stacks.lower[self._stack] - GHOSTS
        self._origins[:, -1] += np.arange(heights.sum()) - (heights.cumsum() - heights)[self._stack]
        plane, levels = self.strides[-1], stacks.levels[self._stack]
        self.parts = [
            slice(plane * int(np.sum(levels > level)), plane * int(np.sum(levels >= level)))
            for level in range(bricks.depth + 1)
        ]
        """The entries of each level."""
        self.coarser = [(self.parts[k], 2 ** (bricks.depth - k)) for k in range(bricks.depth)]

    def indices(self, flat: Array) -> Array:
        layers, *across = np.unravel_index(flat, self.shape)
        indices = self._origins[layers]
        for axis, steps in enumerate(across[::-1]):
            indices[:, axis] += steps
        return indices

    def mark(self, test: Callable[[int, Array, Array, Array, Array], Array]) -> Array:
        """Marks the entries that pass `test(axis, index, first, stop, count)` along every axis.

        `first` and `stop` bound the cells of the entry's stack, and `count` those of its level.
        """
        stacks, mask = self.bricks.stacks, np.ones(self.shape, bool)
        for axis in range(self.dimension):
            steps = np.arange(self.shape[-1 - axis] if axis < self.dimension - 1 else 1)
            first = stacks.lower[self._stack, axis, None]
            stop = first + stacks.counts[self._stack, axis, None]
            count = self.bricks.counts[stacks.levels[self._stack], axis, None]
            passes = test(axis, self._origins[:, axis, None] + steps, first, stop, count)
            shape = [1] * self.dimension
            shape[-1 - axis], shape[0] = len(steps), len(self._stack)
            mask &= passes.reshape(shape)
        return mask.ravel()

    def within(self, below: int, above: int) -> Array:
        """Marks each stack's cells, and so many layers of ghosts below and above them."""
        return self.mark(
            lambda _, i, first, stop, __: (i >= first - below) & (i < stop + above) & (stop > first)
        )

    def layer(self, normal: int, side: int, shift: int = 0) -> Array:
        """Marks the entries whose index is `shift` more than that of the first or last cell."""
        return self.mark(
            lambda axis, i, _, __, count: (axis != normal) | (i == side * (count - 1) + shift)
        )

    def beside(self, mask: Array, *, diagonally: bool = False) -> Array:
        """Marks the marked entries and their neighbours."""
        grown = mask.copy()
        for stride in self.strides:
            source = grown.copy() if diagonally else mask
            grown[stride:] |= source[:-stride]
            grown[:-stride] |= source[stride:]
        return grown

    def by_level(self, mask: Array) -> Iterator[tuple[int, Array]]:
        """The marked entries of each level, the finest first."""
        for level in range(self.bricks.depth, -1, -1):
            yield level, self.parts[level].start + np.flatnonzero(mask[self.parts[level]])


@dataclass(frozen=True, eq=False)
class Rung:
    """What a multigrid cycle needs to know of one level above the coarsest."""

    part: slice
    rim: Array
    copies: Transfer
    """Fills the ghosts that are members elsewhere."""
    parents: Transfer
    """From the level beneath, to the entries with even indices, among the even layers alone."""


class Composite(Stacked, Storage):
    """`addresses` says where each entry's value is kept on its own level; -1 if it is not."""

    addresses: Array
    members: Array
    rim: Array
    cycle_edges: Sequence[Array]
    """For each axis, marks the edges that act in this rank's part of a cycle."""
    base: Lattice
    """Level 0 as a uniform grid, where a multigrid cycle goes on to coarser ones."""
    taps: tuple[float, float, float]
    """The shares of an entry of the level beneath in the even entry over it, and those beside."""
    _first_free: Array
    """Along each axis, the index of the first unknown."""
    _ends: dict[End, Array]

    def __init__(self, bricks: Bricks) -> None:
        super().__init__(bricks)
        plane = self.strides[-1]
        self.span = plane, self.size - plane
        self.row_length = plane if self.dimension > 2 else 8 * plane
        walled = np.flatnonzero(np.logical_not(bricks.tree.periodic)).tolist()
        self.ends = [(axis, side) for axis in walled for side in (0, 1)]

    def end(self, axis: int, side: int) -> Array:
        return self._ends[axis, side]

    def _is_original(self) -> Array:
        return self.addresses == addresses_of(self.comm.rank, np.arange(self.size))

    def copies(self, mask: Array) -> Transfer:
        """Collective. Fills the marked entries from where their level keeps them."""
        entries = np.flatnonzero(mask)
        return Transfer(self.comm, entries, self.addresses[entries])

    def stencils(self, mask: Array, rule: Rule) -> tuple[Array, Stencil]:
        """The marked entries, and what a rule finds them from."""
        found = [
            (entries, *rule(self.bricks, level, self.indices(entries)))
            for level, entries in self.by_level(mask)
        ]
        entries, addresses, weights = map(np.concatenate, zip(*found, strict=True))
        return entries, (addresses, weights)

    def transfer(self, mask: Array, rule: Rule, *, first_only: bool = False) -> Transfer:
        entries, (addresses, weights) = self.stencils(mask, rule)
        if first_only:
            return Transfer(self.comm, entries, addresses[:, 0])
        return Transfer(self.comm, entries, addresses, weights)

    def _member_address(self, level: int, indices: Array) -> Array:
        return self.bricks.address(level, indices)

    @abstractmethod
    def _over_parents(self) -> Array:
        """Marks entries: where the indices are even, those whose parents this rank's cycle uses."""

    @abstractmethod
    def _copied_in_cycle(self) -> Array:
        """Marks the ghosts that a sweep reads, and that are members or on the rim elsewhere."""

    @cached_property
    def rungs(self) -> list[Rung]:
        """Collective. The levels above level 0, the finest first."""
        rungs, copied = [], self._copied_in_cycle()
        even, plane = (
            self._over_parents() & self.mark(lambda _, i, *__: i % 2 == 0),
            self.strides[-1],
        )
        for level in range(self.bricks.tree.depth, 0, -1):
            part, its = self.parts[level], self.zeros(dtype=np.bool_)
            its[part] = True
            entries = np.flatnonzero(its & even)
            parents = self._member_address(level - 1, self.indices(entries) >> 1)
            rows = entries - part.start - (entries - part.start) // (2 * plane) * plane
            rim, copies = np.flatnonzero(its & self.rim), self.copies(its & copied)
            rungs.append(Rung(part, rim, copies, Transfer(self.comm, rows, parents)))
        return rungs

    @cached_property
    def to_base(self) -> Transfer:
        """Collective. From level 0's members, to the entries of `base`."""
        entries = np.flatnonzero(self.base.owned)
        indices = self.base.indices(entries) + self._first_free
        return Transfer(self.comm, entries, self._member_address(0, indices))

    @cached_property
    def cycle_rows(self) -> Array:
        return self.members | self.rim

    @cached_property
    def crossings(self) -> list[Array]:
        """For each axis, marks the edges that make up those of the level beneath.

        An edge that would end on a Dirichlet node there is left to the diagonal.
        """

        def along(normal: int) -> Array:
            fixed = 2 if self._first_free[normal] else -1
            return self.mark(lambda axis, i, *_: (axis != normal) | (i % 2 == 0) & (i != fixed))

        return [self.cycle_rows & along(axis) for axis in range(self.dimension)]
