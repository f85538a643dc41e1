"""A shape from any function that is negative inside it."""

from collections.abc import Callable
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from cutfem_vp.arrays import Array, lattice, norm
from cutfem_vp.errors import InputError, naming
from cutfem_vp.formula import evaluate, with_parameters
from cutfem_vp.functions import as_function
from cutfem_vp.geometry.distances import differenced, greatest
from cutfem_vp.geometry.flats import Distance, Extent, Flat
from cutfem_vp.geometry.outline import plane_face
from cutfem_vp.geometry.primitives import Box
from cutfem_vp.geometry.shape import Bounds, Entities, Shape
from cutfem_vp.spec import Point

SEARCH_CELLS = {2: 512, 3: 64}
"""Along each axis of a square or cubic box, in the lattice on which the wall is looked for."""


def _as_function(value: Any) -> Any:
    if not callable(value) and not isinstance(value, str):
        raise ValueError(f"should be a formula in quotes or a Python function, not {value!r:.60}")
    return as_function(value) if callable(value) else with_parameters(value)


class SignedDistance(Shape):
    """The part of the box from `lower` to `upper` in which `function` is negative.

    The function takes points (one a row), or is a formula in x, y and z. It need not be a true
    distance: any function that changes sign at the wall with a slope is made into one.
    """

    kind = "signed-distance"

    function: Annotated[str | Callable[[Array], Array], PlainValidator(_as_function)]
    lower: Point
    upper: Point

    def model_post_init(self, context: object) -> None:
        if not len(self._wall_points):
            problem = "never changes sign between lower and upper; it must be negative inside only"
            raise InputError("function", problem)
        super().model_post_init(context)

    @property
    def dimension(self) -> int:
        return len(self.lower)

    @cached_property
    def _box(self) -> Box:
        return Box(lower=self.lower, upper=self.upper)

    def level(self, points: Array) -> Array:
        """The function itself, at rows of points."""
        function = self.function
        field = function if isinstance(function, str) else lambda p, _: function(p)
        with naming("function"):
            values = evaluate(field, points)
        if values.shape != (len(points),) or not np.isfinite(values).all():
            raise InputError("function", "must give one finite number for each point (row)")
        return values

    @cached_property
    def _cell(self) -> float:
        lower, upper = self._box.bounds()
        return float(np.prod(upper - lower) ** (1 / self.dimension)) / SEARCH_CELLS[self.dimension]

    def lines(self, margin: float = 0.0) -> list[Array]:
        """The search lattice, reaching `margin` cells beyond the box."""
        lower, upper = self._box.bounds()
        counts = 2 * np.ceil((upper - lower) / self._cell / 2 - 1e-9).astype(int) + 1
        reach = margin * self._cell
        return [
            np.linspace(*line) for line in zip(lower - reach, upper + reach, counts, strict=True)
        ]

    @cached_property
    def _nodes(self) -> tuple[Array, Array]:
        """The lattice's points, with one index for each axis, and which of them are inside."""
        points = np.stack(np.meshgrid(*self.lines(), indexing="ij"), axis=-1)
        return points, self.level(points.reshape(-1, self.dimension)).reshape(points.shape[:-1]) < 0

    @cached_property
    def _wall_points(self) -> Array:
        """Where the wall crosses the lattice's lines, by bisection."""
        points, is_inside = self._nodes
        brackets = []
        for axis in range(self.dimension):
            line, sides = np.moveaxis(points, axis, 0), np.moveaxis(is_inside, axis, 0)
            leaves, enters = sides[:-1] & ~sides[1:], ~sides[:-1] & sides[1:]
            brackets += [
                [line[:-1][leaves], line[1:][leaves]],
                [line[1:][enters], line[:-1][enters]],
            ]
        inside, outside = np.concatenate(brackets, axis=1)
        for _ in range(40 if len(inside) else 0):
            middle = (inside + outside) / 2
            is_in = self.level(middle)[:, None] < 0
            inside, outside = np.where(is_in, middle, inside), np.where(is_in, outside, middle)
        return outside

    def _slope(self, points: Array) -> Array:
        step = 1e-3 * self._cell
        steps = step * np.eye(self.dimension)
        rises = [self.level(points + each) - self.level(points - each) for each in steps]
        return norm(np.stack(rises, axis=-1)) / (2 * step)

    @cached_property
    def _wall_distance(self) -> Distance:
        from scipy.spatial import KDTree

        tree = KDTree(self._wall_points)
        # A true distance, or a multiple of one, has the same slope nearly everywhere.
        lower, upper = self._box.bounds()
        probes = lower + np.random.default_rng(0).random((1000, self.dimension)) * (upper - lower)
        low, slope, high = np.quantile(self._slope(probes), [0.05, 0.5, 0.95])
        if 0.999 * high < low:
            return lambda points: self.level(points) / slope

        def distance(points: Array) -> Array:
            # f / |grad f| is exact at the wall, and the nearest crossing is right far from it.
            values, far = self.level(points), tree.query(points)[0]
            ramp = np.clip(far / (2 * self._cell) - 0.5, 0, 1)
            near, lengths = ramp < 1, far.copy()
            if near.any():
                slopes = np.maximum(self._slope(points[near]), 1e-300)
                first_order = np.minimum(np.abs(values[near]) / slopes, 2 * far[near])
                weights = ramp[near] ** 2 * (3 - 2 * ramp[near])
                lengths[near] = first_order + weights * (far[near] - first_order)
            return np.copysign(lengths, values)

        return distance

    def _distance_in(self, region: Extent) -> Distance:
        return greatest(
            [differenced(self._wall_distance, self.size), self._box.distance_in(region)]
        )

    def _flats(self) -> list[Flat]:
        return self._box.flats()

    @cached_property
    def _corners(self) -> Bounds:
        points, is_inside = self._nodes
        solid = np.concatenate([self._wall_points, points[is_inside]])
        return solid.min(axis=0), solid.max(axis=0)

    def _bounds(self) -> Bounds:
        lower, upper = self._corners
        lower, upper = lower - self._cell, upper + self._cell  # it may bulge between the lines
        return np.maximum(lower, self.lower), np.minimum(upper, self.upper)

    def _middle(self) -> Array:
        return np.mean(self._corners, axis=0)

    @property
    def size(self) -> float:
        return float(np.ptp(self._corners, axis=0).min())

    def _content(self) -> dict[str, Any]:
        crossings = np.round(self._wall_points / self._cell + 0.1234567, 4)  # off round numbers
        return self.to_table() | {"function": crossings}

    def _solid(self, occ: Any, reach: float, unit: float) -> Entities:
        lines, is_inside = self.lines(margin=2.3), self._nodes[1]
        distance, tolerance = self._wall_distance, 1e-4 * self.size
        solid = contoured(occ, distance, self._box, lines, self._cell, unit, tolerance)
        if not reaches_a_face(is_inside):
            return solid
        return occ.intersect(solid, self._box.solid(occ, reach, unit))[0]


def reaches_a_face(is_inside: Array) -> bool:
    """Whether any of a lattice's outermost points is inside."""
    return bool(is_inside.sum() > is_inside[(slice(1, -1),) * is_inside.ndim].sum())


def contoured(
    occ: Any,
    distance: Distance,
    box: Box,
    lines: list[Array],
    cell: float,
    unit: float,
    tolerance: float,
) -> Entities:
    """The solid within a distance's zero on a lattice, closed a little outside the box."""
    points = lattice(*lines)
    values = np.maximum(distance(points), box.distance(points) - 1.1 * cell)
    values[np.abs(values) < 1e-3 * cell] = 1e-3 * cell  # keeps slivers out
    contour = _contour_solid if len(lines) == 3 else _contour_area
    return contour(occ, [line / unit for line in lines], values, tolerance / unit)


def _contour_solid(occ: Any, lines: list[Array], values: Array, _tolerance: float) -> Entities:
    import igl

    from cutfem_vp.geometry.surfaces.facets import faceted_solid
    from cutfem_vp.geometry.surfaces.repair import repair
    from cutfem_vp.geometry.surfaces.surface import Surface

    vertices, faces, _ = igl.marching_cubes(values, lattice(*lines), *map(len, lines))
    return faceted_solid(occ, Surface(*repair(vertices[faces])[:2]), 1.0)


def _contour_area(occ: Any, lines: list[Array], values: Array, tolerance: float) -> Entities:
    import igl
    from contourpy import contour_generator

    def corners(ring: Array) -> Array:
        # Simplified in two halves, since a closed curve has no chord to measure from.
        halves = ring[: len(ring) // 2 + 1], ring[len(ring) // 2 :]
        return np.vstack([igl.ramer_douglas_peucker(each, tolerance)[0][:-1] for each in halves])

    x, y = lines
    grid = contour_generator(x, y, values.reshape(len(y), len(x)), fill_type="OuterOffset")
    pieces: Any = grid.filled(-np.inf, 0.0)
    areas = []
    for points, offsets in zip(*pieces, strict=True):
        outline, *holes = np.split(points, offsets[1:-1])
        areas.append(plane_face(occ, corners(outline), *(corners(h[::-1].copy()) for h in holes)))
    return areas
