"""The nearest of a polygon's edges."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.jit.kernel import as_kernel


def nearest_edge(points: Array, corners: Array, edges: Array) -> tuple[Array, Array]:
    """Of points [axis, point], among these edges: the signed distance, and the edge's number."""
    count = points.shape[1]
    out = np.full(count, np.inf), np.zeros(count, np.intp), np.zeros(count, bool)
    _search(np.array(points, float, order="C"), np.array(corners, order="C"), edges, *out)
    return np.sqrt(out[0]) * np.where(out[2], -1, 1), out[1]


@as_kernel(nogil=True, error_model="numpy")
def _search(
    points: Array, corners: Array, edges: Array, least: Array, nearest: Array, is_inside: Array
) -> None:
    for edge in edges:
        (x0, y0), (x1, y1) = corners[edge], corners[(edge + 1) % len(corners)]
        wide, high = x1 - x0, y1 - y0
        inverse = 1 / (wide * wide + high * high)
        for point in range(np.uintp(len(least))):
            x, y = points[0, point] - x0, points[1, point] - y0
            # A ray along the first axis leaves the polygon once more often than it enters.
            is_level = (y >= 0) != (points[1, point] >= y1)
            is_inside[point] ^= is_level & (high * (high * x - wide * y) < 0)
            along = min(max((wide * x + high * y) * inverse, 0.0), 1.0)
            square = (x - along * wide) ** 2 + (y - along * high) ** 2
            is_farther = square >= least[point]
            least[point] = least[point] if is_farther else square
            nearest[point] = nearest[point] if is_farther else edge
