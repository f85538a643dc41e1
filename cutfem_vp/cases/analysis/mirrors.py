"""Finding the symmetry of a case about a mirror plane, and the region that its mirrors leave."""

from typing import Any

import numpy as np

from cutfem_vp.arrays import AXES, Array
from cutfem_vp.cases.analysis.fields import asymmetric_field
from cutfem_vp.cases.analysis.ports import asymmetric_port
from cutfem_vp.cases.analysis.scales import Scales
from cutfem_vp.cases.analysis.wall_velocities import wet_wall
from cutfem_vp.cases.boundaries import face_name
from cutfem_vp.cases.definition import Definition
from cutfem_vp.cases.landmarks import Quantity, extremes, named_axes, quantity_of
from cutfem_vp.cases.symmetry import HalfTurn, Mirror, Region
from cutfem_vp.cases.walls import Wall
from cutfem_vp.errors import InputError
from cutfem_vp.formula import evaluate

SLIVER = 1e-5
"""The part of a length by which mirror images may differ."""


def reduce_region(case: Definition, mirrors: tuple[Mirror, ...]) -> Region:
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
        if isinstance(mirror, HalfTurn):
            del faces[face_name(axis, 0)]
    ordered = tuple(faces[name] for name in sorted(faces))
    return Region(lower, case.upper, tuple(periodic), ordered, mirrors)


def find_mirror(case: Definition, scales: Scales, axis: int) -> Mirror:
    """The symmetry about the middle plane normal to `axis`, or an error saying what breaks it."""

    def refuse(reason: str) -> InputError:
        name = AXES[axis]
        return InputError("domain.mirror", f"'{name}' is no symmetry: {reason}; remove '{name}'")

    position = float(case.lower[axis] + case.upper[axis]) / 2
    plane = Mirror(axis, position, 1, ())
    images = []
    for wall in case.walls:
        twins = [
            i
            for i, other in enumerate(case.walls)
            if _mirror_images(case, scales.length, plane, wall, other)
        ]
        if not twins:
            raise refuse(f"body '{wall.body.name}' has no mirror image")
        images.append(twins[0])

    pressures = [face.condition.pressure for face in case.borders if face.has_pressure]
    level = (max(pressures) + min(pressures)) / 2 if pressures else 0.0
    along = Mirror(axis, position, 1, tuple(images))
    across = Mirror(axis, position, -1, tuple(images), level)
    if (broken := asymmetric_drive(case, scales.speed, along)) is None:
        return along
    if asymmetric_drive(case, scales.speed, across) is not None:
        raise refuse(f"{broken} breaks it")
    if case.fluid.density > 0:
        limit = "a plane across the flow holds only for creeping flow, with density = 0"
        raise refuse(f"{broken} breaks it, and {limit}")
    return across


def _mirror_images(case: Definition, length: float, plane: Mirror, wall: Wall, other: Wall) -> bool:
    size = wall.body.shape.size
    low, high = wall.bounds
    low, high = (np.clip(end, case.lower, case.upper) for end in (low - size / 8, high + size / 8))
    points = np.concatenate([case.samples(), case.samples(low, high)])
    # Faceted surfaces are only as symmetric as their triangles.
    tolerance = (2e-3 if wall.body.shape.is_faceted else SLIVER) * min(size, length)
    tolerance = max(tolerance, wall.body.shape.facet_error, other.body.shape.facet_error)
    return all(
        np.abs(wall.distance(batch) - other.distance(plane.reflect(batch))).max() < tolerance
        for batch in (points[-8:], points)  # a few points tell most pairs apart
    )


def _mismatch(mirror: Mirror, sign: float, ours: Quantity, theirs: Quantity) -> Quantity:
    def difference(*place: Any) -> Any:
        image = [2 * mirror.planes[i] - x if i in mirror.planes else x for i, x in enumerate(place)]
        return sign * ours(*place) - theirs(*image)

    return difference


def _worst_places(
    case: Definition, mirror: Mirror, field: Any, twin: Any, face: str = ""
) -> list[tuple[Array, float]]:
    """The points and times at which a field's formulas differ most from its twin's reflection."""
    signs = mirror.vector_signs(case.dimension)
    if isinstance(field, str):
        field, twin, signs = (field,), (twin,), np.ones(1)
    found: list[Array] = []
    if isinstance(field, tuple) and isinstance(twin, tuple):
        for sign, ours, theirs in zip(signs, field, twin, strict=True):
            if (varies := named_axes(str(ours), str(theirs))).any():
                varies[:3] |= bool(case.bodies)
                difference = _mismatch(mirror, sign, quantity_of(ours), quantity_of(theirs))
                box = case.search_box(face)
                found += list(extremes(difference, *box, varies, case.depth, finest=SLIVER))
    return [(place[None, : case.dimension], place[3]) for place in found]


def _with_points(
    points: Array, times: list[float], worst: list[tuple[Array, float]]
) -> list[tuple[Array, float]]:
    """All the points at each time, so that a difference is judged by the whole field's size."""
    every = np.vstack([points, *(point for point, _ in worst)])
    return [(every, time) for time in {*times, *(time for _, time in worst)}]


def asymmetric_drive(case: Definition, speed: float, mirror: Mirror) -> str | None:
    """The name of something that drives the flow without the mirror's symmetry, if any does."""
    signs = mirror.vector_signs(case.dimension)

    def differ(here: Array, there: Array, scale: float = 0.0) -> bool:
        scale = max(scale, np.abs(here).max(initial=0.0))
        return bool(np.abs(here - there).max(initial=0.0) > 1e-9 * scale)

    if port := asymmetric_port(case, speed, mirror):
        return f"the port '{port.name}'"
    if case.varies and (words := asymmetric_field(case, mirror)):
        return words
    faces = {(face.axis, face.side): face for face in case.faces}
    for face in case.faces:
        twin = faces[face.axis, 1 - face.side] if face.axis in mirror.planes else face
        points = case.wet_samples(face)
        if not len(points):
            continue
        worst = _worst_places(case, mirror, face.condition.value, twin.condition.value, face.name)
        gauges = [np.array(each.condition.pressure - mirror.level) for each in (face, twin)]
        if (
            face.held != twin.held
            or face.slip != twin.slip
            or (face.flow_rate is None) != (twin.flow_rate is None)
            or float(face.flow_rate or 0.0) != mirror.parity * (twin.flow_rate or 0.0)
            or (face.has_pressure and differ(mirror.parity * gauges[0], gauges[1]))
            or any(
                differ(signs * face.velocity(at, t), twin.velocity(mirror.reflect(at), t), speed)
                for at, t in _with_points(points, case.sample_times, worst)
            )
        ):
            return f"the boundary {face.name}"

    points = case.wet_points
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
        if body.wall_velocity or other.wall_velocity:
            own = wet_wall(case, wall)[0]
            theirs = other_wall.surface_velocity(mirror.reflect(own))
            if differ(signs * wall.surface_velocity(own), theirs, speed):
                return f"the wall velocity of body '{body.name}'"
        is_even = body.tension or (body.gas and body.fluid_inside)
        if (body.gas, body.tension) != (other.gas, other.tension) or (
            is_even and mirror.parity < 0
        ):
            return f"the free surface '{body.name}'"
        if body.slip != other.slip:
            return f"the slip of body '{body.name}'"

    if (rates := case.fluid.flow_rate) and differ(signs * rates, np.array(rates)):
        return "the flow rate"
    worst = _worst_places(case, mirror, case.fluid.body_force, case.fluid.body_force)
    for at, time in _with_points(points, case.sample_times, worst):
        if differ(signs * case.body_force(at, time), case.body_force(mirror.reflect(at), time)):
            return "the body force"
    for field, factor in (case.initial.velocity, signs), (case.initial.density, 1.0):
        at = np.vstack([points, *(point for point, _ in _worst_places(case, mirror, field, field))])
        if field and differ(factor * evaluate(field, at), evaluate(field, mirror.reflect(at))):
            return "the initial state"
    return None
