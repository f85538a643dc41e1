"""The one interface of geometry: a signed distance and a gmsh solid, placed by a rigid motion."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator

from cutfem_vp.arrays import Array, digest, in_space, lattice
from cutfem_vp.errors import InputError
from cutfem_vp.geometry.distances import DistanceField, differenced
from cutfem_vp.geometry.flats import Distance, Extent, Flat, everywhere
from cutfem_vp.spec import Direction, Number, Point, Spec, as_word, pick
from cutfem_vp.units import Unit

SHAPES: dict[str, type[Shape]] = {}
OTHER_NAMES = {
    **dict.fromkeys(["circle", "disc", "disk"], "sphere"),
    **dict.fromkeys(["cube", "rectangle", "square"], "box"),
    **dict.fromkeys(["obj", "ply"], "stl"),
    "ellipse": "ellipsoid",
    "polygon": "prism",
    "stp": "step",
}

type Bounds = tuple[Array, Array]
type Entities = list[tuple[int, int]]
"""gmsh's (dimension, tag) pairs."""


class Rotation(Spec):
    angle: Annotated[Number, Unit("deg")]
    """In degrees, anticlockwise seen from the tip of the axis."""
    axis: Direction = (0.0, 0.0, 1.0)
    about: Point | None = None
    """A point on the axis; the shape's centre if not given."""

    def matrix(self) -> Array:
        """Rodrigues' formula, exact for quarter turns."""
        turn = np.cross(np.eye(3), np.array(self.axis) / np.linalg.norm(self.axis))
        angle = np.radians(self.angle)
        sine, cosine = np.sin(angle), np.cos(angle)
        if self.angle % 90 == 0:
            sine, cosine = round(sine), round(cosine)
        return np.eye(3) + sine * turn + (1 - cosine) * turn @ turn


def _as_rotation(value: Any) -> Any:
    if isinstance(value, list | tuple):
        raise ValueError("write it as { axis = [0, 0, 1], angle = 30 }, in degrees")
    return {"angle": value} if isinstance(value, int | float | str | np.number) else value


class Shape(Spec):
    """A solid. Combine shapes with `|` (union), `&` (intersection) and `-` (difference).

    A subclass describes the shape where its own keys put it, in the methods that begin with an
    underscore. `rotate` and then `translate` move it from there.
    """

    kind: ClassVar[str]
    is_sample: ClassVar[bool] = False
    """Whether the shape is a piece of a medium, fluid and all, so that a periodic box cuts it."""

    rotate: Annotated[Rotation | None, BeforeValidator(_as_rotation)] = None
    translate: Point | None = None

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "kind" in vars(cls):
            SHAPES[cls.kind] = cls

    @property
    def _distance(self) -> Distance:
        """A `DistanceField`, or a plain method of rows of points, which is then differenced."""
        raise NotImplementedError

    def _distance_in(self, region: Extent) -> Distance:
        """The distance in a region. A shape that lists `_flats` defines this, not `_distance`."""
        return self._distance

    def _flats(self) -> list[Flat]:
        return []

    def _bounds(self) -> Bounds:
        """A shape defines this or `_moved_bounds`, and the other follows."""
        if type(self)._moved_bounds is Shape._moved_bounds:
            raise NotImplementedError
        return self._moved_bounds(np.eye(self.dimension), np.zeros(self.dimension))

    def _moved_bounds(self, matrix: Array, shift: Array) -> Bounds:
        """The range of matrix @ x + shift over the shape, for any unit vectors as rows."""
        corners = lattice(*np.transpose(self._bounds())) @ matrix.T + shift
        return corners.min(axis=0), corners.max(axis=0)

    def _solid(self, occ: Any, reach: float, unit: float) -> Entities:
        raise NotImplementedError

    def _middle(self) -> Array:
        lower, upper = self._bounds()
        return (lower + upper) / 2

    def _centroid(self) -> Array:
        lower, upper = self._bounds()
        if not np.isfinite([lower, upper]).all():
            return self._middle()
        count = {2: 256, 3: 48}[self.dimension]
        cell = (upper - lower) / count
        points = lattice(*np.linspace(lower - cell / 2, upper + cell / 2, count + 2).T)
        weights = np.clip(0.5 - self._distance_in(everywhere)(points) / cell.max(), 0, 1)
        return weights @ points / weights.sum() if weights.any() else self._middle()

    def _content(self) -> dict[str, Any]:
        """The table that tells the shape from any other, for its fingerprint."""
        return self.to_table()

    @property
    def size(self) -> float:
        """The shape's own length scale, such as a diameter. Turning it changes nothing."""
        lower, upper = self._bounds()
        return float(np.min(upper - lower))

    @property
    def dimension(self) -> int:
        return len(self._middle())

    def pieces(self) -> Iterator[Shape]:
        """The simple shapes that this one is combined from, each where its own keys put it."""
        yield self

    @property
    def is_faceted(self) -> bool:
        """Whether gmsh gets any of the wall as small flat facets."""
        return any(piece.kind in ("stl", "signed-distance", "voxels") for piece in self.pieces())

    @property
    def facet_error(self) -> float:
        """How far the wall of `distance` may lie from the curved one that its facets stand for."""
        return max((piece.facet_error for piece in self.pieces() if piece is not self), default=0.0)

    @property
    def solid_gap(self) -> float:
        """How far gmsh's true surfaces may lie from the triangles that `distance` has for them."""
        return max((p.facet_error for p in self.pieces() if not p.is_faceted), default=0.0)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the shape and its place. It reads a file's triangles, not the file's name."""
        return digest(self._content())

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

    @cached_property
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
        matrix, shift = self._motion
        return matrix @ self._middle() + shift

    @cached_property
    def centroid(self) -> Array:
        """Where a uniform body's weight acts. Any symmetry about the middle is kept exactly."""
        offset = self._centroid() - self._middle()
        return self.middle + self._motion[0] @ (offset * (np.abs(offset) > 1e-3 * self.size))

    def distance(self, points: ArrayLike) -> Array:
        """Signed distance of points (one a row), negative inside.

        Near the seams of combined shapes it may fall short of the true distance, never exceed it.
        """
        return self._distance_everywhere(np.asarray(points, dtype=float))

    @cached_property
    def _distance_everywhere(self) -> DistanceField:
        return self.distance_in(everywhere)

    def distance_in(self, region: Extent) -> DistanceField:
        """The signed distance for use in `region`: flat faces that do not enter it are no walls."""
        matrix, shift = self._motion
        unmoved = self._distance_in(
            lambda normal: region(matrix @ normal) - shift @ matrix @ normal
        )
        if not isinstance(unmoved, DistanceField):
            unmoved = differenced(unmoved, self.size)
        return unmoved.moved(matrix, shift)

    def flats(self) -> list[Flat]:
        """The flat faces that `distance_in` can open."""
        return [flat.moved(*self._motion) for flat in self._flats()]

    def bounds(self) -> Bounds:
        """Corners of a box that holds the shape; infinite along an endless one."""
        return self._moved_bounds(*self._motion)

    def extent(self, direction: Array) -> float:
        """A bound on the shape's coordinate along a unit vector."""
        matrix, shift = self._motion
        return float(self._moved_bounds(direction[None] @ matrix, direction[None] @ shift)[1][0])

    def solid(self, occ: Any, reach: float, unit: float = 1.0) -> Entities:
        """Build the shape in `gmsh.model.occ`. Endless shapes extend `reach` each way.

        All lengths are divided by `unit`, since OpenCASCADE's tolerances suit sizes near one.
        """
        entities = self._solid(occ, reach, unit)
        if self.rotate:
            about = in_space(self.rotate.about or self._middle()) / unit
            occ.rotate(entities, *about, *self.rotate.axis, np.radians(self.rotate.angle))
        if self.translate:
            occ.translate(entities, *in_space(self.translate) / unit)
        return entities

    def translated(self, shift: ArrayLike) -> Shape:
        return self.replace(translate=np.add(self.translate or 0.0, shift))

    def rotated(
        self,
        angle: float,
        axis: Sequence[float] | str = (0, 0, 1),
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


def _combine(kind: str, first: Shape, *others: Shape) -> Shape:
    """The combination of the shapes. Chains such as a | b | c stay flat, however long they are."""
    chained = others and first.kind == kind and not first._is_moved
    parts = dict(first)["parts"] if chained else (first,)
    return pick(SHAPES, "shape", {"shape": kind, "parts": (*parts, *others)})


def kind_of(name: Any) -> str:
    word = str(as_word(name))
    return OTHER_NAMES.get(word, word)


def as_shape(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    kind = {"shape": kind_of(value["shape"])} if "shape" in value else {}
    return pick(SHAPES, "shape", {**value, **kind})


def _as_known_shape(value: Any) -> Any:
    if not isinstance(value, Shape | Mapping):
        raise ValueError(f"should be a shape, such as {{ shape = 'sphere', ... }}: {value!r:.60}")
    return as_shape(value)


AnyShape = Annotated[Shape, BeforeValidator(_as_known_shape)]
