"""The patch of a port that stands for a mesh's group."""

from dataclasses import dataclass, fields, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy

from cutfem_vp.arrays import Array, components, norm, row_numbers
from cutfem_vp.cases.meshed.shapes import unsigned_distance
from cutfem_vp.cases.openings import place_port, slack_of
from cutfem_vp.cases.ports import Opening, Port
from cutfem_vp.geometry.patches import Patch
from cutfem_vp.meshes.skin import Skin

_PIECES = 400
"""Of a rim, at the least. They must be short and about even, for the nearest to be found."""


@dataclass(frozen=True, eq=False)
class _WholeWall(Patch):
    """A port's body is nothing but its patch, so no wall is left once that is open."""

    reach: float

    def opened(self, points: Array, distance: Array, gradient: Array) -> tuple[Array, Array]:
        return np.full_like(distance, self.reach), 0 * gradient


def place_in_mesh(case: Any, port: Port) -> Opening:
    found = place_port(_surroundings(case, port), port)
    rim = _rim(Skin.of(case.domain.mesh), port, found.patch)
    nearest = scipy.spatial.KDTree(found.patch.rim.mean(axis=1)).query(rim.mean(axis=1))[1]
    patch = replace(found.patch, rim=rim, angles=found.patch.angles[nearest])
    parts = {each.name: getattr(patch, each.name) for each in fields(Patch)}
    sheet = _WholeWall(**parts, reach=10 * float(norm(case.upper - case.lower)))
    return replace(found, patch=patch, sheet=sheet)


def _rim(skin: Skin, port: Port, patch: Patch) -> Array:
    """The facets' own. The search leaves a hairline around a patch, which fine cells would find."""
    facet = norm(skin.vertices[skin.faces].mean(axis=1) - port.at).argmin()
    faces = skin.faces[skin.is_wall & (skin.groups == skin.groups[facet])]
    labels = components(faces, len(skin.vertices))
    faces = faces[labels[faces[:, 0]] == labels[skin.faces[facet, 0]]]
    places = patch.plane.places(skin.vertices)
    if skin.dimension == 2:
        ends = np.sort(places[faces.ravel()], axis=0)[[0, -1]]
        return ends[:, None] + np.array([[[0, 0.5], [0, -0.5]], [[0, -0.5], [0, 0.5]]])
    edges = faces[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    same = row_numbers(np.sort(edges, axis=1))
    rim = places[edges[np.bincount(same)[same] == 1]]
    rim = rim if np.linalg.det(rim).sum() > 0 else rim[:, ::-1]
    lengths = norm(rim[:, 1] - rim[:, 0])
    counts = np.ceil(_PIECES * lengths / lengths.sum()).astype(int)
    lines = [np.linspace(a, b, count + 1) for (a, b), count in zip(rim, counts, strict=True)]
    return np.concatenate([np.stack([line[:-1], line[1:]], axis=1) for line in lines])


def _surroundings(case: Any, port: Port) -> Any:
    """What `place_port` reads of a case.

    It takes all of a flat wall, so the other groups in the port's plane are raised a little.
    """
    skin, at = Skin.of(case.domain.mesh), np.array(port.at)
    corners = skin.vertices[skin.faces]
    facet = norm(corners.mean(axis=1) - at).argmin()
    is_own, normal = skin.groups == skin.groups[facet], skin.areas[facet] / norm(skin.areas[facet])
    # The patch's own width is the scale, however small a hole it is in however large a wall.
    extent = float(norm(np.ptp(corners[is_own], axis=(0, 1))))
    width = norm(skin.areas[is_own]).sum() / extent ** (case.dimension - 2)
    walls = [
        SimpleNamespace(size=min(wall.size, width), body=wall.body, distance=wall.distance)
        for wall in case.walls
    ]
    seen = SimpleNamespace(
        **{key: getattr(case, key) for key in ("lower", "upper", "periodic", "distance")},
        geometry_fingerprint=case.geometry_fingerprint,
        walls=walls,
        wall_points=lambda wall: case.wall_points(case.walls[walls.index(wall)]),
    )
    slack = slack_of(seen)
    is_level = (np.abs((corners - at) @ normal) < slack).all(axis=1) & (skin.areas @ normal > 0)
    if (is_level & ~is_own).any():
        others = unsigned_distance(skin.vertices, skin.faces[is_level & ~is_own])
        seen.distance = lambda points: np.minimum(case.distance(points), others(points) - 2 * slack)
    return seen
