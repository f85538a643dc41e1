"""The bodies as the fluid meets them: turned inside out for vessels, repeated where periodic."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from cutfem_vp.arrays import Array, cross
from cutfem_vp.cases.body import Body


@dataclass(frozen=True, eq=False)
class Wall:
    body: Body
    lower: Array
    upper: Array
    periodic: tuple[bool, ...]

    @cached_property
    def shifts(self) -> Array:
        """Where the periodic images that come near the box lie, relative to the body."""
        low, high = self.body.shape.bounds()
        near = self.body.shape.size / 2
        choices = []
        for axis, period in enumerate(self.upper - self.lower):
            first, last = 0, 0
            if self.periodic[axis] and np.isfinite(high[axis] - low[axis]):
                first = int(np.ceil((self.lower[axis] - near - high[axis]) / period))
                last = int(np.floor((self.upper[axis] + near - low[axis]) / period))
            choices.append(period * np.arange(first, last + 1))
        return np.array(list(product(*choices)))

    def _image_distances(self, points: Array) -> Array:
        return np.array([self.body.shape.distance(points - shift) for shift in self.shifts])

    def distance(self, points: Array) -> Array:
        """Signed distance from the wall, positive in the fluid."""
        nearest = self._image_distances(points).min(axis=0)
        return -nearest if self.body.fluid_inside else nearest

    def arms(self, points: Array) -> Array:
        """From the pivot of the nearest image to the points."""
        image = self._image_distances(points).argmin(axis=0) if len(self.shifts) > 1 else 0
        return points - self.shifts[image] - self.body.center

    def velocity(self, points: Array) -> Array:
        """The body's prescribed rigid motion, continued to the points."""
        return self.body.translation + cross(self.body.spin, self.arms(points))
