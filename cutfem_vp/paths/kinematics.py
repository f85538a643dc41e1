"""Where the bodies are, and how their motions carry them on.

A pose is six numbers: the pivot's position, and the rotation since the start as a vector along
its axis. A motion is six too: the velocity and the spin. Arrays have a row for each body.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from cutfem_vp.arrays import Array, in_space, norm
from cutfem_vp.cases.analysis.steadiness import keeps_place
from cutfem_vp.cases.body import Body
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.motion import RigidMotion
from cutfem_vp.cases.walls import Wall
from cutfem_vp.results.result import Result

_ROUND_OFF = 1e-10
_TURNING = np.zeros((4, 3, 4))
"""[its rate, spin, quaternion]: one changes at (spin / 2) times itself. Its scalar is last."""
_TURNING[:3, :, :3] = np.cross(np.eye(3)[:, None], np.eye(3)).transpose(2, 0, 1) / 2
_TURNING[:3, :, 3], _TURNING[3, :, :3] = np.eye(3) / 2, -np.eye(3) / 2


@dataclass(frozen=True, eq=False)
class Route:
    """The bodies' course from `poses` at the time `start` to the time `end`."""

    poses: Array
    start: float
    end: float
    _course: Callable[[float], Array]

    def moves(self, time: float) -> Array:
        """The integral of the motions."""
        return self._course(time).reshape(-1, 10)[:, :6]

    def __call__(self, time: float) -> Array:
        course = self._course(time).reshape(-1, 10)
        poses = self.poses + course[:, :6]
        for pose, before, quaternion in zip(poses, self.poses, course[:, 6:], strict=True):
            turned = Rotation.from_quat(quaternion) * Rotation.from_rotvec(before[3:])
            pose[3:] = _continued(turned.as_rotvec(), pose[3:])
        return poses


def _continued(rotation: Array, guess: Array) -> Array:
    """The vector of this rotation that lies nearest to a guess, so that whole turns count."""
    angle = float(norm(rotation))
    along = rotation if angle > 1e3 * _ROUND_OFF else guess
    axis = along / (norm(along) or 1.0)
    return rotation + 2 * np.pi * np.round((guess - rotation) @ axis / (2 * np.pi)) * axis


def _given(body: Body, time: float) -> Array:
    driven = body.at(time)
    return np.append(in_space(driven.translation), driven.spin)


class Kinematics:
    def __init__(self, case: Case) -> None:
        self.case, bodies = case, case.bodies
        self.start = np.reshape([[*in_space(body.center), 0, 0, 0] for body in bodies], (-1, 6))
        freedoms = [[body.moves_freely, body.spins_freely] for body in bodies]
        self.is_found = np.repeat(np.reshape(freedoms, (-1, 2)).astype(bool), 3, axis=1)
        self.is_free = self.is_found.any(axis=1)
        self.girths = np.array([wall.girth for wall in case.walls])
        self.moving = [
            index
            for index, wall in enumerate(case.walls)
            if self.is_free[index] or not _keeps_place(case, wall)
        ]
        """The bodies whose shapes move. The walls of the others at most slide along themselves."""

    def given(self, time: float) -> Array:
        return np.reshape([_given(body, time) for body in self.case.bodies], (-1, 6))

    def motions(self, flow: Result, time: float) -> Array:
        """Those that a steady flow found, among those that are given."""
        found = [np.append(in_space(v), spin) for v, spin in map(flow.motion, self.names)]
        return np.where(self.is_found, np.reshape(found, (-1, 6)), self.given(time))

    @property
    def names(self) -> list[str]:
        return [body.name for body in self.case.bodies]

    def speeds(self, motions: Array) -> Array:
        """Of each body, with its spin taken at its rim."""
        return norm(motions[:, :3]) + norm(motions[:, 3:]) * self.girths / 2

    def free_speed(self, motions: Array) -> float:
        """That of the fastest free body, against which a solver measures the error of all."""
        return float(self.speeds(motions)[self.is_free].max(initial=0.0))

    def separation(self, poses: Array, others: Array) -> float:
        """How far apart two sets of poses put the free bodies."""
        between = poses - others
        for row, ours, theirs in zip(between, poses, others, strict=True):
            turn = Rotation.from_rotvec(ours[3:]) * Rotation.from_rotvec(theirs[3:]).inv()
            row[3:] = turn.as_rotvec()
        return self.free_speed(between)

    def route(
        self, poses: Array, start: float, end: float, found: Callable[[float], Array]
    ) -> Route:
        """Integrate the given motions and these found ones, to round-off."""
        varies, constant = any(body.formulas for body in self.case.bodies), self.given(start)
        still = np.tile(np.eye(10)[-1], len(poses))
        if not (varies or np.any(constant) or np.any(self.is_found)):
            return Route(poses, start, end, lambda _time: still)

        def rates(time: float, course: Array) -> Array:
            motions = np.where(self.is_found, found(time), self.given(time) if varies else constant)
            quaternions = course.reshape(-1, 10)[:, 6:]
            turning = np.einsum("ijk,bj,bk->bi", _TURNING, motions[:, 3:], quaternions)
            return np.hstack([motions, turning]).ravel()

        sizes = np.ones((len(poses), 10))
        sizes[:, :3] = self.girths[:, None]
        course = solve_ivp(
            rates,
            (start, end),
            still,
            "DOP853",
            dense_output=True,
            first_step=end - start,
            rtol=_ROUND_OFF,
            atol=_ROUND_OFF * sizes.ravel(),
        )
        return Route(poses, start, end, course.sol)

    def bodies(self, poses: Array) -> list[Body]:
        bodies = list(self.case.bodies)
        for index in self.moving:
            bodies[index] = self._placed(bodies[index], poses[index])
        return bodies

    def _placed(self, body: Body, pose: Array) -> Body:
        case, position = self.case, pose[: self.case.dimension]
        laps = np.floor((position - case.lower) / (case.upper - case.lower)) * case.periodic
        return body.moved(position - laps * (case.upper - case.lower), pose[3:])


def _keeps_place(case: Case, wall: Wall) -> bool:
    """Whether every motion that a driven body can have only slides its wall along itself."""
    body, parts = wall.body, [np.append(in_space(wall.body.translation), wall.body.spin)]
    for key, entries in body.formulas:
        first = 3 if key == "angular_velocity" else 0
        parts += [np.eye(6)[first + axis] for axis, entry in enumerate(entries) if entry]
    motions = (RigidMotion(body.center, part[: case.dimension], part[3:]) for part in parts)
    return all(keeps_place(case, wall, motion) for motion in motions)
