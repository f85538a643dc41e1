"""Mirror planes, and the part of the box that they leave to solve in."""

from dataclasses import dataclass

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.boundaries import Boundary, Face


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

    def flow_fraction(self, axis: int) -> float:
        """The part of the box's flow rate along an axis that passes through the region."""
        return 0.5 ** sum(mirror.axis != axis for mirror in self.mirrors)
