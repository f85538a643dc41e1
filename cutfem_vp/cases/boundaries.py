"""Conditions on the faces of the box."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator

from cutfem_vp.arrays import AXES, Array, face_lattice, lattice
from cutfem_vp.cases.slip import Slip
from cutfem_vp.errors import InputError
from cutfem_vp.formula import DensityField, VelocityField, evaluate
from cutfem_vp.spec import AS_WORD, Drive, Spec, as_word
from cutfem_vp.units import Unit, flow_rate_unit

SIDES = ("lower", "upper")


_FLOW_RATE = Unit(lambda table: flow_rate_unit(table["flow_rate"]) or "")


class Boundary(Spec):
    type: Annotated[Literal["velocity", "wall", "slip", "outflow", "flow-rate"], AS_WORD]
    value: VelocityField | None = None
    """The velocity of a `velocity` face, or of a wall that slides in its own plane."""
    pressure: Annotated[Drive, Unit("Pa")] = 0.0
    """Minus the normal stress on an `outflow` face."""
    density: DensityField | None = None
    """Of the fluid that enters, where density varies."""
    flow_rate: Annotated[Drive, _FLOW_RATE] | None = None
    """Into the box through a `flow-rate` face. It is given as that face's `value`."""
    slip: Slip | None = None
    """Of a `wall`. Without it, the fluid sticks."""

    def __init__(self, /, **values: Any) -> None:
        is_rate = as_word(values.get("type")) == "flow-rate" and "value" in values
        if is_rate:
            values["flow_rate"] = values.pop("value")
        try:
            super().__init__(**values)
        except InputError as error:
            if is_rate and error.key == "flow_rate":
                raise InputError("value", error.problem) from None
            raise
        vars(self)["_flow_rate_unit"] = flow_rate_unit(values.get("flow_rate"))

    def model_post_init(self, _context: object) -> None:
        if self.type == "velocity" and self.value is None:
            raise InputError("value", "is missing; give the velocity, such as [0, 0, 1]")
        if self.type in ("slip", "outflow") and self.value is not None:
            raise InputError("value", f"a {self.type} face takes none; use type = 'velocity'")
        if self.type != "outflow" and self.pressure:
            raise InputError("pressure", "only an outflow face takes one; use type = 'outflow'")
        if self.type == "flow-rate" and self.flow_rate is None:
            raise InputError("value", "is missing; give the flow rate into the box, such as 1e-6")
        if self.type != "flow-rate" and self.flow_rate is not None:
            raise InputError("flow_rate", "needs a face of type = 'flow-rate', as its value")
        if self.type != "wall" and self.slip is not None:
            raise InputError("slip", "only a wall takes a slip law; use type = 'wall'")

    @property
    def flow_rate_unit(self) -> str | None:
        """The SI unit of the flow rate, if it came with a unit: that of 2D or of 3D."""
        return vars(self).get("_flow_rate_unit")

    def to_table(self) -> dict[str, Any]:
        table = super().to_table()
        return {"value" if key == "flow_rate" else key: item for key, item in table.items()}


def _as_boundary(value: Any) -> Any:
    if isinstance(value, Mapping) and "type" not in value and "slip" in value:
        return {"type": "wall", **value}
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

    def __new__(cls, /, **values: Any) -> Any:
        """With the names of a mesh's groups it is a plain table, which only the case can check."""
        return values if values.keys() - cls.model_fields else super().__new__(cls)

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
    given: minus the pressure along the normal, and across it zero, or what `slip` gives.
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
    def normal(self) -> Array:
        """Out of the box."""
        return self.outward * np.eye(len(self.held))[self.axis]

    @property
    def is_open(self) -> bool:
        """Whether the flow through the face is free from point to point."""
        return not self.held[self.axis]

    @property
    def has_pressure(self) -> bool:
        """Whether it is open at a given pressure, which fixes the level of the pressure."""
        return self.is_open and self.flow_rate is None

    @property
    def flow_rate(self) -> float | None:
        """Into the box through the whole face, where that is given and its pressure is found."""
        return self.condition.flow_rate

    @property
    def slip(self) -> Slip | None:
        return self.condition.slip

    @property
    def grips(self) -> bool:
        """Whether it drags the fluid along with its own velocity, with or without slip."""
        return all(self.held) or (self.slip is not None and not self.slip.is_free)

    def velocity(self, points: Array, time: float = 0.0) -> Array:
        if self.condition.value is None:
            return np.zeros_like(points)
        return evaluate(self.condition.value, points, time)

    def samples(self, lower: Array, upper: Array, count: int = 33) -> Array:
        """Midpoints of a regular subdivision of the face, in the box with these corners."""
        return face_lattice(lower, upper, self.axis, self.position, count)


def shared_edge(first: Face, second: Face, lower: Array, upper: Array) -> Array:
    """Points of the edge where two faces of a box meet. Parallel ones have none."""
    if first.axis == second.axis:
        return np.zeros((0, len(lower)))
    lines = list(np.linspace(lower, upper, 513)[1::2].T)
    lines[first.axis], lines[second.axis] = np.array([[first.position], [second.position]])
    return lattice(*lines)


def resolve_faces(
    boundaries: Boundaries,
    lower: Array,
    upper: Array,
    periodic: tuple[bool, ...],
    wet: Callable[[Face], Array],
    distance: Callable[[Array], Array],
) -> tuple[Face, ...]:
    """The faces of the box that are not periodic. `wet` gives points of a face in the fluid."""
    dimension = len(lower)
    faces = []
    for axis in (axis for axis in range(dimension) if not periodic[axis]):
        for side, corner in enumerate((lower, upper)):
            condition = boundaries[face_name(axis, side)]
            held = [condition.type != "slip" and condition.slip is None] * dimension
            held[axis] = condition.type not in ("outflow", "flow-rate")
            faces.append(Face(axis, side, float(corner[axis]), condition, tuple(held)))

    def crosswise_flow(outlet: Face, other: Face) -> bool:
        points, is_opposite = wet(other), other.axis == outlet.axis
        meets = np.any(distance(shared_edge(outlet, other, lower, upper)) > 0)
        if other.is_open or not (len(points) and (meets or is_opposite)):
            return bool(meets)
        speeds = np.abs(np.atleast_2d(other.velocity(points))).max(axis=0)
        return bool(set(np.flatnonzero(speeds > 1e-12 * speeds.max())) - {outlet.axis})

    # Flow leaves a duct along the normal, and developed flow does so exactly. An outlet is left
    # free of shear instead where a face that it meets is open, or where that or the opposite face
    # drives flow along it.
    return tuple(
        Face(face.axis, face.side, face.position, face.condition, (False,) * dimension)
        if face.has_pressure and any(crosswise_flow(face, other) for other in faces)
        else face
        for face in faces
    )
