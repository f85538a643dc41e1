"""The geometry of cut cells, from where the wall crosses their edges.

Everything is in the cell's own coordinates, from 0 to 1. An edge, a face and a cell are treated
alike: the fluid in each is a set of cones, from one point of its wall to the fluid in its sides.
So tiny parts suffer no cancellation, and the wall closes the cell exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from cutfem_vp.arrays import Array, norm

BISECTIONS = 12

type Part = tuple[int | None, ...]
"""A corner, edge, face or the cell: along each axis, the side that it lies on, or None."""


@dataclass(frozen=True, eq=False)
class Moments:
    """The moments of the fluid in one part of each cell, and of the wall that bounds it there."""

    fraction: Array
    centroid: Array
    wall_area: Array
    wall_centroid: Array
    wall_vector: Array
    """The integral of the normal, which points into the fluid."""


def find_crossings(level: Callable[[Array], Array], at_start: Array, at_end: Array) -> Array:
    """Where `level`, a function of the fraction of the way along each edge, changes sign."""
    low, high = np.zeros(len(at_start)), np.ones(len(at_start))
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        value = level(middle)
        beyond = (value > 0) == (at_start > 0)
        low, at_start = np.where(beyond, middle, low), np.where(beyond, value, at_start)
        high, at_end = np.where(beyond, high, middle), np.where(beyond, at_end, value)
    return low + (high - low) * at_start / (at_start - at_end)


def _mean(weights: list[Array], points: list[Array], otherwise: Array) -> Array:
    total = np.sum(weights, axis=0)[:, None]
    moment = np.einsum("km,kmd->md", weights, points)
    return np.where(total > 0, moment / np.where(total > 0, total, 1.0), otherwise)


def cut_moments(
    is_fluid: Callable[[Part], Array], crossing: Callable[[Part], Array]
) -> Callable[[Part], Moments]:
    """The moments of any part, given the state of each corner and the crossing on each edge."""

    @cache
    def moments(part: Part) -> Moments:
        free = [axis for axis, side in enumerate(part) if side is None]
        middle = np.array([0.5 if side is None else side for side in part], dtype=float)
        if not free:
            fluid = is_fluid(part).astype(float)
            points = np.tile(middle, (len(fluid), 1))
            return Moments(fluid, points, 0 * fluid, points, 0 * points)

        order = len(free)
        places = [(axis, side) for axis in free for side in (0, 1)]
        sides = [moments((*part[:axis], side, *part[axis + 1 :])) for axis, side in places]
        vector = np.zeros_like(sides[0].centroid)
        for (axis, side), each in zip(places, sides, strict=True):
            vector[:, axis] += (2 * side - 1) * each.fraction

        if order == 1:
            area = norm(vector)
            apex = np.tile(middle, (len(area), 1))
            apex[:, free[0]] = np.where(area > 0, crossing(part), 0.5)
            wall_centroid = apex
        else:
            apex = _mean([s.wall_area for s in sides], [s.wall_centroid for s in sides], middle)
            fans, fan_centroids = [], []
            for (axis, _), each in zip(places, sides, strict=True):
                arm = each.wall_centroid - apex
                normal = each.wall_vector / np.maximum(norm(each.wall_vector), 1e-300)[:, None]
                height = np.hypot(arm[:, axis], np.sum(arm * normal, axis=1))
                fans.append(each.wall_area * height / (order - 1))
                fan_centroids.append(apex + arm * (order - 1) / order)
            area, wall_centroid = np.sum(fans, axis=0), _mean(fans, fan_centroids, apex)

        cones = [
            each.fraction * np.abs(side - apex[:, axis]) / order
            for (axis, side), each in zip(places, sides, strict=True)
        ]
        cone_centroids = [apex + (each.centroid - apex) * order / (order + 1) for each in sides]
        centroid = _mean(cones, cone_centroids, middle)
        return Moments(np.sum(cones, axis=0), centroid, area, wall_centroid, vector)

    return moments
