"""Finding whether a 3D case is a flow without swirl about an axis, and its meridian plane."""

import numpy as np

from cutfem_vp.arrays import AXES, Array, norm
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.symmetry import Mirror
from cutfem_vp.errors import InputError
from cutfem_vp.fem.mesh.frame import NEGLIGIBLE, Frame, Side
from cutfem_vp.formula import evaluate

_TURN = 1.0
"""In radians. Whatever an irrational part of a full turn leaves unchanged, any turn does."""


def meridian_frame(case: Case, mirrors: tuple[Mirror, ...], asked: bool) -> Frame | None:
    """The (r, z) frame where it is exact. If `asked`, the box may become its inscribed tube."""
    if case.dimension == 2:
        if asked:
            raise _refusal("the case is 2D")
        return None
    vessels = [body.shape.middle for body in case.bodies if body.fluid_inside]
    center = vessels[0] if vessels else (case.lower + case.upper) / 2
    obstacles = {}
    for axis in (2, 1, 0):
        enclosed = _is_enclosed(case, axis)
        if not (enclosed or asked):
            continue
        obstacle = _obstacle(case, axis, center) or (None if enclosed else _no_tube(case, axis))
        if obstacle is None:
            return _frame(case, mirrors, axis, center, enclosed)
        obstacles[axis] = f"about {AXES[axis]}, {obstacle}"
    if asked:
        raise _refusal("; ".join(obstacles.values()))
    return None


def _refusal(reason: str) -> InputError:
    problem = f"the flow is not axisymmetric ({reason}); remove the option"
    return InputError("solvers.dolfinx.axisymmetric", problem)


def _is_enclosed(case: Case, axis: int) -> bool:
    """Whether a vessel keeps the fluid off the faces that run along the axis."""
    across = np.arange(3) != axis
    margin = NEGLIGIBLE * case.scales.length
    bounds = (body.shape.bounds() for body in case.bodies if body.fluid_inside)
    return any(
        np.all((low > case.lower - margin) & (high < case.upper + margin), where=across)
        for low, high in bounds
    )


def _obstacle(case: Case, axis: int, center: Array) -> str | None:
    """What breaks the symmetry about the line through `center`, if anything does."""
    along = np.eye(3)[axis]
    turn = np.cross(np.eye(3), along)
    rotation = np.eye(3) + np.sin(_TURN) * turn + (1 - np.cos(_TURN)) * turn @ turn

    def turned(points: Array) -> Array:
        return center + (points - center) @ rotation.T

    def is_meridional(here: Array, there: Array, points: Array) -> bool:
        swirl = np.sum(here * np.cross(along, points - center), axis=1) / case.scales.length
        mismatch = np.abs(swirl) + norm(here @ rotation.T - there)
        return bool(np.all(mismatch <= 1e-9 * norm(here).max(initial=0.0)))

    for wall in case.walls:
        body = wall.body
        low, high = (np.clip(end, case.lower, case.upper) for end in body.shape.bounds())
        points = np.concatenate([case.samples(), case.samples(low, high)])
        mismatch = body.shape.distance(points) - body.shape.distance(turned(points))
        if np.abs(mismatch).max() > NEGLIGIBLE * case.scales.length:
            return f"body '{body.name}' is not round"
        sideways = np.cross(along, body.force or body.translation)
        if sideways.any() or body.spin.any() or any(body.torque or ()):
            return f"body '{body.name}' spins or moves sideways"
        if body.moves_freely and norm(np.cross(along, body.center - center)) > 0:
            return f"body '{body.name}' has its pivot off the axis"

    def wet(points: Array) -> Array:
        return points[case.distance(points) > 0]

    points = wet(case.samples())
    for time in case.sample_times:
        forces = (case.body_force(each, time) for each in (points, turned(points)))
        if not is_meridional(next(forces), next(forces), points):
            return "the body force is not"
        for face in (face for face in case.faces if face.axis == axis):
            ends = wet(face.samples(case.lower, case.upper))
            here, there = face.velocity(ends, time), face.velocity(turned(ends), time)
            if not is_meridional(here, there, ends):
                return f"the velocity on {face.name} is not"
    if (initial := case.initial.velocity) is not None:
        here, there = evaluate(initial, points), evaluate(initial, turned(points))
        if not is_meridional(here, there, points):
            return "the initial velocity is not"
    return None


def _no_tube(case: Case, axis: int) -> str | None:
    """Why no tube can stand for the four faces along the axis, if none can."""
    faces = [face for face in case.faces if face.axis != axis]
    if len(faces) < 4 or any(face.condition != faces[0].condition for face in faces):
        return "the four faces along it differ"
    for time in case.sample_times:
        values = np.concatenate(
            [face.velocity(face.samples(case.lower, case.upper), time) for face in faces]
        )
        if np.delete(values, axis, axis=1).any() or np.ptp(values[:, axis]) > 0:
            return "the faces along it do not slide along it as one"
    return None


def _frame(
    case: Case, mirrors: tuple[Mirror, ...], axis: int, center: Array, enclosed: bool
) -> Frame:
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
