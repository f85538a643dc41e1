"""Finding the frame in which a flow is steady: that in which no wall changes its place."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from cutfem_vp.arrays import AXES, Array, in_space, norm
from cutfem_vp.cases.boundaries import Face
from cutfem_vp.cases.definition import Definition
from cutfem_vp.cases.motion import Field, RigidMotion
from cutfem_vp.cases.walls import Wall
from cutfem_vp.errors import InputError, suggest
from cutfem_vp.formula import evaluate, is_constant

type Motions = Mapping[str, RigidMotion]
"""Each body's by its name, about its pivot."""

BOX = "box"
_ROUND_OFF = 1e-9


def given_motions(case: Definition) -> dict[str, RigidMotion]:
    """A free body counts as still."""
    return {b.name: RigidMotion(b.center, b.translation, b.spin) for b in case.bodies}


def keeps_place(case: Definition, wall: Wall, motion: RigidMotion) -> bool:
    """Whether the motion slides the wetted wall along itself."""
    if not motion:
        return True
    points = case.wall_points(wall)
    matrix, shift = motion.step(min(wall.size, np.min(case.upper - case.lower)))
    arms = wall.arms(points)
    moved = arms @ matrix.T + shift
    images = points + moved - arms
    counted = _in_box(case, images)
    if motion.spin.any():  # a point must stay with its own periodic copy of the body
        counted &= norm(wall.arms(images) - moved) < 1e-6 * wall.size
    # Faceted surfaces are only as round as their triangles.
    tolerance = (5e-3 if wall.body.shape.is_faceted else 1e-5) * wall.size
    tolerance += wall.body.shape.solid_gap
    return bool(np.all(np.abs(wall.distance(images[counted])) < tolerance))


def _in_box(case: Definition, points: Array) -> Array:
    slack = _ROUND_OFF * (case.upper - case.lower)
    within = (points >= case.lower - slack) & (points <= case.upper + slack)
    return np.all(within | case.periodic, axis=1)


def find_frame(case: Definition, name: str, motions: Motions) -> RigidMotion | str:
    """The frame that moves with this body and makes the flow steady, or what stands in its way.

    A round body may spin in a frame that only follows its pivot.
    """
    whole = motions[name]
    frames = [whole.on_axis()]
    if whole.spin.any() and whole.velocity.any():
        frames.insert(0, replace(whole, spin=np.zeros(3)))
    obstacle = ""
    for frame in frames:
        if not (obstacle := next(_obstacles(case, frame, motions), "")):
            return frame
    return obstacle


def check_frame(case: Definition) -> None:
    """Refuse a `domain.frame` that cannot be steady. A free body is taken to follow its load."""
    name, motions = case.domain.frame, given_motions(case)
    if name is None or (name == BOX and name not in motions):
        return
    if name not in motions:
        raise InputError("domain.frame", f"is no body; {suggest(name, [*motions, BOX])}")
    if case.time is not None:
        raise InputError("domain.frame", "is for a steady flow; remove it, or remove [time]")
    body = next(body for body in case.bodies if body.name == name)
    if not body.is_driven:
        velocity = np.array(body.force or body.translation)
        spin = np.zeros(3) if velocity.any() else np.array(body.torque or body.spin)
        motions[name] = RigidMotion(body.center, velocity, spin)
    if isinstance(obstacle := find_frame(case, name, motions), str):
        raise unsteady_frame(name, obstacle)


def unsteady_frame(name: str, obstacle: str) -> InputError:
    problem = f"the flow is not steady as seen from '{name}', since {obstacle}"
    return InputError("domain.frame", f"{problem}; remove the key to get a frozen snapshot")


def _obstacles(case: Definition, frame: RigidMotion, motions: Motions) -> Iterator[str]:
    turns = frame.spin.any()
    yield from (f"'{body.name}' is a free surface" for body in case.bodies if body.gas)
    for wall in case.walls:
        own = motions[wall.body.name]
        noise = _ROUND_OFF * own.speed(wall.girth)
        if not keeps_place(case, wall, (own - frame).above(noise, wall.girth)):
            way = "is not round about its axis" if turns else "does not keep its place beside it"
            yield f"body '{wall.body.name}' {way}"
    if not frame:
        return
    yield from (f"the port '{port.name}' stays in the box's frame" for port in case.ports)
    across = np.abs(np.cross(np.eye(3), frame.spin)).max(axis=1) > _ROUND_OFF * norm(frame.spin)
    for axis in np.flatnonzero(case.periodic & across[: case.dimension]):
        yield f"{AXES[axis]} is periodic, and is not its axis"
    if case.fluid.flow_rate is not None and frame.velocity.any():
        yield "fluid.flow_rate is given in the box's frame"
    for face in (face for face in case.faces if len(case.wet_samples(face))):
        if across[face.axis]:
            yield f"the fluid touches the face {face.name}, which is not round about its axis"
        yield from _obstacles_of_face(case, frame, face)
    if not (_is_hydrostatic(case, frame) or _keeps_field(case, frame, case.body_force)):
        yield "the body force changes as it moves"


def _obstacles_of_face(case: Definition, frame: RigidMotion, face: Face) -> Iterator[str]:
    """A face across a frame's path stands for the far field, and so moves along with it."""
    is_far_field = all(face.held) or face.has_pressure
    if frame.velocity[face.axis] and not is_far_field:
        yield f"it moves towards or away from the face {face.name}"
    value = face.condition.value
    if value is not None and not _keeps_field(case, frame, value, face):
        yield f"the velocity on {face.name} changes as it moves"


def _is_hydrostatic(case: Definition, frame: RigidMotion) -> bool:
    """Whether the pressure alone takes up a uniform body force that a turn does not keep."""
    is_uniform = case.fluid.body_force is None or is_constant(case.fluid.body_force)
    is_open = any(face.is_open and len(case.wet_samples(face)) for face in case.faces)
    force = in_space(case.body_force(case.lower[None])[0])
    is_felt = any(body.is_free for body in case.bodies)
    return is_uniform and not (np.cross(force, frame.spin).any() and (is_open or is_felt))


def _keeps_field(
    case: Definition, frame: RigidMotion, field: Field, face: Face | None = None
) -> bool:
    points = case.wet_points if face is None else case.wet_samples(face)
    matrix, shift = frame.step(np.min(case.upper - case.lower))
    images = frame.origin + (points - frame.origin) @ matrix.T + shift
    if face is not None:
        images[:, face.axis] = face.position
    counted = _in_box(case, images) & (case.distance(images) > 0)
    here, there = (evaluate(field, each[counted]) for each in (points, images))
    scale = np.abs(here).max(initial=0.0)
    return bool(np.all(np.abs(here @ matrix.T - there) <= 1e-6 * scale))
