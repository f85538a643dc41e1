"""The nearest of many balls, as in a pack of grains and its periodic images."""

import numba
import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.jit.kernel import AS_PART, as_kernel

_BLOCKS = 2048, 256, 32
"""Runs of so many points share a list of the balls that may be nearest, each within the last."""


@numba.njit(forceinline=True, **AS_PART)
def _distance(ball: Array, point: Array) -> float:
    square = 0.0
    for axis in range(len(point)):
        square += (point[axis] - ball[axis]) ** 2
    return np.sqrt(square) - ball[-1]


@numba.njit(forceinline=True, **AS_PART)
def _shortlist(points: Array, balls: Array, among: Array, gaps: Array, out: Array) -> int:
    """Within a distance D of one point, two balls close in on each other by no more than 2 D."""
    middle, farthest, least, count = points[len(points) // 2], 0.0, np.inf, 0
    for point in range(len(points)):
        square = 0.0
        for axis in range(len(middle)):
            square += (points[point, axis] - middle[axis]) ** 2
        farthest = max(farthest, square)
    for k, ball in enumerate(among):
        gaps[k] = _distance(balls[ball], middle)
        least = min(least, gaps[k])
    for k, ball in enumerate(among):
        out[count] = ball
        count += not gaps[k] > least + 2 * np.sqrt(farthest)
    return count


@as_kernel(nogil=True, error_model="numpy", fastmath={"contract", "nsz"})
def _find_nearest(
    points: Array, balls: Array, lists: Array, counts: Array, gaps: Array, out: Array
) -> None:
    for point in range(len(points)):
        for level, size in enumerate(_BLOCKS):
            if point % size == 0:
                run, among = points[point : point + size], lists[level, : counts[level]]
                counts[level + 1] = _shortlist(run, balls, among, gaps, lists[level + 1])
        least = np.inf
        for ball in lists[-1, : counts[-1]]:
            distance = _distance(balls[ball], points[point])
            if distance < least:
                least, out[point] = distance, ball


def nearest_ball(points: Array, balls: Array) -> Array:
    """The row of `balls`, a centre and a radius, for each point. Neighbours come in runs."""
    lists = np.tile(np.arange(len(balls)), (1 + len(_BLOCKS), 1))
    counts, nearest = np.full(len(lists), len(balls)), np.zeros(len(points), np.intp)
    _find_nearest(points, balls, lists, counts, np.empty(len(balls)), nearest)
    return nearest
