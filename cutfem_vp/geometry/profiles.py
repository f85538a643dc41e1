"""Cones, solids of revolution and prisms: a polygon, turned about an axis or drawn along it."""

from functools import cached_property
from typing import Annotated, Any

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.errors import InputError, naming
from cutfem_vp.geometry.distances import DistanceField, Jet, extruded, radial
from cutfem_vp.geometry.flats import FLUSH, Distance, Extent, Flat
from cutfem_vp.geometry.outline import Outline, plane_face
from cutfem_vp.geometry.primitives import frame_about
from cutfem_vp.geometry.shape import Bounds, Entities, Shape
from cutfem_vp.spec import Direction, Length, NonNegative, Point
from cutfem_vp.units import Unit


class Revolved(Shape):
    """The solid that an outline of (radius, height) sweeps about a line."""

    @cached_property
    def _outline(self) -> Outline:
        raise NotImplementedError

    @property
    def _line(self) -> tuple[Array, Array]:
        """The point at height zero, and the unit vector along which heights grow."""
        raise NotImplementedError

    @property
    def size(self) -> float:
        radii, heights = self._outline.corners.T
        return float(min(2 * radii.max(), np.ptp(heights)))

    def _middle(self) -> Array:
        (origin, direction), heights = self._line, self._outline.corners[:, 1]
        return origin + direction * (heights.min() + heights.max()) / 2

    def _moved_bounds(self, matrix: Array, shift: Array) -> Bounds:
        (origin, direction), (radii, heights) = self._line, self._outline.corners.T
        cosines = matrix @ direction
        centers = matrix @ origin + shift + np.outer(heights, cosines)
        reaches = np.outer(radii, norm(matrix - np.outer(cosines, direction)))
        return (centers - reaches).min(axis=0), (centers + reaches).max(axis=0)

    @cached_property
    def _ends(self) -> dict[int, Flat]:
        """The flat faces at the least and the greatest height, by their edges of the outline."""
        (origin, direction), ends = self._line, {}
        for index in self._outline.ends:
            (outward, up), offset, slack = self._outline.edges[index]
            if abs(outward) < 1e-12:
                ends[index] = Flat(up * direction, offset + up * direction @ origin, slack)
        return ends

    def _flats(self) -> list[Flat]:
        return list(self._ends.values())

    def _distance_in(self, region: Extent) -> Distance:
        outline = self._outline.opened([i for i, f in self._ends.items() if f.is_clear_of(region)])
        is_off_axis = outline.corners[:, 0] > 1e-9 * outline.diagonal
        walls = np.flatnonzero(is_off_axis | np.roll(is_off_axis, -1))

        def jet(x: Array, gradient: bool) -> Jet:
            """In the solid's own frame, whose last axis is its line."""
            radius = radial(x[:-1], 0.0, gradient)
            meridian = outline.jet(np.stack([radius[0], x[-1]]), gradient, walls)
            if not gradient:
                return meridian
            return np.vstack([meridian[0], meridian[1] * radius[1:], meridian[2]])

        return DistanceField(jet).moved(frame_about(self._line[1]), self._line[0])

    def _solid(self, occ: Any, reach: float, unit: float) -> Entities:
        (origin, direction), corners = self._line, self._outline.corners
        origin, corners, frame = origin / unit, corners / unit, frame_about(direction)
        meets_axis = (corners[:, 0] == 0) != (np.roll(corners[:, 0], -1) == 0)
        if self._outline.sides[meets_axis, 1].any():
            return _pointed_solid(occ, corners, origin, frame)
        face = plane_face(occ, origin + corners @ frame.T[::2])
        swept = occ.revolve([face], *origin, *direction, 2 * np.pi)
        occ.remove([face], recursive=True)
        return [entity for entity in swept if entity[0] == 3]


def _pointed_solid(occ: Any, corners: Array, origin: Array, frame: Array) -> Entities:
    """A solid of revolution from three sectors, since gmsh folds triangles around a whole tip."""
    faces, third = [], 2 * np.pi / 3
    for angle in third * np.arange(3):
        points = origin + corners @ [[np.cos(angle), np.sin(angle), 0], [0, 0, 1]] @ frame.T
        for edge in np.flatnonzero(corners[:, 0] + np.roll(corners[:, 0], 1)):
            line = occ.addLine(occ.addPoint(*points[edge - 1]), occ.addPoint(*points[edge]))
            swept = occ.revolve([(1, line)], *origin, *frame[:, 2], third)
            faces += [entity for entity in swept if entity[0] == 2]
    solid = occ.addVolume([occ.addSurfaceLoop([tag for _, tag in faces], sewing=True)])
    occ.remove(faces, recursive=True)
    return [(3, solid)]


class Cone(Revolved):
    """A cone or its frustum, with `radii` at `start` and at `end`. In 2D, its section."""

    kind = "cone"

    start: Point
    end: Point
    radii: Annotated[tuple[NonNegative, ...], Unit("m")]

    def model_post_init(self, context: object) -> None:
        if len(self.end) != len(self.start):
            raise InputError("end", f"needs {len(self.start)} entries, as start has")
        if len(self.radii) != 2 or not any(self.radii):
            raise InputError("radii", "needs one at start and one at end, not both zero")
        if self._length <= FLUSH * max(self.radii):
            raise InputError("end", "is the same point as start; move it along the cone's axis")
        super().model_post_init(context)

    @property
    def _length(self) -> float:
        return float(norm(np.subtract(self.end, self.start)))

    def _section(self, inward: float) -> Outline:
        """The trapezium from the wall to `inward` times each radius."""
        (first, second), top = self.radii, self._length
        return Outline.of([(inward * first, 0), (first, 0), (second, top), (inward * second, top)])

    @cached_property
    def _outline(self) -> Outline:
        return self._section(0)

    @property
    def _line(self) -> tuple[Array, Array]:
        return np.array(self.start), np.subtract(self.end, self.start) / self._length

    def _solid(self, occ: Any, reach: float, unit: float) -> Entities:
        if self.dimension == 3:
            return super()._solid(occ, reach, unit)
        origin, direction = self._line
        corners = origin + self._section(-1).corners @ frame_about(direction).T
        return [plane_face(occ, corners / unit)]


class Revolution(Revolved):
    """The solid that a polygon sweeps about `axis`. Its corners are (radius, height)."""

    kind = "revolution"

    profile: tuple[Point, ...]
    axis: Direction = (0.0, 0.0, 1.0)
    origin: Point = (0.0, 0.0, 0.0)
    """The point of the axis at height zero."""

    def model_post_init(self, context: object) -> None:
        if len(self.origin) != 3:
            raise InputError("origin", "needs 3 entries; in 2D, use shape = 'prism'")
        if self._outline.corners[:, 0].min() < 0:
            raise InputError("profile", "has a negative radius; its points are [radius, height]")
        super().model_post_init(context)

    @cached_property
    def _outline(self) -> Outline:
        with naming("profile"):
            return Outline.of(self.profile)

    @property
    def _line(self) -> tuple[Array, Array]:
        return np.array(self.origin), np.array(self.axis) / np.linalg.norm(self.axis)


class Prism(Shape):
    """A polygon in 2D. With an `axis` or a `length` it is drawn out into 3D, by default along z.

    The profile's coordinates are the other two, in alphabetical order. The prism is endless, or
    else reaches half its length each way from the profile.
    """

    kind = "prism"

    profile: tuple[Point, ...]
    axis: Direction | None = None
    length: Length | None = None

    def model_post_init(self, context: object) -> None:
        if self.axis and np.count_nonzero(self.axis) > 1:
            raise InputError("axis", "should be 'x', 'y' or 'z'; turn the prism with rotate")
        _ = self._outline
        super().model_post_init(context)

    @cached_property
    def _outline(self) -> Outline:
        with naming("profile"):
            return Outline.of(self.profile)

    @property
    def dimension(self) -> int:
        return 3 if self.axis or self.length else 2

    @cached_property
    def _frame(self) -> Array:
        """As columns, the directions of the profile's coordinates and then, in 3D, of the axis."""
        is_along = np.array(self.axis or (0, 0, 1))[: self.dimension] != 0
        return np.eye(self.dimension)[:, np.argsort(is_along, stable=True)]

    @property
    def size(self) -> float:
        return float(min(*np.ptp(self._outline.corners, axis=0), self.length or np.inf))

    def _middle(self) -> Array:
        corners = self._outline.corners
        return self._frame[:, :2] @ (corners.min(axis=0) + corners.max(axis=0)) / 2

    def _moved_bounds(self, matrix: Array, shift: Array) -> Bounds:
        turned = matrix @ self._frame
        corners = self._outline.corners @ turned[:, :2].T + shift
        cosines = np.abs(turned[:, 2:]).sum(axis=1)
        ends = cosines * self.length / 2 if self.length else np.where(cosines > 1e-12, np.inf, 0)
        return corners.min(axis=0) - ends, corners.max(axis=0) + ends

    @cached_property
    def _sides(self) -> list[Flat]:
        """A face for each edge of the profile."""
        return [e._replace(normal=self._frame[:, :2] @ e.normal) for e in self._outline.edges]

    @property
    def _lids(self) -> list[Flat]:
        if self.length is None:
            return []
        slack = FLUSH * (self.length + self._outline.diagonal)
        return [Flat(sign * self._frame[:, 2], self.length / 2, slack) for sign in (-1, 1)]

    def _flats(self) -> list[Flat]:
        return [self._sides[index] for index in self._outline.ends] + self._lids

    def _distance_in(self, region: Extent) -> Distance:
        ends = [index for index in self._outline.ends if self._sides[index].is_clear_of(region)]
        outline = self._outline.opened(ends)
        if self.dimension == 2:
            return DistanceField(outline.jet)
        reaches = [np.inf if lid.is_clear_of(region) else lid.offset for lid in self._lids]
        down, up = reaches or (np.inf, np.inf)
        return extruded(outline.jet, down, up).moved(self._frame, np.zeros(3))

    def _solid(self, occ: Any, reach: float, unit: float) -> Entities:
        corners = self._outline.corners @ self._frame[:, :2].T
        if self.dimension == 2:
            return [plane_face(occ, corners / unit)]
        span = self._frame[:, 2] * (self.length or 2 * reach)
        swept = occ.extrude([plane_face(occ, (corners - span / 2) / unit)], *span / unit)
        return [entity for entity in swept if entity[0] == 3]
