"""The coordinates of the mesh: scaled by the case's length, and in a plane where that will do."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.boundaries import Face
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.planes import Plane
from cutfem_vp.cases.ports import Opening
from cutfem_vp.cases.reductions import is_enclosed
from cutfem_vp.cases.slip import Slip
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
    form: Literal["planar", "axisymmetric", "section", "3D"]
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

    @cached_property
    def mesh_axes(self) -> list[int]:
        """The case's axes that the mesh spans."""
        return self.basis.argmax(axis=1).tolist()

    @cached_property
    def components(self) -> Array:
        """The directions of the velocity's components: the mesh's axes, and then a duct's."""
        along = 1 - self.basis.sum(axis=0)
        return np.vstack([self.basis, along]) if self.form == "section" else self.basis

    @property
    def depth(self) -> float:
        """The length of the duct that a section stands for; otherwise 1."""
        along = self.components[self.dimension :] @ (self.case.upper - self.case.lower)
        return float(np.prod(along / self.length))

    @property
    def copies(self) -> float:
        """What turns an integral over the mesh into one over the whole box."""
        return self.depth * 2 ** len(self.mirrors)

    @cached_property
    def slips(self) -> dict[int, Slip]:
        """The slip laws, by the boundaries' numbers: the walls first, and then the sides."""
        laws = [body.slip for body in self.case.bodies]
        laws += [side.face.slip if side.face else None for side in self.sides]
        return {number: law for number, law in enumerate(laws) if law is not None}

    @cached_property
    def ports(self) -> tuple[Opening, ...]:
        """Those that reach into the meshed part."""
        return tuple(port for port in self.case.openings if port.share(self.mirrors))

    @cached_property
    def girth(self) -> float:
        """The length that sets the cells' sizes: 1, unless the reference length is a thickness."""
        walls = self.case.walls
        if (
            not walls
            or self.case.ports
            or min(wall.size for wall in walls) > (1 + NEGLIGIBLE) * self.length
        ):
            return 1.0
        return round(float(np.clip(min(w.girth for w in walls) / self.length, 1, self.channel)), 6)

    @cached_property
    def channel(self) -> float:
        """The width of the channel that the faces form, and at least 1."""
        case = self.case
        widths = (case.upper - case.lower)[[face.axis for face in case.faces] or self.mesh_axes]
        return max(float(widths.min()) / self.length, 1.0)

    @cached_property
    def solid_gap(self) -> float:
        """How far the surfaces that gmsh meshes may lie from the zero of `distance`."""
        return max((body.shape.solid_gap for body in self.case.bodies), default=0.0) / self.length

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

    def wall_distance(self, points: Array) -> Array:
        """`distance`, in which ports are no walls."""
        places, distance = self.to_case(points), self.distance(points) * self.length
        for port in (port for port in self.ports if isinstance(port.host, int)):
            distance = port.patch.opened(places, distance, 0 * places)[0]
        return distance / self.length

    def normals(self, places: Array) -> Array:
        """The normals of the nearest walls, at points of the case and along its axes."""
        normals, nearest = np.zeros_like(places), np.full(len(places), np.inf)
        for wall in self.case.walls:
            distance, gradient = wall.distance_and_gradient(places)
            normals[distance < nearest] = gradient[distance < nearest]
            nearest = np.minimum(nearest, distance)
        return normals

    def side_velocity(self, side: Side, points: Array, time: float) -> Array:
        """The given velocity of a face in the units of the mesh, at a time in the case's."""
        assert side.face is not None
        velocity = side.face.velocity(self.to_case(points), time)
        return velocity @ self.components.T / self.case.scales.speed

    def offset(self, side: Side, points: Array) -> Array:
        """How far the points lie from a side."""
        return np.abs(points[..., side.axis] - self.corners[side.end, side.axis])

    def wrap(self, points: Array) -> Array:
        """Wrap the points: those on an upper periodic side move to the lower one."""
        beyond = np.array(self.periodic) & (points > self.corners[1] - NEGLIGIBLE)
        return points - beyond * self.widths


def cartesian_frame(case: Case, mirrors: tuple[Mirror, ...], section: Plane | None = None) -> Frame:
    """The frame of the box itself, or of a duct's cross-section."""
    order = section.order if section else list(range(case.dimension))
    axes = section.along if section else order
    mirrors = tuple(mirror for mirror in mirrors if mirror.axis in axes)
    region = case.region(mirrors)
    faces = {(face.axis, face.side): face for face in region.faces}
    sides = []
    for axis, end in np.ndindex(len(axes), 2):
        face = faces.get((axes[axis], end))
        dirichlet = tuple(face is not None and face.held[each] for each in order)
        sides.append(Side(axis, end, dirichlet, face))
    # Rounded, so that a case has the same mesh in any units.
    widths = np.round((region.upper - region.lower)[axes] / case.scales.length, 10)
    frame = Frame(
        case,
        "section" if section else "planar" if case.dimension == 2 else "3D",
        section.place(region.lower[axes]) if section else region.lower,
        np.eye(case.dimension)[axes],
        np.array([np.zeros(len(axes)), widths]),
        tuple(region.periodic[axis] for axis in axes),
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
    for wall in (wall for wall in frame.case.walls if not wall.body.is_tracked):
        shape = wall.body.shape
        bounds = (np.array(shape.bounds()) - frame.origin)[:, frame.mesh_axes] / frame.length
        touching = NEGLIGIBLE + 2 * shape.solid_gap / frame.length
        for side in frame.sides:
            place, direction = (side.end, side.axis), side.outward * frame.basis[side.axis]
            short = side.outward * (frame.corners[place] - bounds[place])
            if side.face and side.face.is_mirror:
                continue
            slack = [flat.slack for flat in shape.flats() if flat.normal @ direction > 1 - FLUSH]
            if slack and 0 < short <= max(slack) / frame.length:
                corners[place] = np.round(bounds[place], 10)  # a flat end, such as a pipe's
            elif wall.body.fluid_inside and side.face and not slack and abs(short) < touching:
                corners[place] = frame.corners[place] + side.outward / 8  # a tangent vessel
    return replace(frame, corners=corners)
