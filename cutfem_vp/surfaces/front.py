"""A front: the closed surface around the liquid or a bubble, as vertices that the flow carries.

Where it lies on a wall it is buried there, so the solvers see only its free part. The liquid rolls
on to a wall that it sticks to, and needs no slip for that.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.walls import Wall
from cutfem_vp.geometry.tracked import Tracked, area_vectors, at_vertices
from cutfem_vp.surfaces.room import Room

TOUCH = 0.02
"""In spacings of the vertices: a gap that is as good as none."""
ON_WALL = 1e-6
"""In the same: a vertex with no more height is on the line of contact."""
FLUSH = 0.1
"""In the same: the gap that is closed at the start, where a shape is meant to lie on a wall."""
_FACING = 0.7
"""The least cosine between the normals of a surface and of a wall that it comes down on."""
_FILM, _FILM_LENGTH = 0.3, 3
"""In cells: so narrow a gap to a wall stays open for only such a length."""
_SLIT = 0.96
"""In cells: the two sides of a narrower one share the grid's unknowns."""
_BESIDE = 10
"""In spacings: how far the liquid comes from that fills a gap."""


@dataclass(frozen=True, eq=False)
class Front:
    room: Room
    size: float
    """Of the shape that it began as."""
    vertices: Array
    facets: Array

    @classmethod
    def of(cls, room: Room, wall: Wall) -> Self:
        sign = -1 if wall.body.fluid_inside else 1
        box = np.array(wall.body.shape.bounds())[:, room.axes]
        box = np.where(room.periods > 0, [room.lower, room.upper], box)
        mesh = room.contour(
            lambda at: sign * wall.distance(room.place(at)), box, FLUSH * room.spacing
        )
        return cls(room, wall.size, *mesh)

    def mended(self, reach: float) -> Self:
        """`wetted`, and with its vertices about evenly spaced."""
        raise NotImplementedError

    def untangled(self) -> Self:
        """Itself, unless it passes through itself."""
        raise NotImplementedError

    def contains(self, points: Array) -> Array:
        raise NotImplementedError

    @cached_property
    def heights(self) -> Array:
        return self.room.heights(self.vertices)

    @cached_property
    def is_free(self) -> Array:
        return self.heights > ON_WALL * self.room.spacing

    @cached_property
    def moves(self) -> Array:
        """Marks the corners of the facets that are not buried."""
        marks = np.zeros(len(self.vertices), bool)
        marks[self.facets[self.is_free[self.facets].any(axis=1)]] = True
        return marks

    @cached_property
    def _areas(self) -> Array:
        shares = area_vectors(self.vertices, self.facets)[:, None] / self.facets.shape[1]
        return at_vertices(self.facets, shares, len(self.vertices))

    @cached_property
    def normals(self) -> Array:
        return self._areas / norm(self._areas)[:, None].clip(1e-300)

    @cached_property
    def weights(self) -> Array:
        """What a unit move of each free vertex along its normal adds to the whole box's volume."""
        return self.is_free * norm(self._areas) * self.room.measure(self.vertices)

    @property
    def box(self) -> Array:
        """The corners around what is not buried."""
        room = self.room
        counts = self.moves | self.contains(room.lifted(self.vertices, TOUCH * room.spacing))
        points = room.lifted(self.vertices[counts], 0.0)
        return np.array([points.min(axis=0), points.max(axis=0)])

    @cached_property
    def shape(self) -> Tracked:
        return self.room.shape(self.vertices, self.facets, self.box, self.size)

    def mean(self, values: Array) -> float:
        """Over the free vertices, by their areas."""
        areas = self.is_free * norm(self._areas)
        return float(areas @ values / areas.sum())

    def sweep(self, velocities: Array) -> float:
        """The volume per time that it passes through."""
        return float(self.weights @ abs(np.sum(velocities * self.normals, axis=1)))

    def velocities(self, sample: Callable[[Array], Array], moves: Array) -> Array:
        """Of the marked vertices. A facet's corners also carry what bulges through it.

        So the front sweeps the flow's own flux, which has no sum, by a rule exact for quadratics.
        """
        vertices, size = self.vertices, self.vertices.shape[1]
        facets = self.facets[moves[self.facets].all(axis=1)]
        middles, found = vertices[facets].mean(axis=1), np.zeros_like(vertices)
        found[moves], between = np.split(
            sample(np.vstack([vertices[moves], middles])), [moves.sum()]
        )
        bulges = size / (size + 1) * (between - found[facets].mean(axis=1))
        fluxes = np.sum(bulges * area_vectors(vertices, facets), axis=1)
        carries = self.is_free[facets]
        shares = carries * (fluxes / carries.sum(axis=1).clip(1))[:, None]
        speeds = at_vertices(facets, shares, len(vertices)) / norm(self._areas).clip(
            self.room.spacing ** (size - 1) / 4
        )
        return found + speeds[:, None] * self.normals

    def moved(self, shifts: Array) -> Self:
        return replace(self, vertices=self.vertices + shifts)

    def swollen(self, volume: float, shares: Array) -> Self:
        """With so much more volume, which the free vertices add in these shares."""
        moves = self.is_free * shares * volume / (self.weights @ shares or np.inf)
        return self.moved(moves[:, None] * self.normals)

    def wetted(self, reach: float) -> Self:
        """With the gaps to a wall closed that are under `reach`, and unless that is 0, its slits.

        A grid cannot tell so thin a gap from liquid, and would leave it open for ever. What fills
        it comes from the surface beside it. A film of the front's own is parted only at a touch.
        """
        touch, points, normals = TOUCH * self.room.spacing, self.vertices, self.normals
        cell = self.room.cell * bool(reach)
        steps = ON_WALL * self.room.spacing * np.eye(points.shape[1])
        down = np.transpose(
            [self.room.heights(points - s) - self.room.heights(points + s) for s in steps]
        )
        down /= norm(down)[:, None].clip(1e-300)
        is_facing = np.sum(down * normals, axis=1) > _FACING
        lands = self.is_free & (self.heights < np.where(is_facing, max(reach, touch), touch))
        is_film = self.is_free & is_facing & (self.heights < _FILM * cell)
        if is_film.any() and (is_open := self.is_free & ~is_film).any():
            depths = scipy.spatial.KDTree(points[is_open]).query(points[is_film])[0]
            lands[is_film] |= depths > _FILM_LENGTH * cell
        moves = np.where(self.contains(points - touch * normals), 0.0, -2 * touch)
        for gap in np.linspace(max(_SLIT * cell, touch), touch, 10):
            moves[self.contains(points + gap * normals)] = gap / 2 + touch
        shifts = (self.is_free * moves)[:, None] * normals
        shifts[lands] = 1.01 * self.heights[lands, None] * down[lands]
        if not (has_moved := shifts.any(axis=1)).any():
            return self
        added = self.weights @ np.sum(shifts * normals, axis=1)
        return self.moved(shifts).swollen(-added, ~has_moved * self._beside(points[has_moved]))

    def _beside(self, gaps: Array) -> Array:
        """Each vertex's share in filling the gaps at these places."""
        apart = scipy.spatial.KDTree(gaps).query(self.vertices)[0] / (_BESIDE * self.room.spacing)
        return apart / (1 + apart**2) ** 2

    def is_within(self, cells: float) -> bool:
        """Whether all of it faces a wall, or itself, across fewer than so many cells."""
        beyond = (self.vertices + cells * self.room.cell * self.normals)[self.is_free]
        return bool(np.all((self.room.heights(beyond, real=True) < 0) | self.contains(beyond)))

    def _pieces(self) -> tuple[Array, Array]:
        """The piece of each vertex, and the volume of each piece."""
        facets, count = self.facets, len(self.vertices)
        links = np.ones(facets.size), (facets.ravel(), np.roll(facets, 1, axis=1).ravel())
        graph = scipy.sparse.csr_array(links, (count, count))
        labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
        moments = np.sum(self._areas * self.vertices, axis=1) / self.vertices.shape[1]
        return labels, np.bincount(labels, moments)

    def without_spray(self) -> Self:
        """Less the loose drops of under a cell, which no grid could follow."""
        labels, volumes = self._pieces()
        is_small = (volumes > 0) & (volumes < self.room.cell ** self.vertices.shape[1])
        stays = ~(is_small & (np.bincount(labels, ~self.is_free) == 0))[labels]
        if stays.all() or not stays.any():
            return self
        facets = (np.cumsum(stays) - 1)[self.facets[stays[self.facets[:, 0]]]]
        return replace(self, vertices=self.vertices[stays], facets=facets)

    def loose_pieces(self) -> Array:
        """For each piece that touches no wall, whether it lies on a mirror or on the axis."""
        labels, volumes = self._pieces()
        is_held = self.room.heights(self.vertices, real=True) <= 0
        is_loose = (volumes > 0) & (np.bincount(labels, is_held) == 0)
        return (np.bincount(labels, ~self.is_free) > 0)[is_loose]
