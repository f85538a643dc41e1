"""A group of a mesh's boundary as a body's shape.

With s the signed distance from the closed surfaces that it lies in, and d that from the group
alone, the wall's distance is d in the fluid and d - 2 |s| in the solid. So it vanishes on no other
facet, and the least over all the bodies is s.
"""

from functools import cached_property
from typing import Any

import numpy as np
from pydantic import InstanceOf

from cutfem_vp.arrays import Array, in_space, norm
from cutfem_vp.geometry.distances import DistanceField, Jet
from cutfem_vp.geometry.flats import Distance, Extent, Flat
from cutfem_vp.geometry.shape import Bounds, Shape
from cutfem_vp.geometry.surfaces.closest import arranged, build_tree, closest
from cutfem_vp.geometry.surfaces.surface import Surface
from cutfem_vp.meshes.skin import Skin, area_vectors
from cutfem_vp.meshes.tagged import TaggedMesh


class GroupShape(Shape):
    """The fluid within the mesh's outer surfaces, or else the solids in its inner ones."""

    mesh: InstanceOf[TaggedMesh]
    group: int
    is_inner: bool

    @cached_property
    def _skin(self) -> Skin:
        return Skin.of(self.mesh)

    @cached_property
    def _is_on(self) -> Array:
        """Marks the facets of the skin that are on the shape's closed surfaces."""
        skin = self._skin
        is_on = (skin.volumes[skin.shells] < 0) == self.is_inner
        own = skin.shells[is_on & (skin.groups == self.group)]
        return np.isin(skin.shells, own) if self.is_inner else is_on

    @cached_property
    def _vertices(self) -> Array:
        return self._skin.vertices[np.unique(self._skin.faces[self._is_on])]

    @property
    def dimension(self) -> int:
        return self.mesh.dimension

    @property
    def is_faceted(self) -> bool:
        return True

    @property
    def facet_error(self) -> float:
        return self._skin.gap

    @property
    def solid_gap(self) -> float:
        return self._skin.gap

    @cached_property
    def size(self) -> float:
        """The least width of a solid. Of the fluid, no more than that of a box as narrow."""
        skin = self._skin
        shells = np.unique(skin.shells[self._is_on])
        widths = [
            np.ptp(skin.vertices[skin.faces[skin.shells == n].ravel()], axis=0) for n in shells
        ]
        area = norm(skin.areas[self._is_on]).sum()
        narrow = np.inf if self.is_inner else 2 * self.dimension * skin.volumes[shells].sum() / area
        return float(f"{min(np.min(widths), 1.25 * narrow):.10g}")

    def _moved_bounds(self, matrix: Array, shift: Array) -> Bounds:
        coordinates = self._vertices @ matrix.T
        return coordinates.min(axis=0) + shift, coordinates.max(axis=0) + shift

    def _content(self) -> dict[str, Any]:
        return {"mesh": self.mesh.fingerprint, "group": self.group, "is_inner": self.is_inner}

    def _distance_in(self, region: Extent) -> Distance:
        return self._field

    @cached_property
    def _field(self) -> DistanceField:
        skin = self._skin
        faces = skin.faces[:, ::-1] if self.is_inner else skin.faces
        is_wall = self._is_on & skin.is_wall
        is_own = is_wall & (skin.groups == self.group)
        if self.dimension == 2:
            whole = _of_segments(skin.vertices, faces[is_wall])
        else:
            surface, box = Surface(skin.vertices, faces[self._is_on]), skin.box
            sides = (
                [] if self.is_inner else [(a, 2 * end - 1, box[end, a]) for a, end in skin.sides]
            )
            ends = [Flat(way * np.eye(3)[a], way * place, surface.slack) for a, way, place in sides]
            whole = surface.distance_without(ends)
        if np.array_equal(is_own, is_wall):
            return whole
        own = unsigned_distance(skin.vertices, faces[is_own])
        wet = 1 if self.is_inner else -1

        def jet(x: Array, gradient: bool) -> Jet:
            near, signed = own.jet(x, gradient), wet * whole.jet(x, gradient)
            is_nearest = near[0] < np.abs(signed[0]) + 1e-12 * self.size
            return wet * np.where(is_nearest, signed, near + 2 * signed * (signed[0] < 0))

        return DistanceField(jet, is_lipschitz=False)


GroupShape.kind = "mesh"  # set here, it is no shape that case files can name


def unsigned_distance(vertices: Array, faces: Array) -> DistanceField:
    """From segments or triangles."""
    if faces.shape[1] == 2:
        signed = _of_segments(vertices, faces)
        return DistanceField(
            lambda x, gradient: (j := signed.jet(x, gradient)) * np.copysign(1, j[0])
        )
    faces = arranged(vertices, faces)
    return _searched(vertices[faces], np.zeros((len(faces), 7, 3)))


def _of_segments(vertices: Array, ends: Array) -> DistanceField:
    """The distance, positive to their right. Each is the base of a triangle above the plane."""
    normals = in_space(area_vectors(vertices[ends]))
    lengths = norm(normals)[:, None]
    normals /= lengths
    at_vertices = np.zeros((len(vertices), 3))
    np.add.at(at_vertices, ends, normals[:, None])
    tips = in_space(vertices[ends].mean(axis=1)) + lengths / 4 * [0, 0, 1]
    points = np.vstack([in_space(vertices), tips])
    faces = arranged(points, np.column_stack([ends, len(vertices) + np.arange(len(ends))]))
    features = normals[faces[:, 2] - len(vertices), None].repeat(7, axis=1)
    features[:, :2] = at_vertices[faces[:, :2]]
    spatial = _searched(points[faces], 1e6 * features)  # so long that no sign is in doubt
    return DistanceField(lambda x, gradient: spatial.jet(in_space(x.T).T, gradient)[:3])


def _searched(corners: Array, normals: Array) -> DistanceField:
    origin, size = corners[0, 0], float(norm(np.ptp(corners, axis=(0, 1))))
    tree = build_tree((corners - origin) / size, normals)

    def jet(x: Array, gradient: bool) -> Jet:
        nearest, _ = closest(*tree, np.ascontiguousarray((x - origin[:, None]) / size))
        nearest[0] *= size
        return nearest[: 1 + 3 * gradient]

    return DistanceField(jet)
