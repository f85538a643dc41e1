"""A shape from an image, such as a CT scan."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from cutfem_vp.arrays import AXES
from cutfem_vp.errors import InputError
from cutfem_vp.geometry.distances import greatest
from cutfem_vp.geometry.filed import Filed
from cutfem_vp.geometry.flats import Distance, Extent, Flat
from cutfem_vp.geometry.implicit import contoured, reaches_a_face
from cutfem_vp.geometry.primitives import Box
from cutfem_vp.geometry.shape import Bounds, Entities
from cutfem_vp.spec import AxisNames, Length, Number
from cutfem_vp.units import Unit

if TYPE_CHECKING:
    from cutfem_vp.geometry.images.image import Image


class Voxels(Filed):
    """The solid in a NumPy or TIFF image, smoothed. Its lower corner is at the origin."""

    kind = "voxels"
    is_sample = True

    voxel_size: Length
    threshold: Annotated[Number, Unit("")] | None = None
    """The solid is what is above it. By default, it is what is nonzero."""
    periodic: AxisNames | None = None
    """The axes along which the image repeats. By default, those whose two faces match."""
    fill_pores: bool = True
    """Whether pores that no flow can reach become solid."""

    def model_post_init(self, context: object) -> None:
        if self.dimension == 2 and "z" in (self.periodic or ()):
            raise InputError("periodic", "a 2D image has no z axis; its axes are x and y")
        super().model_post_init(context)

    @cached_property
    def source(self) -> bytes:
        from cutfem_vp.geometry.images.files import MAX_BYTES

        return self._read(MAX_BYTES)

    @cached_property
    def _image(self) -> Image:
        from cutfem_vp.geometry.images.image import segmented

        axes = None if self.periodic is None else tuple(map(AXES.index, self.periodic))
        with self._naming_file():
            return segmented(self.source, self.threshold, axes, self.fill_pores)

    @property
    def sealed_pores(self) -> int:
        """The number of pores that were filled."""
        return self._image.filled_pores

    @property
    def notes(self) -> tuple[str, ...]:
        share = self._image.filled_voxels / self._image.level.size
        note = f"filled {self.sealed_pores:,} sealed pore(s), {100 * share:.3g}% of its volume"
        return (f"{note}; fill_pores = false keeps them",) if self.sealed_pores else ()

    @property
    def dimension(self) -> int:
        return self._image.level.ndim

    @property
    def size(self) -> float:
        return self.voxel_size * min(self._image.grain, *self._image.level.shape)

    @property
    def facet_error(self) -> float:
        return self.voxel_size / 2

    @cached_property
    def _box(self) -> Box:
        counts = np.array(self._image.level.shape)
        return Box(lower=tuple(0.0 * counts), upper=tuple(self.voxel_size * counts))

    def _bounds(self) -> Bounds:
        return self._box.bounds()

    def _flats(self) -> list[Flat]:
        return self._box.flats()

    def _distance_in(self, region: Extent) -> Distance:
        wall = self._image.distance.scaled(self.voxel_size)
        return greatest([wall, self._box.distance_in(region)])

    def _content(self) -> dict[str, Any]:
        return self.to_table() | {"file": self._image.fingerprint}

    def _solid(self, occ: Any, reach: float, unit: float) -> Entities:
        step, wall = self.voxel_size, self._image.distance.scaled(self.voxel_size)
        lines = [step * (np.arange(-2, count + 2) + 0.5) for count in self._image.level.shape]
        solid = contoured(occ, wall, self._box, lines, step, unit, 1e-2 * step)
        if not reaches_a_face(self._image.level < 0):
            return solid
        return occ.intersect(solid, self._box.solid(occ, reach, unit))[0]
