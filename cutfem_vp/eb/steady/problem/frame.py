"""The box that is solved in: the case's own above its mirrors, a meridian, or a cross-section."""

from dataclasses import dataclass

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.boundaries import Face
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.planes import Plane
from cutfem_vp.cases.reductions import vessels
from cutfem_vp.cases.symmetry import HalfTurn

_BEYOND_VESSEL = 1.05
"""A meridian reaches this far past a vessel's radius, so that its wall is an embedded one."""


@dataclass(frozen=True)
class Side:
    """One end of an axis of the frame. `dirichlet` marks the prescribed components of velocity."""

    axis: int
    side: int
    dirichlet: tuple[bool, ...]
    face: Face | None
    """None on the axis of a meridian."""

    @property
    def outward(self) -> int:
        return 2 * self.side - 1

    @property
    def is_open(self) -> bool:
        return not self.dirichlet[self.axis]

    @property
    def is_mirror(self) -> bool:
        return self.face is None or self.face.is_mirror

    @property
    def is_outlet(self) -> bool:
        return self.is_open and not self.is_mirror

    @property
    def has_uniform_pressure(self) -> bool:
        """Flow that leaves along the normal has no viscous normal stress."""
        return self.is_outlet and sum(self.dirichlet) == len(self.dirichlet) - 1


def _holds_splines(case: Case, face: Face) -> bool:
    """Not if it has ports (see `cut/ports`); nor beyond a vessel, whose ports they may reach."""
    gap = face.outward * (face.position - case.wet_bounds[face.side][face.axis])
    is_beyond = gap > 1e-3 * case.scales.length and (case.ports or case.domain.lower is None)
    return not (is_beyond or any(port.host == face.name for port in case.openings))


class Frame:
    """A plane has two coordinates, and three components: along those, and then across it."""

    def __init__(self, case: Case, plane: Plane | None, turn: HalfTurn | None = None) -> None:
        self.plane, self.components = plane, case.dimension
        self.form = plane.form if plane else "planar" if case.dimension == 2 else "3D"
        self.order = plane.order if plane else list(range(case.dimension))
        """The box's axis for each component."""
        self.along = plane.along if plane else self.order
        self.dimension, self.is_round = len(self.along), self.form == "axisymmetric"
        self.mirrors = tuple(m for m in case.mirrors if m.axis in self.along[self.is_round :])
        self.mirrors += (turn,) if turn else ()
        self.seam = (turn.axis, turn.along) if turn else None
        """The axes across and along a half turn's. It is no side."""
        self.across_seam = (turn.axis,) if turn else ()
        region = case.region(self.mirrors)
        self.lower, self.upper = region.lower[self.along], region.upper[self.along]
        self.periodic = tuple(region.periodic[axis] for axis in self.along)
        self.sides = [
            Side(self.along.index(f.axis), f.side, tuple(f.held[c] for c in self.order), f)
            for f in region.faces
            if f.axis in self.along and (f.is_mirror or _holds_splines(case, f))
        ]
        if plane and self.is_round:
            self._start_at_axis(case, plane)

    def _start_at_axis(self, case: Case, plane: Plane) -> None:
        radial, _, across = plane.order
        self.lower[0], self.periodic = plane.origin[radial], (False, self.periodic[1])
        outer = [side for side in self.sides if (side.axis, side.side) == (0, 1)]
        radius = np.minimum(plane.origin - case.lower, case.upper - plane.origin)[
            [radial, across]
        ].min()
        if walls := [wall for wall in vessels(case, plane.axis) if not wall.body.gas]:
            reach = min(case.upper[radial], *(w.bounds[1][radial] for w in walls))
            radius, outer = _BEYOND_VESSEL * (reach - self.lower[0]), []
        self.upper[0] = self.lower[0] + radius
        ends = [side for side in self.sides if side.axis]
        self.sides = [Side(0, 0, (True, False, True), None), *outer, *ends]

    @property
    def is_conserved(self) -> Array:
        """Marks the components whose momentum does not cancel by symmetry."""
        mirrored = [side.dirichlet for side in self.sides if side.is_mirror]
        turned = tuple(component in (self.seam or ()) for component in range(self.components))
        return ~np.any([turned, *mirrored], axis=0)

    @property
    def cell_multiples(self) -> list[int]:
        """Tiles take two cells. A whole axis gets the very grid that a mirror would halve."""
        halved = {side.axis for side in self.sides if side.is_mirror} | {*self.across_seam}
        return [2 if axis in halved else 4 for axis in range(self.dimension)]

    def place(self, points: Array) -> Array:
        """Points of the frame, in the box."""
        return self.plane.place(points) if self.plane else points
