"""Cell sizes on a background mesh, and the next such sizes from the errors of a solution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from cutfem_vp.arrays import Array, norm
from cutfem_vp.fem.mesh.cells import Cells, edge_ends
from cutfem_vp.fem.mesh.frame import NEGLIGIBLE

CELLS_PER_CUBE = {2: 2.3, 3: 6.5}
"""The cells in a cube of the size asked for, as measured on gmsh's meshes."""
SHRINKAGE = 0.2, 0.9
"""A pass multiplies each size by a factor between these, so every kind of error keeps falling."""
SMALLEST = 30 * NEGLIGIBLE
"""Cells at a singular corner stop here, so that their points can still be told apart."""
GRADATION = 0.5
"""The steepest growth of the size per distance."""


@dataclass(frozen=True, eq=False)
class Sizes:
    """The sizes vary linearly between the corners of boxes, or of simplices."""

    corners: Array
    sizes: Array
    cell_count: float
    """About how many cells a mesh with these sizes has."""


def refined_sizes(cells: Cells, errors: Array, growth: float, twins: Array) -> Sizes:
    """Sizes for `growth` times as many cells, which would share the error evenly.

    `errors` has the error in energy of each cell, and `twins` the pairs of periodic points.
    """
    dimension, vertices = cells.dimension, cells.vertices
    volumes = np.abs(cells.signed_sizes()) / (2 if dimension == 2 else 6)

    def around_vertices(values: Array) -> Array:
        sums, counts = (
            np.bincount(vertices.ravel(), each.repeat(dimension + 1), len(cells.points))
            for each in (values, np.ones_like(values))
        )
        return np.where(counts > 0, sums / np.maximum(counts, 1), 1.0)

    # A cell that was split at its centre counts whole, or each pass would shrink its corner anew.
    is_centre = np.bincount(vertices.ravel()) == dimension + 1
    is_centre[cells.outer_facets()] = False
    whole = volumes * np.where(is_centre[vertices].any(axis=1), dimension + 1, 1)
    present = (CELLS_PER_CUBE[dimension] * around_vertices(whole)) ** (1 / dimension)
    # A cell's error falls as size^(d + 4) in a smooth flow, and about as size^d at a singularity.
    relative = errors / max(errors.max(), 1e-300) + 1e-20
    ideal = around_vertices(relative) ** (-1 / (dimension + 2))
    edges = np.unique(np.sort(vertices[:, edge_ends(dimension)].reshape(-1, 2)), axis=0)
    rises = GRADATION * norm(cells.points[edges[:, 0]] - cells.points[edges[:, 1]])
    edges, rises = np.vstack([edges, twins]), np.append(rises, np.zeros(len(twins)))

    def sizes(level: float) -> Array:
        wanted = present * np.clip(np.exp(level) * ideal, *SHRINKAGE)
        return _graded(np.maximum(wanted, SMALLEST), edges, rises)

    def count(sizes: Array) -> float:
        return float(volumes @ sizes[vertices].mean(axis=1) ** -dimension)

    def excess(level: float) -> float:
        return count(sizes(level)) / count(present) - growth

    chosen = sizes(
        scipy.optimize.brentq(excess, -20, 0, xtol=0.01) if excess(0) < 0 < excess(-20) else 0.0
    )
    expected = len(vertices) * count(chosen) / count(present)
    return Sizes(cells.points[vertices], chosen[vertices], expected)


def _graded(sizes: Array, edges: Array, rises: Array) -> Array:
    """The largest sizes under these that grow along no edge by more than its rise."""
    for _ in range(50):
        steep = np.abs(sizes[edges[:, 0]] - sizes[edges[:, 1]]) > 1.01 * rises
        if not steep.any():
            break
        for near, far in edges[steep].T, edges[steep].T[::-1]:
            np.minimum.at(sizes, far, sizes[near] + rises[steep])
    return sizes
