"""Finding where a 3D flow is exactly 2D: about an axis, or along a periodic one."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cutfem_vp.arrays import AXES, Array, norm
from cutfem_vp.cases.analysis.fields import of_place
from cutfem_vp.cases.analysis.wall_velocities import keeps_wall_velocity
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.planes import Plane
from cutfem_vp.cases.walls import Wall
from cutfem_vp.errors import InputError
from cutfem_vp.geometry.flats import FLUSH, Extent, both, box_extent
from cutfem_vp.geometry.invariance import Invariance


def find_meridian(case: Case, asked: bool, swirl: bool, key: str) -> Plane | None:
    """The meridian of an axisymmetric flow inside a round vessel, with or without swirl.

    If `asked`, the box may become its inscribed tube, and any other case is refused under `key`.
    """
    reasons = ["the case is 2D"] if case.dimension == 2 else []
    vessels = [body.shape.middle for body in case.bodies if body.fluid_inside]
    center = vessels[0] if vessels else (case.lower + case.upper) / 2
    for axis in (2, 1, 0) if case.dimension == 3 else ():
        if asked or is_enclosed(case, axis):
            turns = Invariance(center, np.eye(3)[axis], turns=True, swirl=swirl, trusting=asked)
            obstacle = next(_obstacles_to_turning(case, axis, turns), None)
            if obstacle is None:
                return Plane("axisymmetric", axis, center)
            reasons.append(f"about {AXES[axis]}, {obstacle}")
    if asked:
        problem = f"the flow is not axisymmetric ({'; '.join(reasons)}); remove the option"
        raise InputError(key, problem)
    return None


def find_section(case: Case) -> Plane | None:
    """The cross-section of a 3D flow in which nothing varies along a periodic axis."""
    if case.ports:
        return None
    middle, box = (case.lower + case.upper) / 2, box_extent(case.lower, case.upper)
    for axis in np.flatnonzero(case.periodic)[::-1].tolist() if case.dimension == 3 else ():
        slides = Invariance(middle, np.eye(3)[axis], turns=False)
        if (
            all(_keeps_wall(case, slides, wall, box) for wall in case.walls)
            and all(slides.is_along(body.torque or body.spin) for body in case.bodies)
            and slides.is_along(case.frame_spin)
            and not any(_varying_fields(case, slides, range(3)))
        ):
            return Plane("section", axis, middle)
    return None


def is_enclosed(case: Case, axis: int) -> bool:
    """Whether a vessel keeps the fluid off the faces that run along the axis."""
    return bool(vessels(case, axis))


def vessels(case: Case, axis: int) -> list[Wall]:
    """Those that do so."""
    return [wall for wall in case.walls if _encloses(case, wall, axis)]


def _encloses(case: Case, wall: Wall, axis: int) -> bool:
    (low, high), margin = wall.body.shape.bounds(), FLUSH * case.scales.length
    within = (low > case.lower - margin) & (high < case.upper + margin)
    return wall.body.fluid_inside and bool(np.delete(within, axis).all())


def _obstacles_to_turning(case: Case, axis: int, turns: Invariance) -> Iterator[str]:
    across = np.arange(3) != axis
    slab = box_extent(np.where(across, -np.inf, case.lower), np.where(across, np.inf, case.upper))
    wet = box_extent(case.lower, case.upper)
    vessel = min(vessels(case, axis), key=lambda wall: wall.body.gas, default=None)
    if vessel:
        radius = np.abs(vessel.body.shape.bounds() - turns.point)[:, across].max()
        center = turns.point * across
        # The fluid is in a tube, if the vessel proves round.
        wet = both(wet, lambda n: slab(n * ~across) + center @ n + radius * norm(n * across))
    for wall in case.walls:
        body = wall.body
        if not _keeps_wall(case, turns, wall, slab if wall is vessel else wet):
            yield f"body '{body.name}' is not round"
        spin = np.array(body.torque or body.spin)
        may_spin = turns.is_along(spin) if turns.swirl else not spin.any()
        if not (may_spin and turns.is_along(body.force or body.translation)):
            yield f"body '{body.name}' spins or moves sideways"
        uses_pivot = body.is_free or spin.any()
        if uses_pivot and not turns.is_on_line(body.center, wall.size):
            yield f"body '{body.name}' has its pivot off the axis"
    yield from (f"{name} is not" for name in _varying_fields(case, turns, range(axis, axis + 1)))
    if case.frame_spin.any() and not (
        turns.swirl
        and turns.is_along(case.frame_spin)
        and turns.is_on_line(case.frame_origin, case.scales.length)
    ):
        yield "the frame turns"
    for port in case.openings:
        if not (vessel and turns.is_along(port.normal)):
            yield f"the port '{port.name}' is not round"
    if not vessel:
        yield from _obstacles_to_a_tube(case, axis)


def _obstacles_to_a_tube(case: Case, axis: int) -> Iterator[str]:
    """Why no tube can stand for the four faces along the axis."""
    faces = [face for face in case.faces if face.axis != axis]
    if len(faces) < 4 or any(face.condition != faces[0].condition for face in faces):
        yield "the four faces along it differ"
    if any(face.name in field.on for face in faces for field in case.fields.values()):
        yield "a field has conditions on the faces along it"
    if any(face.flow_rate is not None for face in faces):
        yield "the faces along it have flow rates of their own"
    places = [np.vstack([f.samples(case.lower, case.upper), case.wet_samples(f)]) for f in faces]
    for time in case.sample_times:
        values = np.concatenate([f.velocity(at, time) for f, at in zip(faces, places, strict=True)])
        if np.delete(values, axis, axis=1).any() or np.ptp(values[:, axis]) > 0:
            yield "the faces along it do not slide along it as one"


def _keeps_wall(case: Case, invariance: Invariance, wall: Wall, region: Extent) -> bool:
    """Whether every periodic image that reaches into the box is invariant in the region."""
    if not keeps_wall_velocity(invariance, wall):
        return False
    shape, slack = wall.body.shape, FLUSH * wall.size
    low, high = shape.bounds()

    def keeps(shift: Array) -> bool:
        if np.any((low + shift > case.upper - slack) | (high + shift < case.lower + slack)):
            return True
        moved = replace(invariance, point=invariance.point - shift)
        return moved.keeps(shape, lambda normal: region(normal) - shift @ normal)

    return all(map(keeps, wall.shifts))


def _varying_fields(case: Case, invariance: Invariance, axes: range) -> Iterator[str]:
    """The names of the fields that are not invariant, with those on the faces normal to `axes`."""
    fluid, box = case.fluid, np.array(case.wet_bounds)
    wet, times = case.wet_points, case.sample_times
    fields: list[tuple[str, Any, Array, Array]] = [
        ("the body force", fluid.body_force, box, wet),
        ("the body force", fluid.gravity if fluid.density else None, box, wet),
        ("the initial velocity", case.initial.velocity, box, wet),
        ("the initial density", case.initial.density, box, wet),
    ]

    def is_wet(points: Array) -> Array:
        return (case.distance(points) > 0) | case.on_ports(points)

    for face in (face for face in case.faces if face.axis in axes):
        flat = np.where(np.arange(3) == face.axis, face.position, box)
        if len(wet := case.wet_samples(face)) or face.condition.type == "velocity":
            fields.append((f"the velocity on {face.name}", face.condition.value, flat, wet))
            fields.append((f"the density on {face.name}", face.condition.density, flat, wet))
    for port in case.openings:
        wet = port.patch.samples
        flat = np.where(port.normal.round(9), port.patch.middle, [wet.min(axis=0), wet.max(axis=0)])
        fields.append((f"the velocity on '{port.name}'", port.condition.value, flat, wet))
    turned = "".join(np.array([*"uvw"])[invariance.direction == 0]) * invariance.turns
    for name, on, _, term in of_place(case, turned) if case.varies else ():
        spans = [np.where(f.normal, f.position, box) for f in case.faces if f.name == on]
        fields.append((name, term, (spans or [box])[0], case.wet_points))
    for name, field, (lower, upper), wet in fields:
        if field is None:
            continue
        is_kept = invariance.keeps_field(field, lower, upper, times, is_wet)
        if is_kept and invariance.trusting:  # its lattice lacks the formulas' landmarks
            is_kept = all(invariance._agrees(field, wet, time) for time in times)
        if not is_kept:
            yield name
