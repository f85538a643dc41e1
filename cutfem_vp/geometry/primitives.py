"""Spheres, boxes, cylinders and ellipsoids, with exact signed distances."""

from typing import Annotated, Any

import numpy as np

from cutfem_vp.arrays import Array, in_space, norm
from cutfem_vp.errors import InputError
from cutfem_vp.geometry.distances import (
    DistanceField,
    Jet,
    corner,
    extruded,
    lengths,
    of_balls,
    radial,
)
from cutfem_vp.geometry.flats import FLUSH, Distance, Extent, Flat
from cutfem_vp.geometry.shape import Bounds, Entities, Shape
from cutfem_vp.spec import TWO_OR_THREE, Direction, Length, Point, Vector


class _Centered(Shape):
    """A shape that is symmetric about its centre."""

    center: Point

    def _half_widths(self, matrix: Array) -> Array:
        """How far the shape reaches along each axis once turned by `matrix`."""
        raise NotImplementedError

    def _middle(self) -> Array:
        return np.array(self.center)

    def _moved_bounds(self, matrix: Array, shift: Array) -> Bounds:
        center, half_widths = matrix @ self.center + shift, self._half_widths(matrix)
        return center - half_widths, center + half_widths


class Sphere(_Centered):
    """A disc in 2D."""

    kind = "sphere"

    radius: Length

    @property
    def _distance(self) -> Distance:
        return of_balls(np.append(self._middle(), self.radius)[None])

    def _half_widths(self, matrix: Array) -> Array:
        return np.full(len(matrix), self.radius)

    def _solid(self, occ: Any, reach: float, unit: float) -> Entities:
        center, radius = in_space(self.center) / unit, self.radius / unit
        if self.dimension == 2:
            return [(2, occ.addDisk(*center, radius, radius))]
        return [(3, occ.addSphere(*center, radius))]


class Box(Shape):
    """A rectangle in 2D."""

    kind = "box"

    lower: Point
    upper: Point

    def model_post_init(self, context: object) -> None:
        check_corners(self.lower, self.upper)
        super().model_post_init(context)

    @property
    def _diagonal(self) -> float:
        return float(np.linalg.norm(np.subtract(self.upper, self.lower)))

    def _flats(self) -> list[Flat]:
        return [
            Flat(sign * axis, sign * float(axis @ end), FLUSH * self._diagonal)
            for sign, end in ((-1, self.lower), (1, self.upper))
            for axis in np.eye(self.dimension)
        ]

    def _distance_in(self, region: Extent) -> Distance:
        pushes = [self._diagonal * flat.is_clear_of(region) for flat in self._flats()]
        down, up = np.reshape(pushes, (2, -1))
        lower, upper = (self.lower - down)[:, None], (self.upper + up)[:, None]

        def jet(x: Array, gradient: bool) -> Jet:
            below, above = lower - x, x - upper
            box = corner(np.maximum(below, above), gradient)
            if gradient:
                np.copysign(box[1:], above - below, out=box[1:])
            return box

        return DistanceField(jet)

    def _bounds(self) -> Bounds:
        return np.array(self.lower), np.array(self.upper)

    def _solid(self, occ: Any, reach: float, unit: float) -> Entities:
        add = occ.addRectangle if self.dimension == 2 else occ.addBox
        widths = np.subtract(self.upper, self.lower) / unit
        return [(self.dimension, add(*in_space(self.lower) / unit, *widths))]


def check_corners(lower: Vector, upper: Vector) -> None:
    if len(lower) != len(upper):
        raise InputError("upper", f"needs {len(lower)} entries, as lower has")
    if any(high <= low for low, high in zip(lower, upper, strict=True)):
        raise InputError("upper", f"must exceed lower, {list(lower)}, along every axis")


class Cylinder(_Centered):
    """A circular cylinder, endless unless it has a `length`. In 2D, its cross-section."""

    kind = "cylinder"

    radius: Length
    axis: Direction = (0.0, 0.0, 1.0)
    length: Length | None = None

    def model_post_init(self, context: object) -> None:
        if len(self.center) == 2 and (any(self.axis[:2]) or self.length):
            key = "length" if self.length else "axis"
            raise InputError(key, "a 2D cylinder is a disc; leave this out, or use shape = 'box'")
        super().model_post_init(context)

    @property
    def _direction(self) -> Array:
        return np.array(self.axis)[: self.dimension] / np.linalg.norm(self.axis)

    @property
    def size(self) -> float:
        return min(2 * self.radius, self.length or np.inf)

    def _flats(self) -> list[Flat]:
        if self.length is None:
            return []
        slack = FLUSH * (self.length + 2 * self.radius)
        ends = (-self._direction, self._direction)
        return [Flat(end, float(end @ self.center) + self.length / 2, slack) for end in ends]

    def _distance_in(self, region: Extent) -> Distance:
        radius = self.radius
        if self.dimension == 2:
            return Sphere(center=self.center, radius=radius).distance_in(region)
        ends = [
            np.inf if flat.is_clear_of(region) else flat.offset - float(flat.normal @ self.center)
            for flat in self._flats()
        ]
        down, up = ends or (np.inf, np.inf)
        upright = extruded(lambda x, gradient: radial(x, radius, gradient), down, up)
        return upright.moved(frame_about(self._direction), self._middle())

    def _half_widths(self, matrix: Array) -> Array:
        cosines = np.abs(matrix @ self._direction)
        ends = cosines * self.length / 2 if self.length else np.where(cosines > 1e-12, np.inf, 0)
        return ends + self.radius * np.sqrt(np.maximum(1 - cosines**2, 0))

    def _solid(self, occ: Any, reach: float, unit: float) -> Entities:
        if self.dimension == 2:
            return Sphere(center=self.center, radius=self.radius).solid(occ, reach, unit)
        span = self._direction * (self.length or 2 * reach)
        start = self.center - span / 2
        return [(3, occ.addCylinder(*start / unit, *span / unit, self.radius / unit))]


def frame_about(direction: Array) -> Array:
    """Orthonormal columns, of which `direction` is the last. For z, the identity."""
    if len(direction) == 2:
        return np.column_stack([(direction[1], -direction[0]), direction])
    second = np.cross(direction, np.eye(3)[np.argmin(np.abs(direction))])
    second /= np.linalg.norm(second)
    return np.column_stack([np.cross(second, direction), second, direction])


class Ellipsoid(_Centered):
    """An ellipse in 2D."""

    kind = "ellipsoid"

    semi_axes: Annotated[tuple[Length, ...], TWO_OR_THREE]

    def model_post_init(self, context: object) -> None:
        if len(self.semi_axes) != len(self.center):
            raise InputError("semi_axes", f"needs {len(self.center)} entries, as center has")
        super().model_post_init(context)

    @property
    def _distance(self) -> Distance:
        return DistanceField(self._jet)

    def _jet(self, x: Array, gradient: bool) -> Jet:
        # The nearest point is a^2 y / (t + a^2), where sum (a y / (t + a^2))^2 = 1. That sum is
        # convex and falling in t, so Newton's method climbs to the root from below. The unknown
        # is t + min(a)^2, and y is kept off the planes of symmetry, where the root is singular.
        axes, arms = np.array(self.semi_axes)[:, None], x - self._middle()[:, None]
        y = np.maximum(np.abs(arms), 1e-14 * axes.min())
        gaps, scaled = axes**2 - axes.min() ** 2, axes * y
        root = np.max(scaled - gaps, axis=0)
        for _ in range(100):
            inverses = 1 / (root + gaps)
            terms = (scaled * inverses) ** 2
            total = terms.sum(axis=0)
            # Newton on total^(-1/2) = 1, which is almost linear in t.
            root += total * (np.sqrt(total) - 1) / np.einsum("ij,ij->j", terms, inverses)
            if not np.any(np.abs(total - 1) > 1e-14):
                break
        normal = y / (root + gaps)
        length = lengths(normal)
        distance = (root - axes.min() ** 2) * length
        if not gradient:
            return distance[None]
        return np.vstack([distance, np.copysign(normal / length, arms)])

    def _half_widths(self, matrix: Array) -> Array:
        return norm(matrix * self.semi_axes)

    def _solid(self, occ: Any, reach: float, unit: float) -> Entities:
        center, semi_axes = in_space(self.center) / unit, np.divide(self.semi_axes, unit)
        if self.dimension == 2:
            # gmsh wants the longer axis first.
            longer = np.eye(3)[np.argmax(semi_axes)].tolist()
            radii = sorted(semi_axes, reverse=True)
            return [(2, occ.addDisk(*center, *radii, zAxis=[0, 0, 1], xAxis=longer))]
        ball = [(3, occ.addSphere(*center, 1))]
        occ.dilate(ball, *center, *semi_axes)
        return ball
