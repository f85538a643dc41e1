"""The bodies in an implicit step: where their walls are, how the fluid near them is carried along,
and what their own inertia takes."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from cutfem_vp.arrays import Array, in_space, norm
from cutfem_vp.cases.analysis.steadiness import keeps_place
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.masses import Mass
from cutfem_vp.cases.motion import RigidMotion
from cutfem_vp.paths.kinematics import Kinematics
from cutfem_vp.timeline.steps import Level, Step

_ROUND_OFF = 1e-9
_REACH = 2.0
"""In girths: how far from a body the fluid is followed along with it."""


def with_parts(case: Case, **parts: object) -> Case:
    """A copy with other bodies or another regularization. It keeps its scales and its symmetry."""
    _ = case.scales, case.mirrors, case.drag, case.faces, case.wet_points
    copy = case.model_copy(update=parts)
    for stale in "resolved_fluid", *["walls", "geometry_fingerprint"] * ("bodies" in parts):
        vars(copy).pop(stale, None)
    return copy


class Bodies:
    def __init__(self, case: Case, kinematics: Kinematics) -> None:
        self.case, self._kinematics = case, kinematics
        self._masses = {
            index: Mass.of(wall)
            for index, wall in enumerate(case.walls)
            if wall.body.density and kinematics.is_free[index]
        }
        self._slides: dict[tuple[float, ...], bool] = {}

    @property
    def have_mass(self) -> bool:
        return bool(self._masses)

    def shifts(self, poses: Array) -> Array:
        """From the start, without what only slides a wall along itself, as a ball's spin does."""
        shifts = np.zeros_like(poses)
        for index in self._kinematics.moving:
            whole = poses[index] - self._kinematics.start[index]
            for part, unit in (slice(3), self._kinematics.girths[index]), (slice(3, 6), 1.0):
                way = np.zeros(6)
                way[part] = whole[part] * (abs(whole[part]) > _ROUND_OFF * unit)
                if way.any() and not self._only_slides(index, (way / norm(way)).round(7)):
                    shifts[index] += way
        return shifts

    def _only_slides(self, index: int, way: Array) -> bool:
        if (key := (index, *way.tolist())) not in self._slides:
            case, wall = self.case, self.case.walls[index]
            motion = RigidMotion(wall.body.center, way[: case.dimension], way[3:])
            self._slides[key] = not wall.body.wall_velocity and keeps_place(case, wall, motion)
        return self._slides[key]

    def placed(self, time: float, poses: Array) -> Case:
        """The case with its bodies at these poses, and with their drives at this time."""
        shifts, given = self.shifts(poses), self.case.bodies
        moved = self._kinematics.bodies(self._kinematics.start + shifts) if shifts.any() else given
        bodies = tuple(body.at(time) for body in moved)
        is_same = all(now is before for now, before in zip(bodies, given, strict=True))
        return self.case if is_same else with_parts(self.case, bodies=bodies)

    def step(self, time: float, poses: Array, levels: tuple[Level, ...]) -> Step:
        case, shifts = self.placed(time, poses), self.shifts(poses)
        earlier = {level: self.shifts(level.poses) for level in levels}
        has_moved = any((shifts != each).any() for each in earlier.values())
        step = Step(time, case, levels, _Origins(case, shifts, earlier) if has_moved else None)
        if not self._masses:
            return step
        masses, momenta = np.zeros((len(poses), 6, 6)), np.zeros((len(poses), 6))
        motions, gravity = np.array([level.motions for level in levels]), case.fluid.gravity
        for index, first in self._masses.items():
            mass = first.turned(Rotation.from_rotvec(poses[index, 3:]).as_matrix())
            masses[index] = step.rate * mass.matrix
            momenta[index] = mass.matrix @ (step.weights @ motions[:, index])
            momenta[index] += mass.whirling(step.trend @ motions[:, index, 3:])
            if gravity:  # the body's torque has its weight's moment at the start
                momenta[index] -= mass.weight(np.array(gravity)) - first.weight(np.array(gravity))
        return Step(time, case, levels, step.origins, masses, momenta)


@dataclass(eq=False)
class _Origins:
    """A point goes wholly with a wall that it lies on, less beyond, and through no face."""

    case: Case
    shifts: Array
    earlier: dict[Level, Array]
    _last: tuple[Array, Array, Array] | None = field(default=None, init=False)

    def _shares(self, points: Array) -> tuple[Array, Array]:
        """[body, point] of the bodies' moves, and [point, axis] of what the faces let through."""
        if self._last is None or self._last[0] is not points:
            case = self.case
            is_moved = np.any([self.shifts != each for each in self.earlier.values()], axis=(0, 2))
            reach = _REACH * max(w.girth for w, m in zip(case.walls, is_moved, strict=True) if m)

            def nearness(distance: Array) -> Array:
                return (1 - (distance / reach).clip(1e-6, 1) ** 2) ** 2

            odds = np.array([nearness(wall.distance(points)) for wall in case.walls])
            odds /= 1 - odds
            to_faces = nearness(np.minimum(points - case.lower, case.upper - points))
            of_faces = ~np.array(case.periodic) * to_faces / (1 - to_faces)
            whole = 1 + odds.sum(axis=0)
            self._last = points, odds / whole, whole[:, None] / (whole[:, None] + of_faces)
        return self._last[1:]

    def __call__(self, points: Array, level: Level) -> Array:
        case, (shares, passing), moves = self.case, self._shares(points), np.zeros_like(points)
        for wall, share, now, then in zip(
            case.walls, shares, self.shifts, self.earlier[level], strict=True
        ):
            if (now != then).any():
                back = Rotation.from_rotvec(then[3:]) * Rotation.from_rotvec(now[3:]).inv()
                turned = in_space(wall.arms(points)) @ (back.as_matrix() - np.eye(3)).T
                moves += share[:, None] * (then[:3] - now[:3] + turned)[:, : case.dimension]
        places = points + passing * moves
        return np.where(case.periodic, places, places.clip(case.lower, case.upper))
