"""Whether turning about a line, or sliding along it, leaves a shape or a field as it is.

Samples miss small things, so simple shapes, surface files and formulas are judged by what they are
made of. Only Python functions and shapes of a user's own class have to be sampled.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from cutfem_vp.arrays import Array, lattice, norm
from cutfem_vp.formula import evaluate, is_constant, polynomial_parts
from cutfem_vp.geometry.combinations import Difference, Intersection, Union
from cutfem_vp.geometry.flats import FLUSH, Extent, Flat, both
from cutfem_vp.geometry.implicit import SignedDistance
from cutfem_vp.geometry.primitives import Box, Cylinder, Ellipsoid, Sphere
from cutfem_vp.geometry.profiles import Cone, Prism, Revolution
from cutfem_vp.geometry.shape import Rotation, Shape
from cutfem_vp.geometry.stl import Triangulated
from cutfem_vp.geometry.tracked import Tracked
from cutfem_vp.geometry.tube import Tube

_ANGLE = float(np.degrees(1))
"""Whatever an irrational part of a full turn leaves unchanged, any turn does."""
_ROUND_OFF = 1e-9
_SAMPLES = {2: (16, 512), 3: (8, 80)}
"""The points along each axis of a quick lattice, and of a thorough one."""


@dataclass(frozen=True, eq=False)
class Invariance:
    """The turns about the line through `point` along `direction`, or else the slides along it."""

    point: Array
    direction: Array
    turns: bool
    swirl: bool = True
    """Whether a vector field may have a component around the line."""
    trusting: bool = False
    """Whether samples may vouch for a formula that cannot be proved invariant."""

    def is_along(self, vector: Any) -> bool:
        return bool(norm(np.cross(self.direction, vector)) <= _ROUND_OFF * np.linalg.norm(vector))

    def is_on_line(self, point: Any, size: float) -> bool:
        return bool(norm(np.cross(self.direction, point - self.point)) <= FLUSH * size)

    def keeps_field(
        self,
        field: Any,
        lower: Array,
        upper: Array,
        times: Sequence[float] = (0.0,),
        matters: Callable[[Array], Array] | None = None,
    ) -> bool:
        """Whether a scalar or vector field is invariant where it matters in a box, maybe flat."""
        spans = upper > lower

        def points(count: int) -> Array:
            fractions = (np.arange(count) + 0.382) / count  # off every plane of symmetry
            lines = [a + (b - a) * fractions for a, b in zip(lower, upper, strict=True)]
            return lattice(*map(np.unique, lines))

        def holds(parts: list[Any], places: Array) -> bool:
            return all(self._agrees(part, places, time) for part in parts for time in times)

        def holds_where_it_matters(places: Array) -> bool:
            return holds([field], places[matters(places)] if matters else places)

        quick, thorough = _SAMPLES[max(2, int(spans.sum()))]
        if is_constant(field):
            return holds([field], points(quick))
        if not holds_where_it_matters(points(quick)):
            return False
        if not callable(field) and holds(polynomial_parts(field), points(quick)):
            return True
        return (callable(field) or self.trusting) and holds_where_it_matters(points(thorough))

    def _agrees(self, field: Any, points: Array, time: float) -> bool:
        """Whether the field at the points is what it is at their images."""
        arms = points - self.point
        matrix = Rotation(angle=_ANGLE * self.turns, axis=tuple(self.direction)).matrix()
        slid = np.outer(arms @ self.direction, self.direction) * (not self.turns)
        here = evaluate(field, points, time)
        there = evaluate(field, self.point + arms @ matrix.T - slid, time)
        mismatch = np.abs(here - there) if here.ndim == 1 else norm(here @ matrix.T - there)
        if here.ndim == 2 and not self.swirl:
            around = np.cross(self.direction, arms)
            mismatch += np.abs(np.sum(here * around, axis=1)) / norm(around).max(initial=1e-300)
        return bool(np.all(mismatch <= _ROUND_OFF * np.abs(here).max(initial=0.0)))

    def keeps(self, shape: Shape, region: Extent) -> bool:
        """Whether the shape is, within the region, the same as some invariant solid."""
        sides = [*np.eye(3), *-np.eye(3)]
        if any(region(side) + shape.extent(-side) <= 0 for side in sides):
            return True
        matrix, shift = shape._motion
        own = replace(self, point=(self.point - shift) @ matrix, direction=self.direction @ matrix)
        return own._keeps_unmoved(shape, lambda n: region(matrix @ n) - shift @ matrix @ n)

    def _keeps_unmoved(self, shape: Any, region: Extent) -> bool:
        kind = type(shape)
        if kind is Tracked:
            line = shape.axes[1] if shape.about else 3 - sum(shape.axes)
            is_own = len(shape.axes) == 2 and self.turns == bool(shape.about)
            return is_own and self.is_along(np.eye(3)[line])
        if kind is Union:
            return all(self.keeps(part, region) for part in shape.parts)
        if kind is Difference:
            whole, *holes = shape.parts
            within = both(region, whole.extent)
            return self.keeps(whole, region) and all(self.keeps(hole, within) for hole in holes)
        if kind is Intersection:  # the other parts matter only within the invariant ones
            kept = [part.extent for part in shape.parts if self.keeps(part, region)]
            return all(self.keeps(part, reduce(both, kept, region)) for part in shape.parts)
        if isinstance(shape, Triangulated):
            return self._keeps_triangles(shape, region)
        flats = [flat for flat in shape._flats() if not flat.is_clear_of(region)]
        if kind is SignedDistance:
            corners = lattice(*np.transpose(shape._corners))
            flats = [f for f in flats if np.max(corners @ f.normal) > f.offset - f.slack]
        return all(map(self._keeps_flat, flats)) and self._keeps_curved_wall(shape, region)

    def _keeps_flat(self, flat: Flat) -> bool:
        if self.turns:
            return self.is_along(flat.normal)
        return bool(abs(flat.normal @ self.direction) < _ROUND_OFF)

    def _keeps_curved_wall(self, shape: Any, region: Extent) -> bool:
        kind = type(shape)
        if kind is Box:
            return True
        if kind is Cylinder:
            is_centered = not self.turns or self.is_on_line(shape.center, shape.radius)
            return is_centered and self.is_along(shape.axis)
        if kind is Prism:
            return all(self._keeps_flat(side) or side.is_clear_of(region) for side in shape._sides)
        if kind is Tube:
            is_centered = not self.turns or self.is_on_line(shape.path[0], shape.radius)
            return is_centered and all(map(self.is_along, shape._tangents))
        if kind in (Cone, Revolution):
            (origin, direction), sides = shape._line, shape._outline.sides
            if self.turns:
                return self.is_along(direction) and self.is_on_line(origin, shape.size)
            return self.is_along(direction) and not np.delete(sides[:, 0], [*shape._ends]).any()
        if kind in (Sphere, Ellipsoid):
            form = np.diag(shape.semi_axes if kind is Ellipsoid else (1.0, 1.0, 1.0))
            spin = np.cross(np.eye(3), self.direction)
            is_spheroid = np.abs(spin @ form - form @ spin).max() < _ROUND_OFF * form.max()
            return self.turns and bool(is_spheroid) and self.is_on_line(shape.center, shape.size)

        low, high = shape._bounds()
        lower = np.maximum(low, [-region(-side) for side in np.eye(3)])
        upper = np.minimum(high, [region(side) for side in np.eye(3)])
        if not np.isfinite([lower, upper]).all():
            return False
        if kind is not SignedDistance:
            distance = shape._distance_in(region)
            return self.keeps_field(lambda points, _: distance(points), lower, upper)
        if isinstance(shape.function, str):
            return self.keeps_field(shape.function, lower, upper)

        def level(points: Array, _time: float) -> Array:
            return shape.function(points)

        # The crossings of the wall are the finest detail that the shape itself knows of.
        wall, corners = shape._wall_points, np.array([lower, upper])
        return self.keeps_field(level, lower, upper) and self._agrees(
            level, np.vstack([wall, corners]), 0.0
        )

    def _keeps_triangles(self, shape: Triangulated, region: Extent) -> bool:
        """Each triangle must be an invariant plane, or else lie beyond the region."""
        surface, scale = shape.surface, shape._factor
        corners, slack = scale * surface.vertices[surface.faces], scale * surface.slack
        # A triangle is level if its corners are, and upright if its shadow has no width.
        heights = corners @ self.direction
        edges = corners[:, [1, 2, 0]] - corners
        shadows = np.abs(np.cross(edges[:, 0], edges[:, 1]) @ self.direction)
        widths = norm(np.cross(edges, self.direction)).max(axis=1)
        fine = np.ptp(heights, axis=1) <= slack if self.turns else shadows <= slack * widths
        for side in [self.direction, -self.direction, *np.eye(3), *-np.eye(3)]:
            fine |= (corners @ side).min(axis=1) >= region(side) - slack
        return bool(fine.all())
