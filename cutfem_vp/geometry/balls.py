"""The nearest of many balls, as in a pack of grains and its periodic images."""

import numba
import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.jit.kernel import AS_PART, as_kernel

_BLOCK = 64


@numba.njit(forceinline=True, **AS_PART)
def _distance(ball: Array, point: Array) -> float:
    square = 0.0
    for axis in range(len(point)):
        square += (point[axis] - ball[axis]) ** 2
    return np.sqrt(square) - ball[-1]


@as_kernel(nogil=True, error_model="numpy", fastmath={"contract", "nsz"})
def find_nearest(points: Array, balls: Array, candidates: Array, out: Array) -> None:
    """`balls` has a centre and a radius in each row, and `candidates` is room for their numbers.

    Within a distance D of one point, two balls close in on each other by no more than 2 D.
    """
    for first in range(0, len(points), _BLOCK):
        block = range(first, min(first + _BLOCK, len(points)))
        middle, reach, least, count = points[(first + block.stop) // 2], 0.0, np.inf, 0
        for point in block:
            square = 0.0
            for axis in range(len(middle)):
                square += (points[point, axis] - middle[axis]) ** 2
            reach = max(reach, 2 * np.sqrt(square))
        for ball in range(len(balls)):
            least = min(least, _distance(balls[ball], middle))
        for ball in range(len(balls)):
            candidates[count] = ball
            count += not _distance(balls[ball], middle) > least + reach
        for point in block:
            least, out[point] = np.inf, 0
            for ball in candidates[:count]:
                distance = _distance(balls[ball], points[point])
                if distance < least:
                    least, out[point] = distance, ball
