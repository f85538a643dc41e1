"""A shape from a file of triangles."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import PlainValidator

from cutfem_vp.arrays import Array
from cutfem_vp.errors import InputError
from cutfem_vp.geometry.flats import Distance, Extent, Flat
from cutfem_vp.geometry.shape import Bounds, Entities, Shape
from cutfem_vp.spec import Length

if TYPE_CHECKING:
    from cutfem_vp.geometry.surfaces.surface import Surface


class StoredFile:
    """Stands for a file whose triangles were stored with a result. It prints as the old path."""

    def __init__(self, path: str, surface: Surface) -> None:
        self.path, self.surface = path, surface

    def __str__(self) -> str:
        return self.path

    def __fspath__(self) -> str:
        return self.path

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Path | StoredFile) and str(other) == self.path

    def __hash__(self) -> int:
        return hash(Path(self.path))


def _as_file(value: Any) -> Path | StoredFile:
    if not isinstance(value, str | Path | StoredFile):
        raise ValueError(f"should be a path in quotes, not {value!r:.60}")
    return value if isinstance(value, StoredFile) else Path(value).absolute()


class Stl(Shape):
    """The solid within the surface in an STL, OBJ or PLY file.

    Its coordinates are multiplied by `scale`; then `rotate` and `translate` act. Flipped normals
    are turned, small holes and flat open ends are closed, and overlapping solids are united.
    """

    kind = "stl"

    file: Annotated[Path | StoredFile, PlainValidator(_as_file)]
    scale: Length = 1.0

    def model_post_init(self, context: object) -> None:
        _ = self.surface
        super().model_post_init(context)

    @cached_property
    def surface(self) -> Surface:
        """The repaired surface, in the file's own coordinates."""
        if isinstance(self.file, StoredFile):
            return self.file.surface
        from cutfem_vp.geometry.surfaces.surface import (
            Surface,  # only cases with files wait for libigl
        )

        try:
            return Surface.read(self.file)
        except InputError as error:
            raise InputError("file", f"{self.file} {error.problem}") from None

    def triangles(self) -> tuple[Array, Array]:
        """The vertices, in their place, and three of their indices for each outward face."""
        matrix, shift = self._motion
        return self.scale * self.surface.vertices @ matrix.T + shift, self.surface.faces

    @property
    def dimension(self) -> int:
        return 3

    @cached_property
    def facet_error(self) -> float:
        return min(self.scale * self.surface.sagitta(np.radians(35)), 0.02 * self.size)

    def _flats(self) -> list[Flat]:
        return [Flat(n, self.scale * c, self.scale * slack) for n, c, slack in self.surface.flats]

    def _distance_in(self, region: Extent) -> Distance:
        flats = zip(self.surface.flats, self._flats(), strict=True)
        ends = [flat for flat, scaled in flats if scaled.is_clear_of(region)]
        distance = self.surface.distance_without(ends) if ends else self.surface.distance
        return distance.scaled(self.scale)

    @cached_property
    def _corners(self) -> Bounds:
        return self._moved_bounds(np.eye(3), np.zeros(3))

    def _bounds(self) -> Bounds:
        return self._corners

    def _moved_bounds(self, matrix: Array, shift: Array) -> Bounds:
        coordinates = self.scale * matrix @ self.surface.vertices.T
        return coordinates.min(axis=1) + shift, coordinates.max(axis=1) + shift

    def _centroid(self) -> Array:
        """The centroid, from the tetrahedra between each face and the middle."""
        middle = self._middle()
        corners = self.scale * self.surface.vertices[self.surface.faces] - middle
        volumes = np.linalg.det(corners)
        return middle + volumes @ corners.sum(axis=1) / (4 * volumes.sum())

    def _content(self) -> dict[str, Any]:
        return self.to_table() | {"file": self.surface.fingerprint}

    def _solid(self, occ: Any, reach: float, unit: float) -> Entities:
        from cutfem_vp.geometry.surfaces.facets import faceted_solid

        return faceted_solid(occ, self.surface, self.scale / unit)
