"""A front in space: triangles, which are laid afresh once they have stretched or tangled."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.geometry.surfaces.surface import Surface
from cutfem_vp.geometry.tracked import area_vectors
from cutfem_vp.surfaces.front import TOUCH, Front

_LONGEST = 3.0
"""Of a free edge, in spacings."""
_PROBE = 0.1
"""In spacings: how far from a triangle its two sides are looked at."""


class Sheet(Front):
    @cached_property
    def _surface(self) -> Surface:
        return Surface(self.vertices, self.facets)

    def contains(self, points: Array) -> Array:
        return self._surface.contains(points)

    def moved(self, shifts: Array) -> Self:
        """What is buried stays so."""
        moved = super().moved(shifts)
        has_risen = ~self.is_free & moved.is_free
        return super().moved(shifts * ~has_risen[:, None]) if has_risen.any() else moved

    def untangled(self) -> Self:
        areas, spacing = area_vectors(self.vertices, self.facets), self.room.spacing
        is_large = norm(areas) > _PROBE * spacing**2
        middles, areas = self.vertices[self.facets[is_large]].mean(axis=1), areas[is_large]
        probes = _PROBE * spacing * areas / norm(areas)[:, None]
        is_amiss = self.contains(middles + probes) | ~self.contains(middles - probes)
        return self._afresh() if is_amiss.any() else self

    def mended(self, reach: float) -> Self:
        wetted = self.wetted(reach)
        corners = wetted.vertices[self.facets[wetted.is_free[self.facets].any(axis=1)]]
        longest = norm(corners - np.roll(corners, 1, axis=1)).max(initial=0.0)
        return wetted._afresh() if longest > _LONGEST * self.room.spacing else wetted.untangled()

    def _afresh(self) -> Self:
        """From its own distance, which unites what overlaps."""
        distance = self.shape.own_distance
        vertices, facets = self.room.contour(distance, self.box, TOUCH * self.room.spacing)
        return replace(self, vertices=vertices, facets=facets)
