"""Mirror planes: checking them, and the part of the box that they leave to solve in."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cutfem_vp.arrays import AXES, Array
from cutfem_vp.cases.boundaries import Boundary, Face, face_name
from cutfem_vp.errors import InputError
from cutfem_vp.formula import evaluate

if TYPE_CHECKING:
    from cutfem_vp.cases.case import Case
    from cutfem_vp.cases.walls import Wall


@dataclass(frozen=True)
class Mirror:
    """A plane with u(reflected x) = parity * reflected u(x) and p(reflected x) = parity * p(x).

    The parity is 1 for a plane along the flow, and -1 for one across a creeping flow.
    `images[i]` is the body that mirrors body i. `level` is the pressure on a plane across the flow.
    """

    axis: int
    position: float
    parity: int
    images: tuple[int, ...]
    level: float = 0.0

    def reflect(self, points: Array) -> Array:
        reflected = np.array(points, dtype=float)
        reflected[..., self.axis] = 2 * self.position - reflected[..., self.axis]
        return reflected

    def vector_signs(self, dimension: int) -> Array:
        """What multiplies the components of a velocity or force at the reflected place."""
        return self.parity * np.where(np.arange(dimension) == self.axis, -1.0, 1.0)

    def axial_signs(self) -> Array:
        """The same for an angular velocity or torque."""
        return -self.vector_signs(3)

    def face(self, side: int, position: float, dimension: int) -> Face:
        condition = Boundary(type="slip")
        if self.parity < 0:
            condition = Boundary(type="outflow", pressure=self.level)
        held = tuple(bool(sign < 0) for sign in self.vector_signs(dimension))
        return Face(self.axis, side, position, condition, held, is_mirror=True)


@dataclass(frozen=True, eq=False)
class Region:
    """The box that a solver works in: the case's own, or its upper side of each mirror."""

    lower: Array
    upper: Array
    periodic: tuple[bool, ...]
    faces: tuple[Face, ...]
    mirrors: tuple[Mirror, ...]


def reduce_region(case: Case, mirrors: tuple[Mirror, ...]) -> Region:
    lower, periodic = case.lower.copy(), list(case.periodic)
    faces = {face.name: face for face in case.faces}
    for mirror in mirrors:
        axis = mirror.axis
        lower[axis] = mirror.position
        # Along a periodic axis, a mirror in the middle makes the ends mirrors too.
        for side in (0, 1) if periodic[axis] else (0,):
            position = float((lower, case.upper)[side][axis])
            faces[face_name(axis, side)] = mirror.face(side, position, case.dimension)
        periodic[axis] = False
    ordered = tuple(faces[name] for name in sorted(faces))
    return Region(lower, case.upper, tuple(periodic), ordered, mirrors)


def find_mirror(case: Case, axis: int) -> Mirror:
    """The symmetry about the middle plane normal to `axis`, or an error saying what breaks it."""

    def refuse(reason: str) -> InputError:
        name = AXES[axis]
        return InputError("domain.mirror", f"'{name}' is no symmetry: {reason}; remove '{name}'")

    position = float(case.lower[axis] + case.upper[axis]) / 2
    plane = Mirror(axis, position, 1, ())
    images = []
    for wall in case.walls:
        twins = [
            i for i, other in enumerate(case.walls) if _mirror_images(case, plane, wall, other)
        ]
        if not twins:
            raise refuse(f"body '{wall.body.name}' has no mirror image")
        images.append(twins[0])

    pressures = [face.condition.pressure for face in case.faces if face.is_open]
    level = (max(pressures) + min(pressures)) / 2 if pressures else 0.0
    along = Mirror(axis, position, 1, tuple(images))
    across = Mirror(axis, position, -1, tuple(images), level)
    if (broken := _asymmetric_drive(case, along)) is None:
        return along
    if _asymmetric_drive(case, across) is not None:
        raise refuse(f"{broken} breaks it")
    if case.fluid.density > 0:
        raise refuse("a plane across the flow holds only for creeping flow, with density = 0")
    return across


def _mirror_images(case: Case, plane: Mirror, wall: Wall, other: Wall) -> bool:
    size = wall.body.shape.size
    low, high = wall.body.shape.bounds()
    low, high = (np.clip(end, case.lower, case.upper) for end in (low - size / 8, high + size / 8))
    points = np.concatenate([case.samples(), case.samples(low, high)])
    # Faceted surfaces are only as symmetric as their triangles.
    tolerance = (2e-3 if wall.body.shape.is_faceted else 1e-5) * min(size, case.scales.length)
    return all(
        np.abs(wall.distance(batch) - other.distance(plane.reflect(batch))).max() < tolerance
        for batch in (points[-8:], points)  # a few points tell most pairs apart
    )


def _asymmetric_drive(case: Case, mirror: Mirror) -> str | None:
    """The name of something that drives the flow without the mirror's symmetry, if any does."""
    signs = mirror.vector_signs(case.dimension)

    def differ(here: Array, there: Array, scale: float = 0.0) -> bool:
        scale = max(scale, np.abs(here).max(initial=0.0))
        return bool(np.abs(here - there).max(initial=0.0) > 1e-9 * scale)

    speed = case.scales.speed
    faces = {(face.axis, face.side): face for face in case.faces}
    for face in case.faces:
        twin = faces[face.axis, 1 - face.side] if face.axis == mirror.axis else face
        points = case.wet_samples(face)
        if not len(points):
            continue
        reflected = mirror.reflect(points)
        gauges = [np.array(each.condition.pressure - mirror.level) for each in (face, twin)]
        if (
            face.held != twin.held
            or (face.is_open and differ(mirror.parity * gauges[0], gauges[1]))
            or any(
                differ(signs * face.velocity(points, time), twin.velocity(reflected, time), speed)
                for time in case.sample_times
            )
        ):
            return f"the boundary {face.name}"

    points = case.samples(*case.wet_bounds)
    points = points[case.distance(points) > 0]
    reflected = mirror.reflect(points)
    for wall, image in zip(case.walls, mirror.images, strict=True):
        body, other = wall.body, case.bodies[image]
        other_wall = case.walls[image]
        arms = np.abs(wall.arms(points)) - np.abs(other_wall.arms(reflected))
        loads = [
            (body.force, other.force, signs),
            (body.torque, other.torque, mirror.axial_signs()),
        ]
        if (
            (body.moves_freely, body.spins_freely) != (other.moves_freely, other.spins_freely)
            or differ(signs * wall.velocity(points), other_wall.velocity(reflected), speed)
            or (body.spins_freely and np.abs(arms).max(initial=0.0) > 2e-3 * wall.size)
            or any(differ(s * np.array(a or 0.0), np.array(b or 0.0)) for a, b, s in loads)
        ):
            return f"the motion of body '{body.name}'"

    for time in case.sample_times:
        if differ(signs * case.body_force(points, time), case.body_force(reflected, time)):
            return "the body force"
    for field, factor in (case.initial.velocity, signs), (case.initial.density, 1.0):
        if field and differ(factor * evaluate(field, points), evaluate(field, reflected)):
            return "the initial state"
    return None
