"""An image as a solid, with lengths in voxels."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from cutfem_vp.arrays import Array, digest
from cutfem_vp.errors import InputError
from cutfem_vp.geometry.distances import DistanceField, Jet
from cutfem_vp.geometry.images import wall
from cutfem_vp.geometry.images.files import read_image
from cutfem_vp.geometry.images.pores import repeats_along, sealed_pores
from cutfem_vp.geometry.images.spline import coefficients, spline_jet


@dataclass(frozen=True, eq=False)
class Image:
    level: Array
    """Negative in the solid, and smooth."""
    wraps: tuple[bool, ...]
    """Whether the image repeats along each axis."""
    filled_pores: int
    filled_voxels: int

    @cached_property
    def fingerprint(self) -> str:
        return digest([self.level, self.wraps])

    @cached_property
    def grain(self) -> float:
        """The diameter of the ball, or disc, with as much wall for its volume as a phase has.

        The phase is the solid or the fluid, whichever there is less of.
        """
        normals = wall.crossings(self.level, self.wraps)[1]
        area = np.sum(1 / np.abs(normals).sum(axis=1))  # a unit of it has |n_i| crossings along i
        volume = min(np.sum(self.level < 0), np.sum(self.level > 0))
        return float(2 * self.level.ndim * volume / area)

    @cached_property
    def distance(self) -> DistanceField:
        spline = coefficients(wall.distances(self.level, self.wraps), self.wraps)

        def jet(x: Array, gradient: bool) -> Jet:
            in_space = np.zeros((3, x.shape[1]))
            in_space[: len(x)] = x
            return spline_jet(spline, in_space)[: 1 + gradient * len(x)]

        return DistanceField(jet, is_lipschitz=False)


@lru_cache(maxsize=4)  # copies of a shape share its image, and that image's distance
def segmented(
    content: bytes, threshold: float | None, periodic: tuple[int, ...] | None, fill_pores: bool
) -> Image:
    """The solid of a file: what is nonzero, or above a threshold."""
    values = read_image(content)
    solid = values != 0 if threshold is None else values > threshold
    if solid.all() or not solid.any():
        problem = f"has no {'fluid' if solid.all() else 'solid'}"
        span = f"its values run from {values.min():g} to {values.max():g}"
        raise InputError("", f"{problem}: {span}; give a threshold between fluid and solid")
    level = np.where(solid, -1.0, 1.0)
    if threshold is not None:
        # Greys place the wall within a voxel. Both sides are cut off alike, or blurring moves it.
        margins = np.abs(values - np.float64(threshold))
        if contrast := min(np.median(margins[solid]), np.median(margins[~solid])):
            level *= np.clip(margins / contrast, 1e-9, 1)
    axes = range(solid.ndim)
    wraps = tuple(repeats_along(solid, a) if periodic is None else a in periodic for a in axes)
    sealed, count = sealed_pores(solid, wraps) if fill_pores else (np.zeros_like(solid), 0)
    level[sealed] = -1
    return Image(wall.smoothed(level, wraps), wraps, count, int(sealed.sum()))
