"""Refusing a flow that could take on any rigid motion as a whole, and so has no one answer."""

import numpy as np

from cutfem_vp.arrays import AXES, Array, in_space
from cutfem_vp.cases.definition import Definition
from cutfem_vp.cases.symmetry import Region
from cutfem_vp.cases.walls import Wall
from cutfem_vp.errors import InputError


def check_anchored(case: Definition, region: Region) -> None:
    """Refuse unless something stops each slide and turn in the region that is solved."""
    is_in_time = case.time is not None or any(body.is_tracked for body in case.bodies)
    has_inertia_in_time = is_in_time and case.fluid.density > 0
    _check_spins(case, region)
    walls = [wall for wall in case.walls if not wall.body.gas]
    if len(walls) < len(case.walls):  # some may be dry
        walls = [wall for wall in walls if len(case.wall_points(wall))]
    is_fixed = (w.body.grips and not w.body.is_free for w in walls)
    if has_inertia_in_time or any(is_fixed):
        return
    rows = np.vstack(_conditions(case, region, walls))
    stiffness = rows.T @ rows
    values, motions = np.linalg.eigh(stiffness)
    if values[0] <= 1e-12 * values[-1]:
        slides = np.flatnonzero(np.diag(stiffness)[:3] <= 1e-12 * values[-1])
        turning = f"turning about {AXES[np.abs(motions[3:, 0]).argmax()]}"
        way = f"sliding along {AXES[slides[0]]}" if len(slides) else turning
        problem = f"nothing holds the fluid back from {way} as a whole, so no flow is steady"
        cure = "add a wall, or fix a body"
        if any(body.gas for body in case.bodies):
            cure = "let it touch a wall, give it mirrors, or give it a density and [time]"
        raise InputError("boundaries", f"{problem}; {cure}")


def _normals(case: Definition, wall: Wall) -> tuple[Array, Array]:
    """Points of a wall, and its normals there with three components."""
    points = case.wall_points(wall)
    return points, in_space(wall.distance_and_gradient(points)[1])


def _check_spins(case: Definition, region: Region) -> None:
    """Refuse a free body that is round and slips freely, since nothing then sets its spin."""
    for index, wall in enumerate(case.walls):
        if wall.body.grips or not wall.body.spins_freely:
            continue
        points, normals = _normals(case, wall)
        rows = [np.cross(in_space(wall.arms(points)) / wall.girth, normals)]
        rows += [np.eye(3)[:2]] * (case.dimension == 2)
        rows += [np.eye(3)[m.axial_signs() < 0] for m in region.mirrors if m.images[index] == index]
        if np.linalg.svd(np.vstack(rows), compute_uv=False)[-1] < 1e-4:
            cure = "give it an angular_velocity such as 0, or some friction"
            problem = f"'{wall.body.name}' is round and bears no shear, so nothing sets its spin"
            raise InputError(f"bodies.{index}.slip", f"{problem}; {cure}")


def _conditions(case: Definition, region: Region, walls: list[Wall]) -> list[Array]:
    """Rows whose product with an unhindered motion, a velocity and then a spin, is zero."""
    axes, sixes = np.eye(3), np.eye(6)
    middle, length = (case.lower + case.upper) / 2, np.max(case.upper - case.lower)

    def stops(points: Array, direction: Array) -> Array:
        """The rows that give a motion's velocity along a direction at the points."""
        moments = np.cross(in_space(points - middle) / length, direction)
        return np.hstack([np.broadcast_to(direction, moments.shape), moments])

    rows = [sixes[[2, 3, 4] if case.dimension == 2 else []]]
    for face in region.faces:
        wet = case.wet_samples(face)
        rows += [
            stops(wet, axes[axis]) for axis in np.flatnonzero(np.logical_or(face.held, face.grips))
        ]
        if face.flow_rate is not None:
            rows.append(stops(wet.mean(axis=0, keepdims=True), axes[face.axis]))
    for port in case.openings:
        frame, wet = in_space(port.patch.plane.frame.T), port.patch.samples
        rows += [stops(wet, way) for way in (frame[:-1] if port.has_pressure else frame)]
    if case.fluid.flow_rate is not None:
        rows.append(sixes[np.flatnonzero(case.periodic)])
    for wall in walls:
        body = wall.body
        if not (body.grips or body.is_free):
            rows.append(stops(*_normals(case, wall)))
            continue
        if not body.moves_freely:
            rows += [stops(body.center[None], direction) for direction in axes]
        if body.grips and not body.spins_freely:
            rows.append(sixes[3:])
    # A periodic flow can turn only about its periodic axis.
    return rows + [np.delete(sixes[3:], axis, axis=0) for axis in np.flatnonzero(case.periodic)]
