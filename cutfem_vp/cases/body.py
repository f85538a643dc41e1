"""A body: a shape with a name and a rigid motion, or a load that moves it."""

from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from cutfem_vp.arrays import Array
from cutfem_vp.cases.slip import Slip
from cutfem_vp.errors import InputError, suggest
from cutfem_vp.geometry.shape import SHAPES, AnyShape, Shape, as_shape, kind_of
from cutfem_vp.spec import Name, Number, Point, Spec, Vector
from cutfem_vp.units import Unit


def _about_z(value: Any) -> Any:
    """A lone number is a component about z."""
    if isinstance(value, list | tuple | np.ndarray):
        return (0, 0, *value) if len(value) == 1 else tuple(value)
    return (0, 0, value)


Axial = Annotated[tuple[Number, Number, Number], BeforeValidator(_about_z)]


def _load(unit: str) -> Unit:
    """In 2D a load is per length."""

    def symbol(table: Mapping[str, Any]) -> str:
        dimension = getattr(as_shape(table.get("shape")), "dimension", 3)
        return unit if dimension == 3 else f"{unit}/m"

    return Unit(symbol)


class Body(Spec):
    """The wall moves with the body's velocity, while the shape stays where it is."""

    shape: AnyShape
    name: Name = ""
    velocity: Annotated[Vector, Unit("m/s")] | None = None
    angular_velocity: Annotated[Axial, Unit("rad/s")] | None = None
    """In radians per time, about the pivot."""
    force: Annotated[Vector, _load("N")] | None = None
    """An applied force, such as the buoyant weight. It frees the body to move and spin."""
    torque: Annotated[Axial, _load("N m")] | None = None
    """An applied torque. It frees the body to spin."""
    pivot: Point | None = None
    """What the body spins about and torques refer to, and where `force` acts.

    By default the shape's middle, or the centroid of a body that moves freely.
    """
    fluid_inside: bool = False
    slip: Slip | None = None
    """Without it, the fluid sticks to the wall."""

    def model_post_init(self, _context: object) -> None:
        for motion, load in ("velocity", "force"), ("angular_velocity", "torque"):
            if getattr(self, motion) is not None and getattr(self, load) is not None:
                raise InputError(load, f"give either {load} or {motion}; the other is the answer")
        dimension = self.shape.dimension
        for key in "velocity", "force", "pivot":
            if len(getattr(self, key) or range(dimension)) != dimension:
                raise InputError(key, f"needs {dimension} entries, as the shape has")
        for key in "angular_velocity", "torque":
            if dimension == 2 and any((getattr(self, key) or ())[:2]):
                raise InputError(key, "a 2D body turns about z; give a single number")

    @cached_property
    def center(self) -> Array:
        if self.pivot is not None:
            return np.array(self.pivot)
        return self.shape.centroid if self.moves_freely else self.shape.middle

    @property
    def translation(self) -> Array:
        """The prescribed velocity, zero if there is none."""
        return np.array(self.velocity or np.zeros(self.shape.dimension))

    @property
    def spin(self) -> Array:
        """The prescribed angular velocity, zero if there is none."""
        return np.array(self.angular_velocity or np.zeros(3))

    @property
    def is_driven(self) -> bool:
        """Whether it has a prescribed motion."""
        return bool(self.translation.any() or self.spin.any())

    @property
    def moves_freely(self) -> bool:
        return self.force is not None

    @property
    def spins_freely(self) -> bool:
        return self.torque is not None or (self.moves_freely and self.angular_velocity is None)

    @property
    def grips(self) -> bool:
        """Whether its wall can bear shear."""
        return self.slip is None or not self.slip.is_free

    def to_table(self) -> dict[str, Any]:
        table = super().to_table()
        shape = table.pop("shape")
        return {"name": self.name} | shape | table


def _as_body(value: Any) -> Any:
    """In a case file, the shape's keys stand beside the body's."""
    if isinstance(value, Shape):
        return Body(shape=value)
    if not isinstance(value, Mapping) or not isinstance(value.get("shape", ""), str):
        return value
    own = {key: value[key] for key in Body.model_fields if key in value and key != "shape"}
    if kind := SHAPES.get(kind_of(value.get("shape"))):
        known = [*kind.model_fields, *Body.model_fields]
        for key in value:
            if key not in known:
                raise InputError(key, f"unknown key; {suggest(key, known)}")
    return Body(shape=as_shape({key: value[key] for key in value if key not in own}), **own)


AnyBody = Annotated[Body, BeforeValidator(_as_body)]
