"""Finding the cells of points, and where in those they lie."""

from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import geometry

from cutfem_vp.arrays import Array, in_space, norm
from cutfem_vp.meshes.reference import Reference

CHUNK = 20_000
"""Points to look for at once."""
_REACH = 0.5
"""How far outside a cell, in its own coordinates, its polynomials are still used."""
_STRAY = 0.99
"""How far outside Newton's method may go. A trapezoid's map can be singular at a round number."""


class Finder:
    """It keeps a search tree but not the mesh, which would hold MPI communicators."""

    def __init__(self, mesh: Any, degree: int, places: Array) -> None:
        """`places` are the nodes of each cell of a DOLFINx mesh, for a map of this degree."""
        self.reference, self.degree = Reference(mesh.topology.cell_type.name), degree
        self.places = places
        self._corners = places[:, : len(self.reference.corners)]
        lengths = norm(self._corners[:, 1:] - self._corners[:, :1])
        padding = 0.2 * np.quantile(lengths, 0.1) if len(lengths) else 0.0
        self._tree = geometry.bb_tree(mesh, self.reference.dimension, padding=padding)
        self._center = self.reference.corners.mean(axis=0)

    @cached_property
    def _tangents(self) -> tuple[Array, Array]:
        """Each cell's middle, and the inverse of its straight twin's map there."""
        jets = self.reference.jets(1, self._center[None]) @ self._corners
        is_solid = self.reference.dimension == self.places.shape[2]
        return jets[:, 0], (np.linalg.inv if is_solid else np.linalg.pinv)(jets[:, 1:])

    @cached_property
    def _is_bent(self) -> Array:
        nodes = self.reference.element(self.degree).points
        jets = self.reference.jets(1, self._center[None]) @ self._corners
        offsets = self.places - jets[:, :1] - (nodes - self._center) @ jets[:, 1:]
        sizes = np.abs(jets[:, 1:]).max(axis=(1, 2), initial=0.0)
        return np.abs(offsets).max(axis=(1, 2), initial=0.0) > 1e-10 * sizes

    def roughly(self, cells: Array, points: Array) -> Array:
        """The points' coordinates in these cells, if those were not bent."""
        middles, inverses = self._tangents
        return self._center + np.einsum("pi,pij->pj", points - middles[cells], inverses[cells])

    def locate(self, points: Array) -> tuple[Array, Array, Array, Array]:
        """Which points were found, their cells, their coordinates there, and how deep they lie."""
        reference = self.reference
        candidates = geometry.compute_collisions_points(self._tree, in_space(points))
        found = np.repeat(np.arange(len(points)), np.diff(candidates.offsets))
        local = self.roughly(cells := candidates.array, points[found])
        near = reference.depth(local) > -(_REACH if reference.is_simplex else _STRAY)
        found, cells, local = found[near], cells[near], local[near]

        bent = np.flatnonzero(self._is_bent[cells])
        for _ in range(6 if len(bent) else 0):
            jets = reference.jets(self.degree, local[bent]) @ self.places[cells[bent]]
            slopes, miss = jets[:, 1:], points[found[bent]] - jets[:, 0]
            change = np.linalg.solve(slopes @ slopes.mT, slopes @ miss[..., None])[..., 0]
            local[bent] = np.clip(local[bent] + change, -_STRAY, 1 + _STRAY)
        depth = reference.depth(local)
        if len(bent):
            depth[bent[norm(change) > 1e-3]] = -np.inf
        order = np.lexsort((-depth, found))
        best = order[np.unique(found[order], return_index=True)[1]]
        best = best[depth[best] > -_REACH]
        return found[best], cells[best], local[best], depth[best]
