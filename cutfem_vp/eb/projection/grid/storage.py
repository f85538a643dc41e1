"""One rank's cells or nodes, stored flat with ghosts all round.

A neighbour along an axis is then a fixed stride away, so that a stencil is one loop in any
dimension. A value on a face, or on an edge between nodes, is stored with the entry above it.

A uniform grid is a `Lattice`, and a hierarchy of levels is a `Composite`. What joins the levels
is declared here, and on one level does nothing.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from math import prod

import numpy as np
from mpi4py import MPI

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.halo import total

GHOSTS = 2

type End = tuple[int, int]
"""An axis, and its lower (0) or upper (1) side."""


class Entries(ABC):
    """The finest level comes first. A level's *scale* is its spacing over the finest level's."""

    coarser: Sequence[tuple[slice, int]] = ()
    """The entries and the scale of each level but the finest."""

    def __init__(self, comm: MPI.Intracomm, extent: Sequence[int]) -> None:
        self.comm, self.dimension = comm, len(extent)
        self.shape = tuple(int(each) for each in extent[::-1])
        self.size = prod(self.shape)
        self.strides = tuple(prod(self.shape[::-1][:axis]) for axis in range(self.dimension))

    def zeros(self, *components: int, dtype: type = np.float64) -> Array:
        return np.zeros((*components, self.size), dtype)

    def block(self, values: Array) -> Array:
        """A view of flat values, indexed [..., z, y, x]."""
        return values.reshape(values.shape[:-1] + self.shape)

    def total[T: (float, Array)](self, mine: T) -> T:
        """The sum of every rank's value."""
        return total(self.comm, mine)

    def greatest(self, local: float) -> float:
        return local if self.comm.size == 1 else self.comm.allreduce(local, MPI.MAX)

    def count(self, mask: Array) -> int:
        """How many entries all the ranks mark."""
        return round(self.total(float(np.count_nonzero(mask))))

    def rescale(self, values: Array, power: float) -> None:
        """Multiply each level's values by a power of its scale."""
        for part, scale in self.coarser if power else ():
            values[..., part] *= float(scale) ** power

    def scales(self, flat: Array) -> Array:
        scales = np.ones(len(flat), np.int64)
        for part, scale in self.coarser:
            scales[(flat >= part.start) & (flat < part.stop)] = scale
        return scales

    @abstractmethod
    def indices(self, flat: Array) -> Array:
        """Indices on the entries' own levels, as rows of x, y, z. Ghosts' may lie outside them."""


class Storage(Entries):
    """Entries that hold unknowns, and ghosts that are filled from them."""

    owned: Array
    """Marks the unknowns of this rank."""
    rows: Array
    """Marks the entries where this rank evaluates an equation, or its level's part of one."""
    links: Sequence[Array]
    """For each axis, marks the edges that a multigrid takes from this rank."""
    span: tuple[int, int]
    """The range of flat indices that holds those, and the ghosts between them."""
    row_length: int
    """So many entries on, coefficients are likely to repeat."""
    ends: list[End]
    """The faces of the box that this rank may touch."""
    is_symmetric = True
    """Whether a Laplacian on these entries is."""

    @abstractmethod
    def end(self, axis: int, side: int) -> Array:
        """The sorted entries of the first or last layer of the box, the ghosts in it included."""

    @abstractmethod
    def exchange(self, values: Array, width: int = 1) -> None:
        """Fill the ghosts that are copies of unknowns of their own level; corners included."""

    def interpolate(self, values: Array, width: int = 1) -> None:
        """Fill the ghosts that follow from other levels."""

    def fill(self, values: Array, width: int = 1) -> None:
        """Fill all ghosts but those beyond the faces of the box."""
        self.exchange(values, width)
        self.interpolate(values, width)

    def trace(self, names: Array) -> None:
        """Give each ghost the name of one unknown that it is filled from."""
        self.exchange(names)

    def join_levels(self, out: Array, edges: Array, x: Array) -> None:
        """Complete a Laplacian's product with `x`, which each level has evaluated on its `rows`."""


class CellStorage(Storage):
    @abstractmethod
    def near(self, flat: Array, depth: int) -> Array:
        """Whether entries are within so many layers of this rank's cells."""

    @abstractmethod
    def find(self, indices: Array) -> tuple[Array, Array]:
        """The ranks and the entries of the cells that hold these cells of the finest level."""

    @abstractmethod
    def with_corners(self) -> tuple[Entries, Array]:
        """Room for every corner of every entry, and which of its layers are the entries' own."""

    @abstractmethod
    def nodes(self, open_ends: Sequence[End]) -> "NodeStorage":
        """Node i is the lowest corner of cell i. Dirichlet nodes, on open faces, are ghosts."""

    def leaves(self) -> Array:
        """Marks the entries that no other level stands for."""
        return np.ones(self.size, bool)

    def interpolate_bounded(self, values: Array) -> None:
        """Fill the ghosts that follow from other levels, with no new extremum."""

    def match_fluxes(
        self, out: Array, axis: int, weight: Array, value: Array | None, scale: float
    ) -> None:
        """Give coarse cells the fine fluxes, where `out` has scale x div(weight x value)."""


class NodeStorage(Storage):
    @abstractmethod
    def on_face(self, axis: int, side: int) -> Array:
        """This rank's nodes on a face of the box, the Dirichlet ones included."""

    def collect(self, out: Array) -> None:
        """Move what hanging nodes have gathered to the unknowns that they follow."""
