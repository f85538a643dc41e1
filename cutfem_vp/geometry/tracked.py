"""The shape of a surface that a flow has moved: a polygon in a plane, or triangles in space."""

from __future__ import annotations

from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from cutfem_vp.arrays import Array, in_space, norm
from cutfem_vp.geometry.distances import DistanceField, Jet, radial
from cutfem_vp.geometry.outline import plane_face
from cutfem_vp.geometry.shape import Bounds, Entities, Shape

_ARRAYS = "vertices", "facets"


def area_vectors(vertices: Array, facets: Array) -> Array:
    """The outward normal of each segment or triangle, times its length or area."""
    sides = vertices[facets[:, 1:]] - vertices[facets[:, :1]]
    if vertices.shape[1] == 2:
        return sides[:, 0, ::-1] * [1, -1]
    return np.cross(sides[:, 0], sides[:, 1]) / 2


def at_vertices(facets: Array, values: Array, count: int) -> Array:
    """The sums of values [facet, corner, ...] at the vertices."""
    sums = np.zeros((count, *values.shape[2:]))
    np.add.at(sums, facets, values)
    return sums


def rings_of(vertices: Array, segments: Array) -> list[Array]:
    """The loops of a polygon, whose segments run in order through the vertices of each."""
    return np.split(vertices, np.flatnonzero(segments[:, 1] < segments[:, 0])[:-1] + 1)


class Tracked(Shape):
    """A closed surface on the upper side of its mirrors. What lies on a wall is buried in it."""

    kind = "tracked"
    is_sample = True
    vertices: Annotated[Any, BeforeValidator(lambda rows: np.asarray(rows, float))]
    facets: Annotated[Any, BeforeValidator(lambda rows: np.asarray(rows, np.int64))]
    axes: tuple[int, ...]
    """Those of the box that the vertices have. Along any other, the shape is drawn out."""
    about: tuple[float, ...] | None = None
    """Or else it is turned about the second of them, through this point."""
    mirrors: tuple[tuple[int, float], ...] = ()
    """The axis and the position of each."""
    box: tuple[tuple[float, ...], tuple[float, ...]]
    """Around all of it that is not buried."""
    span: float
    """The size of the shape that it began as."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tracked) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def _content(self) -> dict[str, Any]:
        return {"shape": self.kind} | {key: getattr(self, key) for key in Tracked.model_fields}

    def to_table(self) -> dict[str, Any]:
        table = self._content() | {key: getattr(self, key).tolist() for key in _ARRAYS}
        return {key: value for key, value in table.items() if value is not None}

    @property
    def size(self) -> float:
        return self.span

    def _bounds(self) -> Bounds:
        return np.array(self.box[0]), np.array(self.box[1])

    @cached_property
    def own_distance(self) -> DistanceField:
        """In the coordinates of the vertices. A polygon's is that of the fence on it.

        Small triangles may have folded over, so their normals do not give the sign.
        """
        from cutfem_vp.geometry.surfaces.surface import Surface

        if len(self.axes) == 3:
            surface = Surface(self.vertices, self.facets)

            def by_winding(x: Array, gradient: bool) -> Jet:
                found = surface.distance.jet(x, gradient)
                is_clear = abs(found[0]) > 1e-5 * surface.diagonal
                return np.where(is_clear & (surface.contains(x.T) != (found[0] < 0)), -found, found)

            return DistanceField(by_winding)
        count, height = len(self.vertices), np.ptp(self.vertices, axis=0).max()
        posts = np.vstack([np.insert(self.vertices, 2, z, axis=1) for z in (-height, height)])
        quads = np.hstack([self.facets, self.facets[:, ::-1] + count])
        fence = Surface(posts, np.vstack([quads[:, :3], quads[:, [0, 2, 3]]])).distance
        return DistanceField(lambda x, gradient: fence.jet(in_space(x.T).T, gradient)[:3])

    @cached_property
    def _distance(self) -> DistanceField:
        axes, size = list(self.axes), self.dimension

        def jet(x: Array, gradient: bool) -> Jet:
            x, signs = x.copy(), np.ones_like(x)
            for axis, position in self.mirrors:
                signs[axis] = np.where(x[axis] < position, -1, 1)
                x[axis] = position + abs(x[axis] - position)
            if self.about is not None:
                around = [axes[0], 3 - sum(axes)]
                radius = radial(x[around] - np.array(self.about)[around, None], 0.0, gradient)
                x[axes[0]] = self.about[axes[0]] + radius[0]
            own = self.own_distance.jet(x[axes], gradient)
            if not gradient:
                return own
            slopes = np.zeros((size, x.shape[1]))
            slopes[axes] = own[1:]
            if self.about is not None:
                slopes[around] = own[1] * radius[1:]
            return np.vstack([own[0], signs * slopes])

        return DistanceField(jet)

    def pulls(self) -> tuple[Array, Array]:
        """The vertices in the box, and the force of a unit tension on each: minus the area's slope.

        It is for a whole turn about an axis, and per length of a section. Buried facets count, so
        that the surface meets mirrors, outlets and walls that slip at right angles.
        """
        corners, areas = self.vertices[self.facets], area_vectors(self.vertices, self.facets)
        sizes = norm(areas)[:, None, None].clip(1e-300)
        if len(self.axes) == 3:
            opposite = np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)
            pulls = np.cross(opposite, areas[:, None] / sizes) / 2
        else:
            pulls = (corners[:, ::-1] - corners) / sizes
        if self.about is not None:
            radii = (corners[..., :1] - self.about[self.axes[0]]).clip(0).mean(axis=1)[:, None]
            pulls = 2 * np.pi * (radii * pulls - (radii > 0) * sizes * [0.5, 0])
        points = np.tile(self.about or self.middle, (len(self.vertices), 1))
        forces = np.zeros_like(points)
        points[:, self.axes] = self.vertices
        forces[:, self.axes] = at_vertices(self.facets, pulls, len(points))
        return points, forces

    def _solid(self, occ: Any, reach: float, unit: float) -> Entities:
        """Only what a mesh is made of: the upper side of the mirrors, in the shape's own plane."""
        if len(self.axes) == 3:
            from cutfem_vp.geometry.surfaces.facets import faceted_solid
            from cutfem_vp.geometry.surfaces.surface import Surface

            return faceted_solid(occ, Surface(self.vertices, self.facets), 1 / unit)
        solid: Entities = []
        rings = rings_of(self.vertices, self.facets)
        for ring in sorted(rings, key=lambda ring: -abs(ring_area(ring))):
            points = np.tile(self.about or self.middle, (len(ring), 1))
            points[:, self.axes] = ring
            if self.about is not None:  # the mesh's meridian lies along the axis before its own
                axis = self.axes[1]
                arms = (points - self.about)[:, self.axes[0], None] * np.eye(3)[(axis + 2) % 3]
                points = np.where(np.arange(3) == axis, points, self.about + arms)
            face = [plane_face(occ, points / unit)]
            solid = solid + face if ring_area(ring) > 0 else occ.cut(solid, face)[0]
        return solid


def ring_area(ring: Array) -> float:
    """It is negative for a hole."""
    x, y = (ring - ring[0]).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2
