"""A polygon in a plane: the profile of a prism, or the meridian of a solid of revolution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cutfem_vp.arrays import Array, in_space, norm
from cutfem_vp.errors import InputError
from cutfem_vp.geometry.distances import Jet, lengths
from cutfem_vp.geometry.flats import FLUSH, Flat

MAX_POINTS = 1000


@dataclass(frozen=True, eq=False)
class Outline:
    """Corners in anticlockwise order. Edge i runs from corner i to the next."""

    corners: Array

    @staticmethod
    def of(points: Sequence[Sequence[float]] | Array) -> Outline:
        """The polygon through points in either order, which may repeat the first at the end."""
        if len(points) > MAX_POINTS:
            raise InputError("", f"has {len(points):,} points, over the limit of {MAX_POINTS:,}")
        if any(len(point) != 2 for point in points):
            raise InputError("", "needs 2 entries in each point")
        corners = _distinct(np.reshape(points, (-1, 2)))
        if len(corners) < 3:
            raise InputError("", "encloses no area; list three or more corners of a closed outline")
        if (corner := _first_contact(corners)) is not None:
            place = ", ".join(f"{x:.4g}" for x in corner)
            problem = f"meets itself on the edge from ({place})"
            raise InputError("", f"{problem}; list the corners of a closed outline in order")
        arms = corners - corners[0]
        return Outline(corners[:: 1 if _turn(arms, np.roll(arms, -1, axis=0)).sum() > 0 else -1])

    @cached_property
    def diagonal(self) -> float:
        return float(norm(np.ptp(self.corners, axis=0)))

    @cached_property
    def sides(self) -> Array:
        return np.roll(self.corners, -1, axis=0) - self.corners

    @cached_property
    def normals(self) -> Array:
        return self.sides[:, ::-1] * [1, -1] / norm(self.sides)[:, None]

    @cached_property
    def edges(self) -> list[Flat]:
        pairs = zip(self.normals, self.corners, strict=True)
        return [Flat(normal, normal @ corner, FLUSH * self.diagonal) for normal, corner in pairs]

    @cached_property
    def ends(self) -> list[int]:
        """The edges that the whole polygon lies behind."""
        return [
            index
            for index, edge in enumerate(self.edges)
            if edge.is_clear_of(lambda normal: np.max(self.corners @ normal))
        ]

    def opened(self, ends: Sequence[int]) -> Outline:
        """The polygon with these ends drawn out along their normals, too far to count as walls."""
        pushes = self.diagonal * self.normals * np.isin(range(len(self.corners)), ends)[:, None]
        before_and_after = np.stack([np.roll(pushes, 1, axis=0), pushes], axis=1)
        return Outline(_distinct((self.corners[:, None] + before_and_after).reshape(-1, 2)))

    def jet(self, x: Array, gradient: bool, walls: Array | None = None) -> Jet:
        """The signed distance from the edges numbered in `walls`, by default all."""
        from cutfem_vp.geometry.edges import nearest_edge  # it loads Numba

        edges = np.arange(len(self.corners)) if walls is None else np.array(walls, np.intp)
        distance, nearest = nearest_edge(x, self.corners, edges)
        if not gradient:
            return distance[None]
        sides, arms = self.sides[nearest].T, x - self.corners[nearest].T
        along = np.einsum("ij,ij->j", sides, arms) / lengths(sides) ** 2
        is_off_corner = (np.abs(along - 0.5) > 0.5) & (np.abs(distance) > 1e-12 * self.diagonal)
        slopes = self.normals[nearest].T
        np.divide(arms - sides * (along > 0.5), distance, out=slopes, where=is_off_corner)
        return np.vstack([distance, slopes])


def _distinct(corners: Array) -> Array:
    if not len(corners):
        return corners
    steps = norm(corners - np.roll(corners, 1, axis=0))
    return corners[steps > 1e-9 * steps.max()].astype(float)


def _turn(one: Array, other: Array) -> Array:
    return one[..., 0] * other[..., 1] - one[..., 1] * other[..., 0]


def _first_contact(corners: Array) -> Array | None:
    """The start of an edge that another edge crosses, or that another corner touches."""
    sides = (np.roll(corners, -1, axis=0) - corners)[:, None]
    arms = corners - corners[:, None]  # [edge, corner]
    along = np.clip(np.sum(arms * sides, axis=-1) / norm(sides) ** 2, 0, 1)
    slack = 1e-9 * np.ptp(corners)
    touches = (norm(arms - along[..., None] * sides) < slack).sum(axis=1) > 2
    heights = _turn(sides, arms) / norm(sides)
    signs = np.sign(heights) * (np.abs(heights) > slack)
    straddles = signs * np.roll(signs, -1, axis=1) < 0
    return next(iter(corners[touches | (straddles & straddles.T).any(axis=1)]), None)


def plane_face(occ: Any, *rings: Array) -> tuple[int, int]:
    """gmsh's face within a ring of corners, and without any further rings."""
    wires = []
    for corners in rings:
        tags = [occ.addPoint(*corner) for corner in in_space(corners)]
        lines = [occ.addLine(*ends) for ends in zip(tags, [*tags[1:], tags[0]], strict=True)]
        wires.append(occ.addCurveLoop(lines))
    return 2, occ.addPlaneSurface(wires)
