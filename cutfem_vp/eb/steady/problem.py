"""The case in its own units, so that every tolerance means the same in any units.

Lengths are in reference lengths from the region's lower corner, speeds in reference speeds, and
stresses in viscosity x speed / length.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.boundaries import Face
from cutfem_vp.cases.case import Case
from cutfem_vp.rheology import Newtonian
from cutfem_vp.rheology.expression import Value, softened
from cutfem_vp.rheology.law import Law

_COLLAR = 1 / 8
"""In body sizes. It must not shrink with the grid, or the method would lose its order."""


@dataclass(frozen=True, eq=False)
class Blend:
    """One body's share of the velocity, at those of some points that lie in its collar."""

    points: Array
    jets: Array
    arms: Array


class Problem:
    """The velocity is w c + sum of phi_b V_b, with c a spline field and V_b body b's rigid motion.

    On a wall, w is 0 and that body's phi is 1, so no-slip is exact. Beyond a collar around the
    walls w is 1. Everywhere w + sum of phi_b = 1, so a common rigid motion is represented exactly.
    """

    def __init__(self, case: Case, spacing: float) -> None:
        self.case, self.scales, self.region = case, case.scales, case.region()
        self.dimension = case.dimension
        self.faces = self.region.faces
        self.upper = self.scaled(self.region.upper)
        fluid, scales = case.resolved_fluid, case.scales
        self.yield_stress = fluid.yield_limit / scales.stress
        self.density = fluid.density * scales.speed**2 / scales.stress
        self.force_scale = scales.stress * scales.length ** (self.dimension - 1)
        outlets = [face.condition.pressure for face in self.faces if face.is_open]
        self.pressure_level = (min(outlets) + max(outlets)) / 2 if outlets else 0.0
        self.hydrostatic_gradient = self._hydrostatic_gradient()
        self.law = cache(self._law)
        widest = float(np.max(case.upper - case.lower))
        sizes = np.array([min(wall.size, widest) for wall in case.walls]) / scales.length
        self.collars = np.maximum(_COLLAR * sizes, spacing / scales.length)

    def _hydrostatic_gradient(self) -> Array:
        """The part of a uniform body force that pressure alone balances, in a closed box.

        It can dwarf every other stress, so it is kept out of the discrete equations.
        """
        force = self.body_force(self.scaled(self.case.samples()))
        if np.ptp(force, axis=0).any() or any(face.is_open for face in self.case.faces):
            return np.zeros(self.dimension)
        return np.where(self.case.periodic, 0.0, force[0])

    def hydrostatic_pressure(self, points: Array) -> Array:
        middle = self.scaled((self.case.lower + self.case.upper) / 2)
        return (points - middle) @ self.hydrostatic_gradient

    def scaled(self, points: Array) -> Array:
        return (points - self.region.lower) / self.scales.length

    def physical(self, points: Array) -> Array:
        return self.region.lower + self.scales.length * points

    def _law(self, softening: float) -> Law:
        """The fluid's law, softened by this strain rate; Newtonian if it is infinite."""
        if softening == np.inf:
            return Newtonian(viscosity=1).law()
        fluid, scales = self.case.resolved_fluid, self.scales

        def viscosity(rate: Value) -> Value:
            physical = scales.rate * softened(rate, softening)
            return fluid.apparent_viscosity(physical) * (1 / scales.viscosity)

        return Law.trace(viscosity)

    def distance(self, points: Array) -> Array:
        return self.case.distance(self.physical(points)) / self.scales.length

    def wall_distance(self, body: int, points: Array) -> Array:
        return self.case.walls[body].distance(self.physical(points)) / self.scales.length

    def face_velocity(self, face: Face, points: Array) -> Array:
        return face.velocity(self.physical(points)) / self.scales.speed

    def body_force(self, points: Array) -> Array:
        return self.case.body_force(self.physical(points)) * self.scales.length / self.scales.stress

    def blend(self, points: Array) -> tuple[Array, list[Blend]]:
        """The jet of w at the points, and each body's phi.

        With w_b = 1 - (1 - distance / collar)^3 and the odds o_b = (1 - w_b) / w_b, they are
        w = 1 / (1 + sum of o_b) and phi_b = w o_b. Across a narrow gap that makes w parabolic and
        phi linear, as the flow there is.
        """
        odds = []
        total = np.zeros((len(points), 1 + self.dimension))
        for body, collar in enumerate(self.collars):
            distance = self.wall_distance(body, points)
            near = np.flatnonzero(distance < collar)
            rest = 1 - np.maximum(distance[near] / collar, 1e-10)
            weight = 1 - rest**3
            slope = -3 * (rest / weight) ** 2 / collar
            normals = self.distance_gradient(body, points[near])
            jets = np.column_stack([rest**3 / weight, slope[:, None] * normals])
            total[near] += jets
            odds.append((near, jets))
        weights = 1 / (1 + total[:, :1])
        weights = np.hstack([weights, -(weights**2) * total[:, 1:]])
        blends = []
        for wall, (near, jets) in zip(self.case.walls, odds, strict=True):
            share = jets * weights[near, :1]
            share[:, 1:] += jets[:, :1] * weights[near, 1:]
            arms = wall.arms(self.physical(points[near])) / self.scales.length
            blends.append(Blend(near, share, arms))
        return weights, blends

    def distance_gradient(self, body: int, points: Array) -> Array:
        step = 1e-5 * self.collars[body]
        rises = [
            self.wall_distance(body, points + shift) - self.wall_distance(body, points - shift)
            for shift in step * np.eye(self.dimension)
        ]
        return np.stack(rises, axis=-1) / (2 * step)
