"""The plane in which a symmetric 3D flow is solved: a meridian, or a duct's cross-section."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from cutfem_vp.arrays import Array, norm


@dataclass(frozen=True, eq=False)
class Plane:
    """The flow is the same in every such plane along `axis`, or in every one about it.

    Coordinates in the plane are the box's own along the two axes `along`. In a meridian those are
    the radial direction and then `axis`, and only the side beyond `origin` counts.
    """

    form: Literal["axisymmetric", "section"]
    axis: int
    origin: Array
    """A point of the plane: on the axis of a meridian, or half way along a duct."""

    @property
    def order(self) -> list[int]:
        """The box's axes along the plane's two coordinates, and across the plane."""
        first, second = (other for other in range(3) if other != self.axis)
        return [first, second, self.axis] if self.form == "section" else [first, self.axis, second]

    @property
    def along(self) -> list[int]:
        return self.order[:2]

    def place(self, points: Array) -> Array:
        """Points of the plane, in the box."""
        placed = np.empty((*points.shape[:-1], 3))
        placed[...] = self.origin
        placed[..., self.along] = points
        return placed

    def project(self, points: Array) -> tuple[Array, Array]:
        """The plane's points with the same flow, and the rotations [point, 3, 3] back from them."""
        projected, turns = points[:, self.along], np.tile(np.eye(3), (len(points), 1, 1))
        if self.form == "axisymmetric":
            radial, _, across = self.order
            offsets = (points - self.origin)[:, [radial, across]]
            angles = np.arctan2(offsets[:, 1], offsets[:, 0])
            projected[:, 0] = self.origin[radial] + norm(offsets)
            turns[:, radial, radial] = turns[:, across, across] = np.cos(angles)
            turns[:, across, radial], turns[:, radial, across] = np.sin(angles), -np.sin(angles)
        return projected, turns
