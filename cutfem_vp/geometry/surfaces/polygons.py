"""Splitting the polygons of a surface file into triangles."""

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.errors import InputError
from cutfem_vp.geometry.flats import FLUSH
from cutfem_vp.geometry.surfaces.repair import area_vectors

SMALL_FOLD = 1e-4
"""Of the surface's area. A polygon that crosses itself is refused if it folds over more."""


def triangulate(vertices: Array, sizes: Array, corners: Array, by_size: bool) -> Array:
    """The faces of polygons with `sizes` corners, which `corners` lists one after another.

    A polygon becomes a fan about its first corner, unless that would fold over and so reach outside
    it. The faces keep the file's order, or with `by_size` come as triangles, quadrilaterals' first
    and second halves, and the rest. Stored fingerprints depend on these orders.
    """
    starts, counts = np.cumsum(sizes) - sizes, np.maximum(sizes - 2, 0)
    polygon = np.repeat(np.arange(len(sizes)), counts)
    blade = np.arange(len(polygon)) - (np.cumsum(counts) - counts)[polygon]
    places = np.stack([0 * blade, blade + 1, blade + 2], axis=-1)
    places[(sizes[polygon] == 4) & (blade == 1)] = 2, 3, 0
    faces = corners[starts[polygon, None] + places]

    vectors = area_vectors(vertices, faces)
    totals = np.stack([np.bincount(polygon, each, len(sizes)) for each in vectors.T], axis=-1)
    is_backward = np.einsum("ij,ij->i", vectors, totals[polygon]) <= 0
    folds = np.bincount(polygon, norm(vectors) * is_backward, len(sizes))
    small, clipped = SMALL_FOLD * norm(vectors).sum(), {}
    for index in np.flatnonzero(folds > FLUSH * norm(totals)):
        ring = corners[starts[index] : starts[index] + sizes[index]]
        if (ears := _clip_ears(vertices[ring], totals[index])) is not None:
            clipped[index] = ring[ears]
        elif folds[index] > small:
            place = ", ".join(f"{x:.4g}" for x in vertices[ring].mean(axis=0))
            problem = f"has a polygon around ({place}) that crosses itself"
            raise InputError("", f"{problem}; mend it, or export the surface as triangles")

    is_fan = ~np.isin(polygon, list(clipped))
    turns = np.select([sizes[polygon] == 3, sizes[polygon] == 4], [0, 1 + blade], 3)
    keys = np.concatenate([polygon[is_fan], *(np.full(len(e), i) for i, e in clipped.items())])
    if by_size and not clipped:
        keys = turns
    return np.concatenate([faces[is_fan], *clipped.values()])[np.argsort(keys, kind="stable")]


def _clip_ears(ring: Array, area_vector: Array) -> Array | None:
    """Triangles that cover a polygon once and face its way, or None if it crosses itself."""
    from mapbox_earcut import triangulate_float64

    axis = np.argmax(np.abs(area_vector))
    outline = np.delete(ring - ring[0], axis, axis=1)
    ears = triangulate_float64(np.ascontiguousarray(outline), np.array([len(ring)], np.uint32))
    ears = ears.reshape(-1, 3).astype(int)
    shadows = area_vectors(ring, ears)[:, axis]
    if not len(ears) or not np.isclose(np.abs(shadows).sum(), abs(area_vector[axis]), atol=0):
        return None
    return ears if shadows.sum() * area_vector[axis] > 0 else ears[:, ::-1]
