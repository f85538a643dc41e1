"""The room in which surfaces move: the part of the box that is solved in, less its solids."""

from functools import cached_property

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.planes import Plane
from cutfem_vp.cases.reductions import vessels
from cutfem_vp.geometry.contouring import contour
from cutfem_vp.geometry.flats import Distance
from cutfem_vp.geometry.tracked import Tracked

_VERTICES = {2: 3, 3: 2}
"""Along a cell. With fewer, tension would roughen the surface."""


class Room:
    """Its points have the plane's coordinates, if there is one.

    Along a periodic axis it reaches half a period beyond each of the `ends`.
    """

    def __init__(self, case: Case, plane: Plane | None, cell: float) -> None:
        self.case, self.plane, self.cell = case, plane, cell
        self.axes = plane.along if plane else list(range(case.dimension))
        self.spacing = cell / _VERTICES[len(self.axes)]
        """Of the vertices."""
        self.is_round = plane is not None and plane.form == "axisymmetric"
        self.mirrors = tuple(m for m in case.mirrors if m.axis in self.axes[self.is_round :])
        region = case.region(self.mirrors)
        self.ends = np.array([region.lower, region.upper])[:, self.axes]
        if plane and self.is_round:
            reach = np.minimum(plane.origin - case.lower, case.upper - plane.origin)
            self.ends[:, 0] = plane.origin[self.axes[0]] + [0, reach[plane.order[::2]].min()]
        self.periods = np.array(region.periodic)[self.axes] * np.ptp(self.ends, axis=0)
        self.lower, self.upper = self.ends + np.outer([-0.5, 0.5], self.periods)
        self.solids = [wall for wall in case.walls if not wall.body.gas]
        self.is_in_vessel = bool(plane and set(vessels(case, plane.axis)) & set(self.solids))

    def with_cell(self, cell: float) -> "Room":
        return self if cell == self.cell else Room(self.case, self.plane, cell)

    def place(self, points: Array) -> Array:
        return self.plane.place(points) if self.plane else points

    def measure(self, points: Array) -> Array:
        """What turns a volume of the room into one of the whole box."""
        copies = 2.0 ** len(self.mirrors) * np.all(
            (points >= self.ends[0]) & (points < self.ends[1]), axis=1
        )
        if self.plane is None:
            return copies
        if self.is_round:
            return copies * 2 * np.pi * (points[:, 0] - self.lower[0])
        return copies * (self.case.upper - self.case.lower)[self.plane.axis]

    @cached_property
    def is_symmetry(self) -> Array:
        """[side, axis]: marks the ends of the room that are no faces of the box."""
        marks = np.tile(self.periods > 0, (2, 1))
        marks[0, 0] |= self.is_round
        for mirror in self.mirrors:
            marks[: 1 + self.case.periodic[mirror.axis], self.axes.index(mirror.axis)] = True
        return marks

    def heights(self, points: Array, real: bool = False) -> Array:
        """Over the nearest solid or end; if `real`, not counting those of a symmetry."""
        gaps = np.stack([points - self.lower, self.upper - points], axis=1)
        gaps = np.where(real & self.is_symmetry, np.inf, gaps).min(axis=(1, 2))
        return np.min([gaps, *(wall.distance(self.place(points)) for wall in self.solids)], axis=0)

    def lifted(self, points: Array, height: float) -> Array:
        """Moved out to that height, if they are under it."""
        points = points.clip(self.lower + height, self.upper - height)
        for wall in self.solids * 2:
            low = np.flatnonzero(wall.distance(self.place(points)) < height)
            distance, normals = wall.distance_and_gradient(self.place(points[low]))
            points[low] += (height - distance)[:, None] * normals[:, self.axes]
        return points.clip(self.lower + height, self.upper - height)

    def contour(self, distance: Distance, box: Array, gap: float) -> tuple[Array, Array]:
        """Of a region within a box. Where it comes within `gap` of a wall, it goes on into that."""
        spacing, depth = self.spacing, 2.3 * self.spacing

        def buried(points: Array) -> Array:
            rows = points.reshape(-1, len(self.axes))
            found = np.maximum(distance(self.lifted(rows, gap)), -self.heights(rows) - depth)
            return found.reshape(points.shape[:-1])

        low, high = np.clip(box, self.lower, self.upper)
        low = self.lower + spacing * (np.floor((low - self.lower) / spacing) - 4)
        return contour(buried, low, high + 4 * spacing, spacing, speck=2 ** len(self.axes))

    def shape(self, vertices: Array, facets: Array, box: Array, size: float) -> Tracked:
        """`box` has the corners around the part that is not buried."""
        case, plane = self.case, self.plane
        corners = np.array([case.lower, case.upper])
        corners[:, self.axes] = np.where(self.periods > 0, self.ends, box)
        if plane and self.is_round:
            around = plane.order[::2]
            corners[:, around] = plane.origin[around] + np.c_[[-1, 1]] * (box[1, 0] - self.lower[0])
        for mirror in self.mirrors:
            corners[0, mirror.axis] = 2 * mirror.position - corners[1, mirror.axis]
        return Tracked(
            vertices=vertices,
            facets=facets,
            axes=tuple(self.axes),
            about=plane.origin.tolist() if plane and self.is_round else None,
            mirrors=tuple((mirror.axis, mirror.position) for mirror in self.mirrors),
            box=corners.tolist(),
            span=size,
        )
