"""Conditions on the faces of the box."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator

from cutfem_vp.arrays import AXES, Array, face_lattice
from cutfem_vp.errors import InputError
from cutfem_vp.formula import DensityField, VelocityField, evaluate
from cutfem_vp.spec import AS_WORD, Number, Spec
from cutfem_vp.units import Unit

SIDES = ("lower", "upper")


class Boundary(Spec):
    type: Annotated[Literal["velocity", "wall", "slip", "outflow"], AS_WORD]
    value: VelocityField | None = None
    """The velocity of a `velocity` face, or of a wall that slides in its own plane."""
    pressure: Annotated[Number, Unit("Pa")] = 0.0
    """Minus the normal stress on an `outflow` face."""
    density: DensityField | None = None
    """Of the fluid that enters, where density varies."""

    def model_post_init(self, _context: object) -> None:
        if self.type == "velocity" and self.value is None:
            raise InputError("value", "is missing; give the velocity, such as [0, 0, 1]")
        if self.type in ("slip", "outflow") and self.value is not None:
            raise InputError("value", f"a {self.type} face takes none; use type = 'velocity'")
        if self.type != "outflow" and self.pressure:
            raise InputError("pressure", "only an outflow face takes one; use type = 'outflow'")


def _as_boundary(value: Any) -> Any:
    if isinstance(value, Mapping) and "type" not in value and "value" in value:
        return {"type": "velocity", **value}
    return {"type": value} if isinstance(value, str) else value


AnyBoundary = Annotated[Boundary, BeforeValidator(_as_boundary)]


class Boundaries(Spec):
    default: AnyBoundary = Boundary(type="wall")
    x_lower: AnyBoundary | None = None
    x_upper: AnyBoundary | None = None
    y_lower: AnyBoundary | None = None
    y_upper: AnyBoundary | None = None
    z_lower: AnyBoundary | None = None
    z_upper: AnyBoundary | None = None

    def key_of(self, face: str) -> str:
        """The key that sets the condition on a face."""
        return face if getattr(self, face) else "default"

    def __getitem__(self, face: str) -> Boundary:
        return getattr(self, self.key_of(face))


def face_name(axis: int, side: int) -> str:
    return f"{AXES[axis]}_{SIDES[side]}"


@dataclass(frozen=True)
class Face:
    """A face of the box, as solvers see it.

    The velocity components marked in `held` are prescribed. Along the others the traction is
    given: minus the pressure along the normal, and zero across it.
    """

    axis: int
    side: int
    position: float
    condition: Boundary
    held: tuple[bool, ...]
    is_mirror: bool = False

    @property
    def name(self) -> str:
        return face_name(self.axis, self.side)

    @property
    def outward(self) -> int:
        """The sign of the outward normal."""
        return 2 * self.side - 1

    @property
    def is_open(self) -> bool:
        """Whether the flow through the face is free, which fixes the level of the pressure."""
        return not self.held[self.axis]

    def velocity(self, points: Array, time: float = 0.0) -> Array:
        if self.condition.value is None:
            return np.zeros_like(points)
        return evaluate(self.condition.value, points, time)

    def samples(self, lower: Array, upper: Array, count: int = 33) -> Array:
        """Midpoints of a regular subdivision of the face, in the box with these corners."""
        return face_lattice(lower, upper, self.axis, self.position, count)


def resolve_faces(
    boundaries: Boundaries,
    lower: Array,
    upper: Array,
    periodic: tuple[bool, ...],
    wet: Callable[[Face], Array],
) -> tuple[Face, ...]:
    """The faces of the box that are not periodic. `wet` gives points of a face in the fluid."""
    dimension = len(lower)
    faces = []
    for axis in (axis for axis in range(dimension) if not periodic[axis]):
        for side, corner in enumerate((lower, upper)):
            condition = boundaries[face_name(axis, side)]
            held = [condition.type != "slip"] * dimension
            held[axis] = condition.type != "outflow"
            faces.append(Face(axis, side, float(corner[axis]), condition, tuple(held)))

    def crosswise_flow(outlet: Face, other: Face) -> bool:
        if other.axis == outlet.axis and other.condition.type == "outflow":
            return False
        points = wet(other)
        if other.condition.type == "outflow" or not len(points):
            return bool(len(points))
        speeds = np.abs(np.atleast_2d(other.velocity(points))).max(axis=0)
        return bool(set(np.flatnonzero(speeds > 1e-12 * speeds.max())) - {outlet.axis})

    # Flow leaves a duct along the normal, and developed flow does so exactly. Where another face
    # drives flow along the outlet, or is open beside it, the outlet is left free of shear instead.
    return tuple(
        Face(face.axis, face.side, face.position, face.condition, (False,) * dimension)
        if face.is_open and any(crosswise_flow(face, other) for other in faces)
        else face
        for face in faces
    )
