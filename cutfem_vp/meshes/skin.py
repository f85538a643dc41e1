"""The boundary of a tagged mesh as flat facets, and how it lies in the box around it."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np

from cutfem_vp.arrays import Array, components, norm
from cutfem_vp.meshes.tagged import TaggedMesh, welded

_TURNS = {2: np.radians(0.5), 3: np.radians(4)}
"""A curved facet is divided until its parts turn by this. A circle then lacks a 6th of its square
in area."""
_MOST_FACETS = 400_000
_FLUSH = 1e-9
_MARGIN = 0.05
"""Between the mesh and a side of the box that is no group's, over the mesh's least width."""


class Skin:
    """Segments or triangles, whose normals point out of the fluid."""

    def __init__(self, mesh: TaggedMesh) -> None:
        self.mesh, self.dimension = mesh, mesh.dimension
        self.gap = 0.0
        """How far these facets may lie from the mesh's curved ones."""
        whole = self._divided(1)
        gaps = self._gaps()
        turn = 8 * np.max(gaps / norm(whole[:, :, 1] - whole[:, :, 0]).max(axis=1))
        most = (_MOST_FACETS / whole[..., 0, 0].size) ** (1 / (self.dimension - 1))
        parts = int(max(1, min(np.ceil(turn / _TURNS[self.dimension] - 1e-6), most)))
        corners, self.gap = self._divided(parts), float(gaps.max() / parts**2) * (turn > _FLUSH)
        self.groups = mesh.facets[:, 2].repeat(corners.shape[1])
        """The number of each facet's."""
        self.vertices, self.faces = welded(np.concatenate(corners))

    @staticmethod
    @lru_cache(maxsize=4)
    def of(mesh: TaggedMesh) -> Skin:
        return Skin(mesh)

    def _placed(self, points: Array) -> Array:
        """[facet, point, axis], of points of the reference facet."""
        mesh, (cells, sides, _) = self.mesh, self.mesh.facets.T
        placed = np.empty((len(cells), len(points), self.dimension))
        for side, local in enumerate(mesh.reference.on_facets(points)):
            nodes = mesh.points[mesh.nodes[cells[sides == side]]]
            placed[sides == side] = mesh.reference.shapes(mesh.degree, local) @ nodes
        return placed

    def _divided(self, parts: int) -> Array:
        """[facet of the mesh, part, corner, axis]"""
        mesh, reference, (cells, sides, _) = self.mesh, self.mesh.reference, self.mesh.facets.T
        pieces = reference.facet.simplices(parts)
        corners = self._placed(np.concatenate(pieces)).reshape(len(cells), *pieces.shape[:2], -1)
        slopes = reference.jets(mesh.degree, reference.corners.mean(axis=0)[None])[0, 1:]
        turning = np.linalg.det(slopes @ mesh.points[mesh.nodes[cells]])
        of_sides = np.sum(area_vectors(reference.on_facets(pieces[0])) * reference.normals, axis=1)
        is_inward = turning * of_sides[sides] < 0
        corners[is_inward] = corners[is_inward, :, ::-1]
        return corners

    def _gaps(self) -> Array:
        """How far each facet of the mesh lies from its flat parts."""
        facet = self.mesh.reference.facet
        probes = type(facet).simplex(facet.dimension).element(3).points
        weights = np.column_stack([1 - probes.sum(axis=1), probes])
        gaps = []
        for piece in facet.simplices(1):
            corners = self._placed(piece)
            normals = area_vectors(corners)
            arms = self._placed(weights @ piece) - corners[:, :1]
            gaps.append(np.abs(arms @ normals[..., None]).max(axis=(1, 2)) / norm(normals))
        return 9 / 8 * np.max(gaps, axis=0)  # a parabola's peak, from a third of the way along

    @cached_property
    def areas(self) -> Array:
        """Each facet's normal times its area."""
        return area_vectors(self.vertices[self.faces])

    @cached_property
    def shells(self) -> Array:
        """The number of the closed surface that each facet belongs to."""
        return components(self.faces, len(self.vertices))[self.faces[:, 0]]

    @cached_property
    def volumes(self) -> Array:
        """What each shell encloses: negative if it is a solid within the fluid."""
        arms = self.vertices[self.faces[:, 0]] - self.vertices[0]
        return np.bincount(self.shells, np.sum(arms * self.areas, axis=1)) / self.dimension

    @cached_property
    def _bounds(self) -> Array:
        return np.array([self.vertices.min(axis=0), self.vertices.max(axis=0)])

    @cached_property
    def sides(self) -> dict[tuple[int, int], Array]:
        """By axis and end, the facets in each side of the box that just one group lies in."""
        sides, size = {}, np.ptp(self._bounds, axis=0).max()
        slack = _FLUSH * (np.abs(self._bounds).max() + 100 * size)
        for axis, end in np.ndindex(self.dimension, 2):
            is_on = np.abs(self.vertices[:, axis] - self._bounds[end, axis]) < slack
            facets = np.flatnonzero(is_on[self.faces].all(axis=1))
            # A side that a pipe's facets only graze is no face: the wall bends away too gently.
            rim = np.isin(self.faces, self.faces[facets]).any(axis=1)
            rim[facets] = False
            cosines = np.abs(self.areas[rim, axis]) / norm(self.areas[rim])
            if len(np.unique(self.groups[facets])) == 1 and np.median(cosines) < np.cos(np.pi / 5):
                sides[axis, end] = facets
        return sides

    @cached_property
    def is_wall(self) -> Array:
        """Marks the facets that are in none of the `sides`."""
        is_wall = np.ones(len(self.faces), dtype=bool)
        for facets in self.sides.values():
            is_wall[facets] = False
        return is_wall

    @property
    def box(self) -> Array:
        """Its corners. It fits the `sides`, and clears the mesh elsewhere."""
        margin = _MARGIN * np.ptp(self._bounds, axis=0).min()
        margins = np.outer([-1, 1], np.full(self.dimension, margin))
        for axis, end in self.sides:
            margins[end, axis] = 0
        return self._bounds + margins


def area_vectors(corners: Array) -> Array:
    """Of segments or triangles [..., corner, axis]. A segment's points to its right."""
    along = corners[..., 1, :] - corners[..., 0, :]
    if corners.shape[-1] == 2:
        return along[..., ::-1] * [1, -1]
    return np.cross(along, corners[..., 2, :] - corners[..., 0, :]) / 2
