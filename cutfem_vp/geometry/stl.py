"""A shape from a file of triangles."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.geometry.filed import Filed, StoredFile
from cutfem_vp.geometry.flats import Distance, Extent, Flat
from cutfem_vp.geometry.shape import Bounds, Entities
from cutfem_vp.spec import Length

if TYPE_CHECKING:
    from cutfem_vp.geometry.surfaces.surface import Surface


class Triangulated(Filed):
    """A solid whose distance is that from the triangles of a closed surface."""

    def model_post_init(self, context: object) -> None:
        _ = self.surface
        super().model_post_init(context)

    @cached_property
    def surface(self) -> Surface:
        """The repaired surface, before it is scaled and moved."""
        if isinstance(self.file, StoredFile):
            return self.file.surface
        with self._naming_file():
            return self._read_surface()

    def _read_surface(self) -> Surface:
        raise NotImplementedError

    @property
    def _factor(self) -> float:
        """What multiplies the coordinates of `surface`."""
        raise NotImplementedError

    @property
    def notes(self) -> tuple[str, ...]:
        return self.surface.notes

    def triangles(self) -> tuple[Array, Array]:
        """The vertices, in their place, and three of their indices for each outward face."""
        matrix, shift = self._motion
        return self._factor * self.surface.vertices @ matrix.T + shift, self.surface.faces

    @property
    def dimension(self) -> int:
        return 3

    def _flats(self) -> list[Flat]:
        return [
            Flat(n, self._factor * c, self._factor * slack) for n, c, slack in self.surface.flats
        ]

    def _distance_in(self, region: Extent) -> Distance:
        flats = zip(self.surface.flats, self._flats(), strict=True)
        ends = [flat for flat, scaled in flats if scaled.is_clear_of(region)]
        distance = self.surface.distance_without(ends) if ends else self.surface.distance
        return distance.scaled(self._factor)

    @cached_property
    def _corners(self) -> Bounds:
        return Triangulated._moved_bounds(self, np.eye(3), np.zeros(3))

    def _bounds(self) -> Bounds:
        return self._corners

    def _moved_bounds(self, matrix: Array, shift: Array) -> Bounds:
        coordinates = self._factor * matrix @ self.surface.vertices.T
        return coordinates.min(axis=1) + shift, coordinates.max(axis=1) + shift

    def _centroid(self) -> Array:
        """The centroid, from the tetrahedra between each face and the middle."""
        middle = self._middle()
        corners = self._factor * self.surface.vertices[self.surface.faces] - middle
        volumes = np.linalg.det(corners)
        return middle + volumes @ corners.sum(axis=1) / (4 * volumes.sum())

    def _content(self) -> dict[str, Any]:
        return self.to_table() | {"file": self.surface.fingerprint}


class Stl(Triangulated):
    """The solid within the surface in an STL, OBJ or PLY file, which may be gzipped.

    Its coordinates are multiplied by `scale`; then `rotate` and `translate` act. Flipped normals
    are turned, small holes and flat open ends are closed, and overlapping solids are united.
    """

    kind = "stl"

    scale: Length = 1.0

    def _read_surface(self) -> Surface:
        from cutfem_vp.geometry.surfaces.surface import Surface  # only files wait for libigl

        return Surface.read(Path(self.file))

    @property
    def _factor(self) -> float:
        return self.scale

    @cached_property
    def facet_error(self) -> float:
        return min(self._factor * self.surface.sagitta(np.radians(35)), 0.02 * self.size)

    def _solid(self, occ: Any, reach: float, unit: float) -> Entities:
        from cutfem_vp.geometry.surfaces.facets import faceted_solid

        return faceted_solid(occ, self.surface, self._factor / unit)
