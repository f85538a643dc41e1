"""Flat faces, and when one of them is no wall.

A hole that ends flush with its solid, a pipe that ends at the inlet, and two boxes that abut all
have a face with the same medium on both sides. Minima and maxima of distances would still vanish
there, and a solver would see a membrane. So a shape is told the region in which it matters, and
pushes away every flat face that this region lies behind.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cutfem_vp.arrays import Array

FLUSH = 1e-6
"""Faces nearer than this, relative to the shape's extent, coincide. STL has seven digits."""

type Distance = Callable[[Array], Array]
type Extent = Callable[[Array], float]
"""A convex region, by its greatest coordinate along a unit vector."""


class Flat(NamedTuple):
    """A face in the plane normal . x = offset, with the normal pointing out of the solid."""

    normal: Array
    offset: float
    slack: float

    def is_clear_of(self, region: Extent) -> bool:
        return region(self.normal) <= self.offset + self.slack

    def moved(self, matrix: Array, shift: Array) -> "Flat":
        normal = matrix @ self.normal
        return Flat(normal, self.offset + normal @ shift, self.slack)

    def behind(self, normal: Array) -> float:
        """The extent of the half-space behind the face."""
        return self.offset if parallel(normal, self.normal) else np.inf


def parallel(one: Array, other: Array) -> bool:
    return bool(np.abs(one - other).max() < 100 * FLUSH)


def everywhere(_normal: Array) -> float:
    return np.inf


def both(one: Extent, other: Extent) -> Extent:
    """A region that holds the intersection of two."""
    return lambda normal: min(one(normal), other(normal))


def box_extent(lower: Array, upper: Array) -> Extent:
    """The extent of a box, whose corners may be infinite."""

    def extent(normal: Array) -> float:
        along = np.abs(normal) > 100 * FLUSH
        return float(normal[along] @ np.where(normal > 0, upper, lower)[along])

    return extent
