"""The bodies' rigid motions: six numbers each, the velocity and then the spin."""

import numpy as np
from scipy.linalg import orth

from cutfem_vp.arrays import Array, in_space
from cutfem_vp.cases.holding import is_held
from cutfem_vp.eb.steady.problem import Problem
from cutfem_vp.results.loads import BodyResult, unfold_loads


class Motions:
    """`modes` is a basis of the motions that respect the mirrors, and `free` of those unknown."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        bodies, scales = problem.case.bodies, problem.scales
        self._speeds = np.repeat([scales.speed, scales.rate], 3)
        self._forces = problem.force_scale * np.repeat([1, scales.length], 3)
        count = 6 * len(bodies)
        planar = [1, 1, 0, 0, 0, 1] if problem.dimension == 2 else [1] * 6
        possible = np.tile(planar, len(bodies))
        units = np.diag(possible).reshape(count, -1, 6) * self._forces if bodies else []
        unfolding = np.array([self._unfold(unit) / self._forces for unit in units]).reshape(
            count, count
        )
        unknown = np.repeat([[body.moves_freely, body.spins_freely] for body in bodies], 3)
        self._unfolding = unfolding
        self.modes = orth(unfolding) if bodies else unfolding
        self.free = orth(unknown[:, None] * unfolding) if unknown.any() else np.zeros((count, 0))

        self.free_modes = [mode.reshape(-1, 6) for mode in self.free.T]

        def rows(pairs: list[tuple]) -> Array:
            sixes = [np.append(in_space(a or np.zeros(3)), b or np.zeros(3)) for a, b in pairs]
            return np.reshape(sixes, (-1, 6))

        self.given = (
            rows([(body.velocity, body.angular_velocity) for body in bodies]) / self._speeds
        )
        applied = rows([(body.force, body.torque) for body in bodies]) / self._forces
        self.applied = applied / 2 ** len(problem.region.mirrors)

    def _unfold(self, loads: Array) -> Array:
        problem = self._problem
        parts = loads[:, : problem.dimension], loads[:, 3:]
        forces, torques = unfold_loads(problem.case, problem.region.mirrors, *parts)
        return np.hstack([in_space(forces), torques])

    def results(self, motions: Array, loads: Array) -> dict[str, BodyResult]:
        """In the case's units and for the whole domain, given what the fluid does to each part."""
        case, dimension = self._problem.case, self._problem.dimension
        results = {}
        whole = (loads.ravel() @ self._unfolding).reshape(-1, 6) * self._forces
        for body, load, motion in zip(case.bodies, whole, motions * self._speeds, strict=True):
            found: dict = {}
            if body.moves_freely or body.spins_freely:
                held = is_held(case, body, motion[:3], motion[3:])
                motion = np.zeros(6) if held else motion
                found = {
                    "velocity": motion[:dimension],
                    "angular_velocity": motion[3:],
                    "held": held,
                }
            results[body.name] = BodyResult(load[:dimension], load[3:], **found)
        return results
