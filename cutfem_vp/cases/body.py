"""A body: a shape with a name and a rigid motion, or a load that moves it."""

from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator

from cutfem_vp.arrays import Array
from cutfem_vp.cases.slip import Slip
from cutfem_vp.errors import InputError, naming, suggest
from cutfem_vp.formula import VelocityField, at_time, depends_on_time, evaluate, in_time_alone
from cutfem_vp.geometry.combinations import Union
from cutfem_vp.geometry.shape import SHAPES, AnyShape, Shape, as_shape, kind_of
from cutfem_vp.geometry.tracked import Tracked
from cutfem_vp.spec import Name, NonNegative, Number, Point, Spec, Vector
from cutfem_vp.units import Unit, has_unit

_DRIVES = "velocity", "angular_velocity", "force", "torque"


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


def _split(key: str, drive: Any) -> tuple[Any, tuple[str, ...]]:
    """A drive's numbers, with zeros for its formulas; and those, with "" for its numbers."""
    is_axial = key in ("angular_velocity", "torque")
    if has_unit(drive) and not isinstance(drive, list | tuple):
        return drive, ()
    entries = _about_z(drive) if is_axial and drive is not None else drive
    if not isinstance(entries, list | tuple):
        return drive, ()
    with naming(key):
        read = [in_time_alone(e) if isinstance(e, str) and not has_unit(e) else e for e in entries]
    formulas = tuple(e if isinstance(e, str) and not has_unit(e) else "" for e in read)
    return [0.0 if f else entry for entry, f in zip(read, formulas, strict=True)], formulas


class Body(Spec):
    """The wall moves with the body's velocity. Only along paths does the shape move too."""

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
    density: Annotated[NonNegative, Unit("kg/m^3")] | None = None
    """Gives a free body mass in a run in time, and with `fluid.gravity` weight."""
    given_loads: tuple[tuple[str, tuple[float, ...] | None], ...] = ()
    """By key, the `force` and `torque` as they were before the case added the weight to them."""
    fluid_inside: bool = False
    slip: Slip | None = None
    """Without it, the fluid sticks to the wall."""
    wall_velocity: VelocityField | None = None
    """Of the fluid relative to the wall, in the body's frame: from its pivot, turned with it."""
    gas: bool = False
    """A bubble that keeps its volume; or with `fluid_inside`, the open air around the liquid."""
    tension: Annotated[NonNegative, Unit("N/m")] = 0.0
    pressure: Annotated[Number, Unit("Pa")] = 0.0
    """Of the open air."""
    formulas: tuple[tuple[str, tuple[str, ...]], ...] = ()
    """By key, the entries of the motion and the load that were given as formulas in t.

    The keys themselves then hold zeros there; `at` gives the body with their values.
    """

    def __init__(self, /, **values: Any) -> None:
        self.match_parameters(values)
        formulas = dict(values.pop("formulas", ()))
        for key in (key for key in _DRIVES if key in values):
            values[key], entries = _split(key, values[key])
            formulas |= {key: entries} if any(entries) else {}
        super().__init__(**values, formulas=tuple(sorted(formulas.items())))

    def replace(self, **changes: Any) -> Self:
        kept = tuple((key, entries) for key, entries in self.formulas if key not in changes)
        if "given_loads" not in changes and changes.keys() & {"force", "torque"}:
            changes = dict(self.given_loads) | changes | {"given_loads": ()}
        return super().replace(**{"formulas": kept} | changes)

    @property
    def unweighed(self) -> Self:
        loads = dict(self.given_loads)
        return self.replace(**loads, formulas=self.formulas) if loads else self

    def drive(self, key: str, time: float) -> Array:
        """The value at a time of one of the keys that have formulas."""
        formulas = tuple(entry or 0.0 for entry in dict(self.formulas)[key])
        return getattr(self, key) + evaluate(formulas, np.zeros((1, 3)), time)[0]

    def at(self, time: float) -> Self:
        drives: dict[str, Any] = {key: self.drive(key, time) for key, _ in self.formulas}
        if self.wall_velocity is not None and depends_on_time(self.wall_velocity):
            drives["wall_velocity"] = at_time(self.wall_velocity, time)
        given = tuple((key, getattr(self.unweighed.at(time), key)) for key, _ in self.given_loads)
        return self.replace(**drives, given_loads=given) if drives else self

    def moved(self, position: Array, rotation: Array) -> Self:
        """With its pivot at a position, and turned about it by a vector in radians."""
        angle, turn = float(np.linalg.norm(rotation)), None
        if not angle and np.array_equal(position, self.center):
            return self
        if angle:
            turn = {"angle": np.degrees(angle), "axis": rotation / angle, "about": self.center}
        # As a part, the shape keeps its own placing, and whatever it has read or built.
        table = {"parts": (self.shape,), "rotate": turn, "translate": position - self.center}
        return self.replace(shape=as_shape({"shape": "union"} | table), pivot=position)

    def model_post_init(self, _context: object) -> None:
        for motion, load in ("velocity", "force"), ("angular_velocity", "torque"):
            if getattr(self, motion) is not None and getattr(self, load) is not None:
                raise InputError(load, f"give either {load} or {motion}; the other is the answer")
        if self.slip is not None and self.wall_velocity is not None:
            raise InputError("slip", "does not go with wall_velocity, which the fluid sticks to")
        for key in (*_DRIVES, "slip", "wall_velocity", "density") if self.gas else ():
            if getattr(self, key) is not None:
                raise InputError(key, "a gas has none, and goes where the flow takes it; remove it")
        if self.tension and not self.gas:
            raise InputError("tension", "is that of a free surface; add gas = true")
        if self.pressure and not (self.gas and self.fluid_inside):
            cure = "that has gas = true and fluid_inside = true, and a bubble finds its own"
            raise InputError("pressure", f"is that of the open air; {cure}")
        if self.density and self.fluid_inside:
            raise InputError("density", "a vessel has no volume of its own to weigh; remove it")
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

    @cached_property
    def turn(self) -> Array:
        """The matrix from its own axes to the box's: its shape's `rotate`, and any along a path."""
        shape, matrix = self.shape, self.shape._motion[0]
        while isinstance(shape, Union) and len(shape.parts) == 1:
            shape = shape.parts[0]
            matrix = matrix @ shape._motion[0]
        return matrix

    def surface_velocity(self, arms: Array) -> Array:
        """`wall_velocity` along the box's axes, at these arms from the pivot."""
        if self.wall_velocity is None:
            return np.zeros_like(arms)
        return evaluate(self.wall_velocity, arms @ self.turn) @ self.turn.T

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
    def is_free(self) -> bool:
        return self.moves_freely or self.spins_freely

    @property
    def grips(self) -> bool:
        """Whether its wall can bear shear."""
        return self.sticks or (self.slip is not None and not self.slip.is_free)

    @property
    def is_tracked(self) -> bool:
        """Whether it is a free surface as a run in time has moved it."""
        return isinstance(self.shape, Tracked)

    @property
    def sticks(self) -> bool:
        return self.slip is None and not self.gas

    def to_table(self) -> dict[str, Any]:
        table = Spec.to_table(self.unweighed)
        shape = table.pop("shape")
        for key, entries in table.pop("formulas", ()):
            table[key] = [
                entry or number for entry, number in zip(entries, table[key], strict=True)
            ]
        return {"name": self.name} | shape | table


def _as_body(value: Any) -> Any:
    """In a case file, the shape's keys stand beside the body's."""
    if isinstance(value, Shape):
        return Body(shape=value)
    if not isinstance(value, Mapping) or not isinstance(value.get("shape", ""), str):
        return value
    keys = [key for key in Body.model_fields if key not in ("formulas", "given_loads")]
    own = {key: value[key] for key in keys if key in value and key != "shape"}
    if kind := SHAPES.get(kind_of(value.get("shape"))):
        known = [*kind.model_fields, *keys]
        for key in value:
            if key not in known:
                raise InputError(key, f"unknown key; {suggest(key, known)}")
    return Body(shape=as_shape({key: value[key] for key in value if key not in own}), **own)


AnyBody = Annotated[Body, BeforeValidator(_as_body)]
