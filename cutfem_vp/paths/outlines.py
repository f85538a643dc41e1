"""Points on a body's wall, found from its distance alone."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cutfem_vp.arrays import Array, cross, lattice, norm
from cutfem_vp.cases.walls import Wall

_ALONG_AXIS = {2: 32, 3: 14}
_NEARBY = {2: 9, 3: 7}


@dataclass(frozen=True, eq=False)
class Outline:
    """The points lie in the box, or beyond its periodic faces. Normals point into the fluid."""

    wall: Wall
    points: Array
    normals: Array
    spacing: float

    @classmethod
    def of(cls, wall: Wall) -> Self:
        low, high = wall.body.shape.bounds()
        is_whole = wall.periodic & np.isfinite(high - low)
        low, high = (np.where(is_whole, x, x.clip(wall.lower, wall.upper)) for x in (low, high))
        margin = np.max(high - low) / 8  # points beyond a corner are projected right on to it
        return cls._projected(wall, low - margin, high + margin, _ALONG_AXIS[len(low)])

    def near(self, index: int) -> Self:
        """A finer outline around one of the points."""
        point, reach = self.points[index], self.spacing
        return self._projected(self.wall, point - reach, point + reach, _NEARBY[len(point)])

    @classmethod
    def _projected(cls, wall: Wall, low: Array, high: Array, count: int) -> Self:
        points = lattice(*np.linspace(low, high, count).T)
        for _ in range(3):  # once is exact for a true distance
            distance, normals = wall.distance_and_gradient(points)
            points = points - distance[:, None] * normals
        in_box = wall.periodic | ((points >= wall.lower) & (points <= wall.upper))
        kept = in_box.all(axis=1) & (np.abs(distance) < 1e-4 * wall.size) & (norm(normals) > 0.5)
        return cls(wall, points[kept], normals[kept], float(np.max(high - low)) / (count - 1))

    def sweep(self, shift: Array, turn: Array) -> float:
        """The most that a small rigid motion moves the wall along its normal."""
        moves = shift[: self.points.shape[1]] + cross(turn, self.wall.arms(self.points))
        return float(np.abs(np.sum(moves * self.normals, axis=1)).max(initial=0.0))
