"""A shape from a STEP file."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import Field

from cutfem_vp.arrays import Array
from cutfem_vp.errors import InputError
from cutfem_vp.geometry.flats import parallel
from cutfem_vp.geometry.shape import Bounds, Entities
from cutfem_vp.geometry.stl import Triangulated
from cutfem_vp.spec import Length, Number
from cutfem_vp.units import Unit

if TYPE_CHECKING:
    from cutfem_vp.geometry.surfaces.surface import Surface


class Step(Triangulated):
    """The union of the solids in a STEP file, in metres.

    With `scale`, the file's coordinates are multiplied by that, whatever its own unit is. gmsh gets
    the true surfaces. The distance is to triangles on them, which turn by about `facet_angle`.
    """

    kind = "step"

    scale: Length | None = None
    facet_angle: Annotated[Number, Field(ge=0.1, le=15), Unit("deg")] = 2.0

    @cached_property
    def source(self) -> bytes:
        from cutfem_vp.geometry.surfaces import step_file

        return self._read(step_file.MAX_BYTES)

    @cached_property
    def _factor(self) -> float:
        from cutfem_vp.geometry.surfaces.step_file import MILLIMETRE, length_unit

        unit = length_unit(self.source)
        if self.scale is None and unit is None:
            raise InputError("", "names no unit of length; give scale, such as '1 mm'")
        return MILLIMETRE * (self.scale / (unit or MILLIMETRE) if self.scale else 1)

    def _read_surface(self) -> Surface:
        from cutfem_vp.geometry.surfaces.step_file import triangulated

        _ = self._factor  # first, since it is quick to refuse a damaged file
        return triangulated(self.source, float(np.radians(self.facet_angle)))

    @cached_property
    def facet_error(self) -> float:
        return self._factor * self.surface.sagitta(4 * np.radians(self.facet_angle))

    def _moved_bounds(self, matrix: Array, shift: Array) -> Bounds:
        """Curved faces bulge beyond their triangles, and flat ends do not."""
        lower, upper = super()._moved_bounds(matrix, shift)
        is_curved = [
            [not any(parallel(flat.normal, row) for flat in self.surface.flats) for row in rows]
            for rows in (-matrix, matrix)
        ]
        down, up = self.facet_error * np.array(is_curved)
        return lower - down, upper + up

    def _content(self) -> dict[str, Any]:
        return super()._content() | {"scale": self._factor}

    def _solid(self, occ: Any, reach: float, unit: float) -> Entities:
        from cutfem_vp.meshes.apart import on_disk
        from cutfem_vp.meshes.gmsh_child import import_solid

        with on_disk(self.source, "solid.step") as path:
            return import_solid(path, self._factor / unit)
