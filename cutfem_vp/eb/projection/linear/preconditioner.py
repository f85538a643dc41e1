"""A multigrid cycle as the preconditioner of a solve, on a uniform grid or on levels."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import sqrt
from typing import Any

from cutfem_vp.arrays import Array
from cutfem_vp.eb.projection.grid.composite import Composite
from cutfem_vp.eb.projection.grid.lattice import Lattice
from cutfem_vp.eb.projection.grid.storage import Storage
from cutfem_vp.eb.projection.linear.composite_cycle import CompositeCycle
from cutfem_vp.eb.projection.linear.multigrid import Cycle, cycle_on
from cutfem_vp.eb.vectors import dot, multiply


def _top_cycle(lattice: Storage) -> Cycle[Any]:
    if isinstance(lattice, Composite):
        return CompositeCycle(lattice)
    assert isinstance(lattice, Lattice)
    return cycle_on(lattice)


@dataclass(frozen=True, eq=False)
class WallRows:
    """The rows of cut cells whose walls impose a Dirichlet condition."""

    cells: Array
    leak: Array
    """What the walls add to the diagonal."""
    gain: Array
    """A factor on their residuals, where the true rows are weaker than the lattice's."""


class Multigrid:
    """A preconditioner for the unknowns marked `active`; symmetric unless it is given walls."""

    def __init__(self, lattice: Storage, active: Array) -> None:
        self._lattice, self._active = lattice, active
        self._top = _top_cycle(lattice)
        self._count = lattice.count(lattice.owned)
        self._unit = 1.0
        self.cycles = 0
        self._walls: WallRows | None = None

    def prepare(
        self,
        edges: Array,
        mass: Array,
        ends: Mapping[tuple[int, int], float],
        *,
        walls: WallRows | None = None,
        stretch: int | None = None,
    ) -> None:
        """Take in the operator.

        An edge through a face of the box is a Dirichlet condition, with its weight times
        `ends[axis, side]`. The edges along the axis `stretch` count double.
        """
        lattice, top = self._lattice, self._top
        # Whatever the case's units, the coefficients must lie well inside single precision.
        squares = lattice.total(dot(edges, edges) + dot(mass, mass))
        self._unit = sqrt(squares / self._count) or 1.0
        multiply(top.mass, mass, self._active, 1 / self._unit)
        self._walls = walls
        if walls is not None:
            top.mass[walls.cells] += walls.leak / self._unit
        top.diagonal[:] = top.mass
        scales = [(2 if axis == stretch else 1) / self._unit for axis in range(len(edges))]
        for axis, scale in enumerate(scales):
            multiply(top.edges[axis], edges[axis], lattice.links[axis], scale)
        for axis, side in lattice.ends:
            layer = lattice.end(axis, side)
            faces, scale = layer + side * lattice.strides[axis], scales[axis] * ends[axis, side]
            top.diagonal[layer] += scale * edges[axis, faces] * lattice.rows[layer]
            top.edges[axis, faces] = 0
        top.prepare()

    def __call__(self, out: Array, residual: Array, size: float) -> None:
        """Apply one cycle to a residual whose norm is about `size`."""
        multiply(self._top.b, residual, self._active, 1 / size)
        if self._walls is not None:
            self._top.b[self._walls.cells] *= self._walls.gain
        self._top.cycle()
        self.cycles += 1
        multiply(out, self._top.x, self._active, size / self._unit)
