"""Mirror planes and half turns, and the part of the box that they leave to solve in."""

from dataclasses import dataclass, field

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

    @property
    def planes(self) -> dict[int, float]:
        """The axes that it reverses, and about which positions."""
        return {self.axis: self.position}

    def reflect(self, points: Array) -> Array:
        reflected = np.array(points, dtype=float)
        for axis, position in self.planes.items():
            reflected[..., axis] = 2 * position - reflected[..., axis]
        return reflected

    def vector_signs(self, dimension: int) -> Array:
        """What multiplies the components of a velocity or force at the reflected place."""
        return self.parity * np.array([-1.0 if a in self.planes else 1.0 for a in range(dimension)])

    def axial_signs(self) -> Array:
        """The same for an angular velocity or torque."""
        return (-1) ** len(self.planes) * self.vector_signs(3)

    def face(self, side: int, position: float, dimension: int) -> Face:
        condition = Boundary(type="slip")
        if self.parity < 0:
            condition = Boundary(type="outflow", pressure=self.level)
        held = tuple(bool(sign < 0) for sign in self.vector_signs(dimension))
        return Face(self.axis, side, position, condition, held, is_mirror=True)


@dataclass(frozen=True)
class HalfTurn(Mirror):
    """A mirror that also reverses the axis `along` its plane, about a `middle`.

    The plane is then no boundary but a *seam*: each side of its middle goes on into the other.
    """

    along: int = field(kw_only=True)
    middle: float = field(kw_only=True)

    @property
    def planes(self) -> dict[int, float]:
        return {self.axis: self.position, self.along: self.middle}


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
