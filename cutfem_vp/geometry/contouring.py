"""Segments or triangles around the part of a box in which a distance is negative.

This is dual contouring (Ju, Losasso, Schaefer and Warren). Each cell of a lattice that the surface
crosses gets one vertex, where the tangent planes at its edges come nearest to meeting. So corners
are kept, and on a curve the vertices lie about as far outside as the facets then sag inside.
"""

import numpy as np
import scipy

from cutfem_vp.arrays import Array, lattice, norm
from cutfem_vp.geometry.flats import Distance

_BISECTIONS = 10
_CREASE = 0.02
"""Planes count as one unless they turn by over about twice the root of this, in radians."""


def contour(
    distance: Distance, lower: Array, upper: Array, spacing: float, speck: int = 0
) -> tuple[Array, Array]:
    """Vertices, and facets that face outward. A part of `speck` nodes or fewer is left out."""
    counts = np.ceil((upper - lower) / spacing).astype(int) + 1
    size, nodes = len(counts), lower + spacing * lattice(*map(np.arange, counts))
    is_inside = np.pad((distance(nodes) < 0).reshape(counts[::-1]).T, 1)
    for side in (True, False) if speck else ():
        labels = scipy.ndimage.label(is_inside == side)[0]
        is_inside ^= (np.bincount(labels.ravel())[labels] <= speck) & (labels > 0)
    ring = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])[: 2 * size - 2, : size - 1]
    ends, cells = [], []
    for axis, step in enumerate(np.eye(size, dtype=int)):
        starts = np.argwhere(np.diff(is_inside, axis=axis))
        is_leaving = is_inside[tuple(starts.T)]
        around = starts[:, None] - ring @ np.roll(np.eye(size, dtype=int), -axis, axis=0)[1:]
        pair = np.stack([starts, starts + step], axis=1)
        is_turned = is_leaving != (size == 3 or axis == 1)
        ends.append(np.where(is_leaving[:, None, None], pair, pair[:, ::-1]))
        cells.append(np.where(is_turned[:, None, None], around[:, ::-1], around))
    inner, outer = (lower + spacing * (np.concatenate(ends) - 1)).swapaxes(0, 1)
    points, normals = _crossings(distance, inner, outer, spacing)
    flat = np.ravel_multi_index(np.concatenate(cells).T, is_inside.shape).T
    used, polygons = np.unique(flat, return_inverse=True)
    corners = lower + spacing * (np.transpose(np.unravel_index(used, is_inside.shape)) - 1)
    vertices = _meetings(polygons, points, normals).clip(corners, corners + spacing)
    if size == 2:
        return vertices, polygons
    misses = abs(distance((vertices[polygons[:, :2]] + vertices[polygons[:, 2:]]) / 2))
    polygons = np.where(misses[:, :1] <= misses[:, 1:], polygons, np.roll(polygons, 1, axis=1))
    return vertices, np.vstack([polygons[:, :3], polygons[:, [0, 2, 3]]])


def _crossings(
    distance: Distance, inner: Array, outer: Array, spacing: float
) -> tuple[Array, Array]:
    """On each edge, with the normal there."""
    for _ in range(_BISECTIONS):
        middle = (inner + outer) / 2
        is_inside = distance(middle)[:, None] < 0
        inner, outer = np.where(is_inside, middle, inner), np.where(is_inside, outer, middle)
    depth, height = abs(distance(inner))[:, None], abs(distance(outer))[:, None]
    points = inner + (outer - inner) * depth / (depth + height + 1e-300)
    steps = 1e-3 * spacing * np.eye(inner.shape[1])
    slopes = np.column_stack([distance(points + step) - distance(points - step) for step in steps])
    return points, slopes / norm(slopes)[:, None].clip(1e-300)


def _meetings(polygons: Array, points: Array, normals: Array) -> Array:
    """For each cell, the point nearest to its crossings' mean of those nearest to their planes."""
    edges = np.repeat(np.arange(len(polygons)), polygons.shape[1])
    summing = scipy.sparse.csr_array((np.ones(len(edges)), (polygons.ravel(), edges)))
    size, means = points.shape[1], summing @ points / summing.sum(axis=1)[:, None]
    squares = (summing @ (normals[:, None] * normals[..., None]).reshape(-1, size**2)).reshape(
        -1, size, size
    )
    pulls = summing @ (normals * np.sum(normals * points, axis=1, keepdims=True))
    return (
        means
        + (
            np.linalg.pinv(squares, _CREASE, True) @ (pulls[..., None] - squares @ means[..., None])
        )[..., 0]
    )
