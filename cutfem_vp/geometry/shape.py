"""The one interface of geometry: a signed distance and a gmsh solid, placed by a rigid motion."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator

from cutfem_vp.arrays import Array, in_space, lattice, norm
from cutfem_vp.errors import InputError
from cutfem_vp.spec import Number, Spec, Vector, pick

SHAPES: dict[str, type[Shape]] = {}

type Bounds = tuple[Array, Array]
type Entities = list[tuple[int, int]]
"""gmsh's (dimension, tag) pairs."""


class Rotation(Spec):
    angle: Number
    """In degrees, anticlockwise seen from the tip of the axis."""
    axis: tuple[Number, Number, Number] = (0.0, 0.0, 1.0)
    about: Vector | None = None
    """A point on the axis; the shape's centre if not given."""

    def model_post_init(self, _context: object) -> None:
        if not any(self.axis):
            raise InputError("axis", "has no direction; give a vector such as [0, 0, 1]")

    def matrix(self) -> Array:
        """Rodrigues' formula."""
        turn = np.cross(np.eye(3), np.array(self.axis) / np.linalg.norm(self.axis))
        angle = np.radians(self.angle)
        return np.eye(3) + np.sin(angle) * turn + (1 - np.cos(angle)) * turn @ turn


def _as_rotation(value: Any) -> Any:
    if isinstance(value, list | tuple):
        raise ValueError("write it as { axis = [0, 0, 1], angle = 30 }, in degrees")
    return {"angle": value} if isinstance(value, int | float | str) else value


class Shape(Spec):
    """A solid. Combine shapes with `|` (union), `&` (intersection) and `-` (difference).

    A subclass describes the shape where its own keys put it, in the methods that begin with an
    underscore. `rotate` and then `translate` move it from there.
    """

    kind: ClassVar[str]

    rotate: Annotated[Rotation | None, BeforeValidator(_as_rotation)] = None
    translate: Vector | None = None

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "kind" in vars(cls):
            SHAPES[cls.kind] = cls

    def _distance(self, points: Array) -> Array:
        raise NotImplementedError

    def _bounds(self) -> Bounds:
        raise NotImplementedError

    def _solid(self, occ: Any, reach: float) -> Entities:
        raise NotImplementedError

    def _middle(self) -> Array:
        lower, upper = self._bounds()
        return (lower + upper) / 2

    @property
    def size(self) -> float:
        """The shape's own length scale, such as a diameter. Turning it changes nothing."""
        lower, upper = self._bounds()
        return float(np.min(upper - lower))

    @property
    def dimension(self) -> int:
        return len(self._middle())

    def model_post_init(self, _context: object) -> None:
        about = self.rotate.about if self.rotate else None
        for key, vector in ("translate", self.translate), ("rotate.about", about):
            if vector is not None and len(vector) != self.dimension:
                raise InputError(key, f"needs {self.dimension} entries, as the shape has")
        if self.rotate and self.dimension == 2 and any(self.rotate.axis[:2]):
            raise InputError("rotate.axis", "a 2D shape turns about z; leave the axis out")

    @property
    def _is_moved(self) -> bool:
        return self.rotate is not None or self.translate is not None

    def _motion(self) -> tuple[Array, Array]:
        """The matrix and shift of the map x -> matrix @ x + shift."""
        dimension = self.dimension
        matrix, shift = np.eye(dimension), np.array(self.translate or np.zeros(dimension))
        if self.rotate:
            about = np.array(self.rotate.about or self._middle())
            matrix = self.rotate.matrix()[:dimension, :dimension]
            shift = shift + about - matrix @ about
        return matrix, shift

    @property
    def middle(self) -> Array:
        """The centre of a simple shape, or of the box around any other."""
        matrix, shift = self._motion()
        return matrix @ self._middle() + shift

    def distance(self, points: ArrayLike) -> Array:
        """Signed distance of points (one a row), negative inside.

        Near the seams of combined shapes it may fall short of the true distance, never exceed it.
        """
        points = np.asarray(points, dtype=float)
        if self._is_moved:
            matrix, shift = self._motion()
            points = (points - shift) @ matrix
        return self._distance(points)

    def bounds(self) -> Bounds:
        """Corners of a box that holds the shape; infinite along an endless one."""
        if not self._is_moved:
            return self._bounds()
        return self._moved_bounds(*self._motion())

    def _moved_bounds(self, matrix: Array, shift: Array) -> Bounds:
        """Bounds after any rigid map of the unmoved shape. Round shapes can do better."""
        corners = lattice(*np.transpose(self._bounds())) @ matrix.T + shift
        return corners.min(axis=0), corners.max(axis=0)

    def solid(self, occ: Any, reach: float) -> Entities:
        """Build the shape in `gmsh.model.occ`. Endless shapes extend `reach` each way."""
        entities = self._solid(occ, reach)
        if self.rotate:
            about = in_space(self.rotate.about or self._middle())
            occ.rotate(entities, *about, *self.rotate.axis, np.radians(self.rotate.angle))
        if self.translate:
            occ.translate(entities, *in_space(self.translate))
        return entities

    def translated(self, shift: Sequence[float]) -> Shape:
        return self.replace(translate=np.add(self.translate or 0.0, shift))

    def rotated(
        self,
        angle: float,
        axis: Sequence[float] = (0, 0, 1),
        about: Sequence[float] | None = None,
    ) -> Shape:
        """Turned by `angle` degrees about an axis through `about`, by default its middle."""
        shape = _combine("union", self) if self._is_moved else self
        return shape.replace(rotate={"angle": angle, "axis": axis, "about": about})

    def __or__(self, other: Shape) -> Shape:
        return _combine("union", self, other)

    def __and__(self, other: Shape) -> Shape:
        return _combine("intersection", self, other)

    def __sub__(self, other: Shape) -> Shape:
        return _combine("difference", self, other)

    def to_table(self) -> dict[str, Any]:
        return {"shape": self.kind} | super().to_table()


def _combine(kind: str, *parts: Shape) -> Shape:
    return pick(SHAPES, "shape", {"shape": kind, "parts": parts})


def as_shape(value: Any) -> Any:
    return pick(SHAPES, "shape", value) if isinstance(value, Mapping) else value


AnyShape = Annotated[Shape, BeforeValidator(as_shape)]


def box_distance(excess: Array) -> Array:
    """Signed distance to a box, from how far each point lies beyond it along each axis."""
    return norm(np.maximum(excess, 0)) + np.minimum(excess.max(axis=-1), 0)
