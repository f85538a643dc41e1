"""How large the cells should be at each place, in the units of the mesh.

Every size is proportional to the spacing, so the meshes of a case form one family, and the error
falls steadily along it. The sizes here are for `CELLS` across the frame's girth.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy

from cutfem_vp.arrays import Array
from cutfem_vp.fem.mesh.frame import Frame, Side

CELLS = 16
WALL = 1 / CELLS
"""The width of the cells on a wall of unit diameter."""
GROWTH = 0.35
"""The growth of the size per distance from a wall."""
ENVELOPE = 0.15
"""The largest size where a yield-stress fluid flows round a body."""
PLUG_GROWTH = 0.8
"""The growth beyond the envelope, where the fluid is rigid."""


@dataclass(frozen=True, eq=False)
class Grading:
    frame: Frame
    seeds: Array = field(default_factory=lambda: np.zeros((0, 4)))
    """Rows of a size and a point, where sharp edges and tight curves need smaller cells."""

    @cached_property
    def flatness(self) -> float:
        """The height of the cells on a body over their width.

        The sheared layer thins as the root of d ln(stress) / d ln(rate), which is 1 / (1 + Bi).
        """
        case = self.frame.case
        scales, fluid, rate = case.scales, case.resolved_fluid, case.flow_scales.rate
        viscosity, slope = fluid.law()(rate)
        flatness = 4 * max(float(1 + rate * slope / viscosity), 0.0) ** 0.5
        if any(body.moves_freely for body in case.bodies):
            # The scales take a free body to move as if there were no yield stress. It slows as the
            # square of the load's excess, and a sphere or a disc stops at a ratio of about 0.8.
            excess = 1 - fluid.yield_limit / (0.8 * scales.stress)
            flatness = min(flatness, max(5 * excess, 0.2))
        return round(float(np.clip(flatness, 0.06, 1)), 6)

    @cached_property
    def wall_lengths(self) -> Array:
        """The girth of each body. Large ones, such as vessels, can have larger cells."""
        case = self.frame.case
        girths = [wall.girth for wall in case.walls]
        for index in {port.host for port in case.openings if isinstance(port.host, int)}:
            # A pipe's is its bore, whatever its bends.
            girths[index] = min(girths[index], 3 * case.distance(case.wet_points).max())
        return np.maximum(np.array(girths) / self.frame.length, self.frame.girth)

    @cached_property
    def _smallest_in_gaps(self) -> float:
        """The fluid stagnates between walls at rest, but a moving body squeezes and shears it."""
        bodies = self.frame.case.bodies
        moving = any(body.is_driven or body.is_free for body in bodies)
        least = WALL / (8 if self.frame.dimension == 2 else 2) / (4 if moving else 1)
        return self.frame.girth * least

    @property
    def _far_growth(self) -> float:
        """The envelope has shrunk to its limit only once the sheared layer is thin."""
        return PLUG_GROWTH if self.flatness < 0.35 else GROWTH

    def parameters(self) -> tuple[object, ...]:
        """All that the sizes depend on, apart from the geometry."""
        sheared = [self._is_sheared(side) for side in self.frame.sides]
        numbers = [
            self.frame.girth,
            self._largest(),
            self._smallest_in_gaps,
            self.frame.channel,
            *self.wall_lengths,
        ]
        return np.round(numbers, 6).tolist(), sheared, self._far_growth

    def _is_sheared(self, side: Side) -> bool:
        """Whether a side is a wall, as opposed to the far field of a stream or an open end."""
        if side.face is None or not side.face.grips:
            return False
        return side.face.condition.type == "wall" or not self.frame.case.bodies

    def sizes(self, points: Array) -> Array:
        frame = self.frame
        distances = frame.distances(points)
        sizes = np.full(len(points), self._largest())
        for distance, length in zip(distances, self.wall_lengths, strict=True):
            sizes = np.minimum(sizes, length * self._near_wall(distance / length))
        for side in filter(self._is_sheared, frame.sides):
            length = self.frame.channel * (2 if frame.case.bodies else 1)
            sizes = np.minimum(sizes, length * self._near_wall(frame.offset(side, points) / length))
        sizes = np.minimum(sizes, self._in_gaps(points, distances))
        for own, tree in self._seed_trees:
            # An exact search is slow from afar, where a whole edge is almost equally near.
            apart, nearest = tree.query(points, eps=0.1)
            sizes = np.minimum(sizes, own[nearest] + GROWTH * apart)
        # Nothing is meshed inside the solids, so the octree need not resolve them.
        depth = -distances.min(axis=0, initial=0.0)
        return np.maximum(sizes, depth / 2)

    @cached_property
    def _seed_trees(self) -> list[tuple[Array, scipy.spatial.KDTree]]:
        """The seeds' sizes and places by octaves of size, within which the nearest will do."""
        octaves = np.floor(np.log2(self.seeds[:, 0]) + 0.01)
        groups = (self.seeds[octaves == octave] for octave in np.unique(octaves))
        return [(group[:, 0], scipy.spatial.KDTree(group[:, 1:])) for group in groups]

    def _largest(self) -> float:
        largest = self.frame.channel * (0.25 if self.frame.case.bodies else 0.1)
        # Wakes and vortices are carried far from the walls.
        case, scales = self.frame.case, self.frame.case.flow_scales
        reynolds = case.fluid.density * scales.speed * scales.length / scales.viscosity
        wake = self.frame.girth * 4 * WALL * (1 + 30 / reynolds) if reynolds else np.inf
        return min(largest, wake)

    def _near_wall(self, distance: Array) -> Array:
        """The size at a distance from a wall of unit length."""
        size = WALL + GROWTH * np.maximum(distance, -WALL)
        reach = (
            1.2 if self.frame.form in ("planar", "section") else 0.6
        )  # of the envelope, as Bi grows
        return np.minimum(size, ENVELOPE + self._far_growth * np.maximum(distance - reach, 0))

    def _in_gaps(self, points: Array, distances: Array) -> Array:
        """Between walls a gap g apart, the flow varies over the length sqrt(g x diameter)."""
        frame, case = self.frame, self.frame.case
        sizes = np.full(len(points), np.inf)
        particles, others = [], [sizes, sizes]
        for wall, distance, length in zip(case.walls, distances, self.wall_lengths, strict=True):
            if wall.body.fluid_inside:
                others.append(np.abs(distance))
                continue
            images = [distance]
            if len(wall.shifts) > 1:
                places = frame.to_case(points)
                images = [wall.body.shape.distance(places - s) / frame.length for s in wall.shifts]
            particles += [(np.abs(image), length) for image in images]
        others += [frame.offset(s, points) for s in frame.sides if s.face and not s.face.is_mirror]
        nearest, second = np.partition([*others, *(own for own, _ in particles)], 1, axis=0)[:2]
        for own, length in particles:
            gap = own + np.where(own == nearest, second, nearest)
            size = np.maximum(1.5 * WALL * np.sqrt(gap * length), self._smallest_in_gaps)
            sizes = np.minimum(sizes, size + GROWTH * own)
        return sizes
