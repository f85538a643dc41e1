"""The coordinates of the mesh: scaled by the case's length, and (r, z) if axisymmetric."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.boundaries import Face
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.planes import Plane
from cutfem_vp.cases.reductions import is_enclosed
from cutfem_vp.cases.symmetry import Mirror
from cutfem_vp.geometry.flats import FLUSH

NEGLIGIBLE = 1e-6
"""A part of the reference length. OpenCASCADE takes points this close together for one."""


@dataclass(frozen=True)
class Side:
    """A side of the meshed box. It has no `face` if it is periodic or the axis of symmetry."""

    axis: int
    end: int
    dirichlet: tuple[bool, ...]
    face: Face | None = None

    @property
    def outward(self) -> int:
        return 2 * self.end - 1


@dataclass(frozen=True, eq=False)
class Frame:
    """The mesh point X is the case's point `origin + length * X @ basis`."""

    case: Case
    form: Literal["planar", "axisymmetric", "3D"]
    origin: Array
    basis: Array
    corners: Array
    """The lower and the upper corner of the meshed box."""
    periodic: tuple[bool, ...]
    sides: tuple[Side, ...]
    mirrors: tuple[Mirror, ...]

    @property
    def dimension(self) -> int:
        return len(self.basis)

    @property
    def length(self) -> float:
        return self.case.scales.length

    @property
    def reynolds(self) -> float:
        scales = self.case.scales
        return self.case.fluid.density * scales.speed * scales.length / scales.viscosity

    @property
    def is_axisymmetric(self) -> bool:
        return self.form == "axisymmetric"

    @property
    def widths(self) -> Array:
        return self.corners[1] - self.corners[0]

    def to_case(self, points: Array) -> Array:
        return self.origin + self.length * points @ self.basis

    def distances(self, points: Array) -> Array:
        """Signed distances from the walls, a row each, in the units of the mesh."""
        places = self.to_case(points)
        rows = [wall.distance(places) / self.length for wall in self.case.walls]
        return np.reshape(rows, (len(rows), len(points)))

    def distance(self, points: Array) -> Array:
        return self.distances(points).min(axis=0, initial=np.inf)

    def offset(self, side: Side, points: Array) -> Array:
        """How far the points lie from a side."""
        return np.abs(points[..., side.axis] - self.corners[side.end, side.axis])

    def wrap(self, points: Array) -> Array:
        """Wrap the points: those on an upper periodic side move to the lower one."""
        beyond = np.array(self.periodic) & (points > self.corners[1] - NEGLIGIBLE)
        return points - beyond * self.widths


def cartesian_frame(case: Case, mirrors: tuple[Mirror, ...]) -> Frame:
    region, dimension = case.region(mirrors), case.dimension
    faces = {(face.axis, face.side): face for face in region.faces}
    sides = []
    for axis, end in np.ndindex(dimension, 2):
        face = faces.get((axis, end))
        sides.append(Side(axis, end, face.held if face else (False,) * dimension, face))
    # Rounded, so that a case has the same mesh in any units.
    widths = np.round((region.upper - region.lower) / case.scales.length, 10)
    frame = Frame(
        case,
        "planar" if dimension == 2 else "3D",
        region.lower,
        np.eye(dimension),
        np.array([np.zeros(dimension), widths]),
        region.periodic,
        tuple(sides),
        mirrors,
    )
    return _fitted_to_bodies(frame)


def meridian_frame(case: Case, mirrors: tuple[Mirror, ...], plane: Plane) -> Frame:
    """The (r, z) frame, out to the box's inscribed tube or to beyond the vessel."""
    axis, center, enclosed = plane.axis, plane.origin, is_enclosed(case, plane.axis)
    mirrors = tuple(mirror for mirror in mirrors if mirror.axis == axis)
    region, radial = case.region(mirrors), (axis + 2) % 3
    across = np.arange(3) != axis
    room = np.minimum(center - case.lower, case.upper - center)[across].min()
    extent = np.array([room, region.upper[axis] - region.lower[axis]]) / case.scales.length
    faces = {(face.axis, face.side): face for face in region.faces}

    def side(own_axis: int, end: int, case_axis: int) -> Side:
        face = faces.get((case_axis, end))
        held = (face.held[radial], face.held[axis]) if face else (False, False)
        return Side(own_axis, end, held, face)

    return Frame(
        case,
        "axisymmetric",
        np.where(across, center, region.lower),
        np.eye(3)[[radial, axis]],
        np.array([[0, 0], np.round(extent, 10) + np.array([enclosed / 8, 0])]),
        (False, region.periodic[axis]),
        (Side(0, 0, (True, False)), side(0, 1, radial), side(1, 0, axis), side(1, 1, axis)),
        mirrors,
    )


def _fitted_to_bodies(frame: Frame) -> Frame:
    """Move the sides that a body only just touches, since OpenCASCADE would leave slivers."""
    corners = frame.corners.copy()
    for wall in frame.case.walls:
        shape = wall.body.shape
        bounds = (np.array(shape.bounds()) - frame.origin) / frame.length
        for side in frame.sides:
            place, direction = (side.end, side.axis), side.outward * frame.basis[side.axis]
            short = side.outward * (frame.corners[place] - bounds[place])
            if side.face and side.face.is_mirror:
                continue
            slack = [flat.slack for flat in shape.flats() if flat.normal @ direction > 1 - FLUSH]
            if slack and 0 < short <= max(slack) / frame.length:
                corners[place] = np.round(bounds[place], 10)  # a flat end, such as a pipe's
            elif wall.body.fluid_inside and side.face and not slack and abs(short) < NEGLIGIBLE:
                corners[place] = frame.corners[place] + side.outward / 8  # a tangent vessel
    return replace(frame, corners=corners)
