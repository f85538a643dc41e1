"""A mesh's case as the search for one port's patch sees it.

That search takes all of a flat wall. So the other groups in the port's plane are raised a little.
"""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.meshed.shapes import unsigned_distance
from cutfem_vp.cases.openings import slack_of
from cutfem_vp.cases.ports import Port
from cutfem_vp.meshes.skin import Skin


def surroundings(case: Any, port: Port) -> Any:
    """It has what `place_port` reads of a case."""
    skin, at = Skin.of(case.domain.mesh), np.array(port.at)
    corners = skin.vertices[skin.faces]
    facet = norm(corners.mean(axis=1) - at).argmin()
    is_own, normal = skin.groups == skin.groups[facet], skin.areas[facet] / norm(skin.areas[facet])
    # The patch's own width is the scale, however small a hole it is in however large a wall.
    extent = float(norm(np.ptp(corners[is_own], axis=(0, 1))))
    size = min(
        norm(skin.areas[is_own]).sum() / extent ** (case.dimension - 2),
        *(w.size for w in case.walls),
    )
    walls = [
        SimpleNamespace(size=size, body=wall.body, distance=wall.distance) for wall in case.walls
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

        def raised(distance: Callable[[Array], Array], points: Array) -> Array:
            return np.minimum(distance(points), others(points) - 2 * slack)

        for each in seen, *walls:
            each.distance = partial(raised, each.distance)
    return seen
