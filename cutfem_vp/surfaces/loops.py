"""A front in a plane: loops of segments, whose corners and points of contact are exact."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, Self

import numpy as np
import shapely
from shapely.affinity import translate

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.walls import Wall
from cutfem_vp.geometry.contouring import contour
from cutfem_vp.geometry.tracked import ring_area, rings_of
from cutfem_vp.surfaces.front import ON_WALL, TOUCH, Front
from cutfem_vp.surfaces.room import Room

type Region = Any
"""Shapely's polygons."""

_SHORTEST, _LONGEST = 0.5, 1.4
"""Of a free segment, in spacings."""
_CORNER = np.cos(np.radians(40))
_POCKET = 0.2
"""In cells: the radius of the least circle that a pocket has room for."""
_IN_SOLIDS = 0.25
"""In spacings: how deep a loop is buried there. The solid may be a thin plate."""


def _enclosed(vertices: Array, segments: Array) -> Region:
    lines = shapely.multilinestrings(shapely.linestrings(vertices[segments]))
    return shapely.build_area(shapely.node(lines)).buffer(0)


@lru_cache(maxsize=2)
def _floor_plan(room: Room) -> Region:
    plan = shapely.box(*room.lower, *room.upper)
    for wall in room.solids:
        spacing, sign = min(room.spacing, wall.size / 16), -1 if wall.body.fluid_inside else 1
        box = np.clip(np.array(wall.body.shape.bounds())[:, room.axes], room.lower, room.upper)
        box = np.where(room.periods > 0, [room.lower, room.upper], box)

        def distance(points: Array, wall: Wall = wall, sign: int = sign) -> Array:
            return sign * wall.distance(room.place(points))

        shape = _enclosed(*contour(distance, box[0] - 2.3 * spacing, box[1] + 2 * spacing, spacing))
        shape = shape.simplify(1e-3 * spacing)
        plan = plan & shape if wall.body.fluid_inside else plan - shape
    shapely.prepare(plan)
    return plan


def _heights(points: Array, plan: Region) -> Array:
    gaps = shapely.distance(shapely.points(points), plan.boundary)
    return np.where(shapely.contains_xy(plan, *points.T), gaps, -gaps)


def _rings(region: Region, least: float) -> list[Array]:
    """Anticlockwise but for holes, and without those of less than the least area."""
    parts = [part for part in shapely.get_parts(region) if part.area > least]
    rings = shapely.get_rings(shapely.orient_polygons(parts)) if parts else []
    found = [shapely.get_coordinates(ring)[:-1] for ring in rings]
    return [ring for ring in found if abs(ring_area(ring)) > least]


def _region(rings: list[Array]) -> Region:
    """Where a ring overlaps itself it is united, and where it is inside out it is dropped."""
    region = shapely.Polygon()
    for ring in sorted(rings, key=lambda ring: -abs(ring_area(ring))):
        part = shapely.Polygon(ring).buffer(0)
        region = region | part if ring_area(ring) > 0 else region - part
    return region


class Loops(Front):
    @classmethod
    def of(cls, room: Room, wall: Wall) -> Self:
        rough = super().of(room, wall)
        return rough._around(_enclosed(rough.vertices, rough.facets))

    @cached_property
    def _region(self) -> Region:
        return _region(rings_of(self.vertices, self.facets))

    @cached_property
    def heights(self) -> Array:
        """Over the floor plan's edge, which the points of contact lie on."""
        return _heights(self.vertices, _floor_plan(self.room))

    @property
    def box(self) -> Array:
        return np.reshape((self._region & _floor_plan(self.room)).bounds, (2, 2))

    def contains(self, points: Array) -> Array:
        return shapely.contains_xy(self._region, *points.T)

    def untangled(self) -> Self:
        return self._with(_rings(self._region, self._speck))

    def mended(self, reach: float) -> Self:
        return self._around(self.wetted(reach)._region)

    @property
    def _speck(self) -> float:
        return TOUCH * self.room.spacing**2

    def _with(self, rings: list[Array]) -> Self:
        ends = np.cumsum([len(ring) for ring in rings], dtype=int)
        starts = np.arange(sum(map(len, rings)))
        following = starts + 1
        following[ends - 1] = ends - [len(ring) for ring in rings]
        vertices = np.vstack([np.zeros((0, 2)), *rings])
        return replace(self, vertices=vertices, facets=np.column_stack([starts, following]))

    def _around(self, region: Region) -> Self:
        """The front of what the room has of a region. Pockets too thin for the grid are filled."""
        room, plan = self.room, _floor_plan(self.room)
        own = plan & shapely.box(*room.ends.ravel())
        pockets = shapely.get_parts(own - region)
        is_thin = shapely.is_empty(shapely.buffer(pockets, -_POCKET * room.cell))
        pockets = pockets[is_thin & ~is_thin.all()]
        if len(pockets):
            region = shapely.union_all([region, *shapely.buffer(pockets, self._speck**0.5 / 8)])
        rings = [self._evened(ring, own) for ring in _rings(region & own, self._speck)]
        if room.periods.any():
            shifts = product(*({-period, 0.0, period} for period in room.periods * (1 - 1e-12)))
            region = shapely.union_all([translate(_region(rings), *shift) for shift in shifts])
            region = shapely.remove_repeated_points(region & plan, ON_WALL * room.spacing)
            rings = _rings(region, self._speck)
        front = self._with([self._buried(ring) for ring in rings]).untangled()
        if not (len(pockets) and front.is_free.any()):
            return front
        places = shapely.get_coordinates(shapely.centroid(pockets))
        filled = float(shapely.area(pockets) @ room.measure(places))
        return front.swollen(-filled, front._beside(places)).untangled()

    def _is_wet(self, ring: Array, plan: Region) -> Array:
        """Marks the segments that lie on the plan's edge."""
        middles = (ring + np.roll(ring, -1, axis=0)) / 2
        return _heights(middles, plan) < ON_WALL * self.room.spacing

    def _buried(self, ring: Array) -> Array:
        """With each segment that lies on a wall moved into it, along its normal."""
        room, ends = self.room, np.stack([ring, np.roll(ring, -1, axis=0)], axis=1)
        middles, sides = ends.mean(axis=1), ends[:, 1] - ends[:, 0]
        gaps = np.minimum(middles - room.lower, room.upper - middles).min(axis=1)
        depths = _IN_SOLIDS * room.spacing * self._is_wet(ring, _floor_plan(room))
        depths[gaps < ON_WALL * room.spacing] = self.size / 2
        normals = sides[:, ::-1] * [1, -1] / norm(sides)[:, None].clip(1e-300)
        ends += (depths[:, None] * normals)[:, None]
        # At a lip, that would lay its end along the next wall.
        is_bare = room.heights(ends.reshape(-1, 2)).reshape(-1, 2) > -depths[:, None] / 2
        backs = sides * np.minimum(depths / norm(sides).clip(1e-300), 0.4)[:, None]
        points = (ends + is_bare[..., None] * backs[:, None] * [[1], [-1]]).reshape(-1, 2)
        return points[norm(points - np.roll(points, 1, axis=0)) > ON_WALL * room.spacing]

    def _evened(self, ring: Array, plan: Region) -> Array:
        """Short free segments are merged and long ones split, which keeps the ring's area."""
        spacing = self.room.spacing
        is_wet = self._is_wet(ring, plan)
        while True:
            sides = np.roll(ring, -1, axis=0) - ring
            lengths, is_fixed = norm(sides), is_wet | np.roll(is_wet, 1)
            spare = lengths / np.where(is_fixed & np.roll(is_fixed, -1), TOUCH, 1)
            if spare[first := spare.argmin()] > _SHORTEST * spacing or len(ring) < 5:
                break
            ring, is_wet, is_fixed = (np.roll(a, 1 - first, 0) for a in (ring, is_wet, is_fixed))
            ring[1] = _merged(ring[:4], is_fixed[1:3])
            ring, is_wet = np.delete(ring, 2, axis=0), np.delete(is_wet, 1)
        straight = is_wet & np.roll(is_wet, 1) & (abs(_turns(sides)) > 1 - 1e-10)
        counts = (
            np.where(is_wet, 1, np.ceil(lengths / (_LONGEST * spacing))).astype(int) * ~straight
        )
        owners = np.repeat(np.arange(len(ring)), counts)
        shares = (np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]) / counts[owners]
        return ring[owners] + shares[:, None] * sides[owners]


def _turns(sides: Array) -> Array:
    """The cosine between each side and the one before."""
    ways = sides / norm(sides)[:, None].clip(1e-300)
    return np.sum(ways * np.roll(ways, 1, axis=0), axis=1)


def _merged(four: Array, is_fixed: Array) -> Array:
    """One vertex for the middle two: that which is on a wall or a corner, or else between them."""
    turns, across = _turns(np.diff(four, axis=0))[1:], (four[3] - four[0])[::-1] * [1, -1]
    if is_fixed.any():
        return four[1 + np.argmin(turns - 3 * is_fixed)]
    point = four[1 + turns.argmin()] if turns.min() < _CORNER else four[1:3].mean(axis=0)
    lost = ring_area(four) - ring_area(np.array([four[0], point, four[3]]))
    return point + 2 * lost * across / max(across @ across, np.sum(np.diff(four[1:3], axis=0) ** 2))
