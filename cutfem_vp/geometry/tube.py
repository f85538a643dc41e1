"""A round tube along straight runs and circular bends."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cutfem_vp.arrays import Array, in_space, norm
from cutfem_vp.errors import InputError
from cutfem_vp.geometry.distances import DistanceField, Jet, greatest, least, lengths, radial
from cutfem_vp.geometry.flats import FLUSH, Distance, Extent, Flat
from cutfem_vp.geometry.outline import MAX_POINTS
from cutfem_vp.geometry.primitives import frame_about
from cutfem_vp.geometry.shape import Bounds, Entities, Shape
from cutfem_vp.spec import Length, Point

_OVERLAP = 1e-9
"""How much longer each piece is, in radii, so that round-off opens no crack at a joint."""


class Run(NamedTuple):
    """A straight piece of the centre line."""

    start: Array
    tangent: Array
    length: float

    @property
    def end(self) -> Array:
        return self.start + self.length * self.tangent

    def nearest(self, x: Array) -> tuple[Array, Array]:
        """The piece's nearest points to columns of points, and its tangents there."""
        start, tangent = self.start[:, None], self.tangent[:, None]
        return start + tangent * np.clip(self.tangent @ (x - start), 0, self.length), tangent

    def extremes(self, _directions: Array) -> tuple[Array, Array]:
        """Points and tangents, among which the tube reaches farthest along each direction."""
        tangent = self.tangent[:, None]
        return self.start[:, None] + tangent * [0, self.length], tangent.repeat(2, axis=1)

    def sweep(self, occ: Any, section: Entities, unit: float) -> Entities:
        return occ.extrude(section, *in_space(self.length * self.tangent) / unit)


class Bend(NamedTuple):
    """An arc of the centre line, which turns by `half_angle` on each side of its middle."""

    center: Array
    radius: float
    frame: Array
    """As columns, the unit vector from the centre to the arc's middle, and the tangent there."""
    half_angle: float

    @property
    def end(self) -> Array:
        return self._at(np.array([self.half_angle]))[0][:, 0]

    def _towards(self, arms: Array) -> tuple[Array, Array]:
        outward, along = self.frame.T @ arms
        return self._at(np.clip(np.arctan2(along, outward), -self.half_angle, self.half_angle))

    def _at(self, angles: Array) -> tuple[Array, Array]:
        cosines, sines = np.cos(angles), np.sin(angles)
        points = self.center[:, None] + self.radius * self.frame @ [cosines, sines]
        return points, self.frame @ [-sines, cosines]

    def nearest(self, x: Array) -> tuple[Array, Array]:
        return self._towards(x - self.center[:, None])

    def extremes(self, directions: Array) -> tuple[Array, Array]:
        return self._towards(np.hstack([directions.T, -directions.T]))

    def sweep(self, occ: Any, section: Entities, unit: float) -> Entities:
        axis = np.cross(*in_space(self.frame.T))
        return occ.revolve(section, *in_space(self.center) / unit, *axis, 2 * self.half_angle)


class Tube(Shape):
    """The solid within `radius` of a path, with flat ends. In 2D, a channel of twice that width.

    Each corner of the path is rounded to an arc of `bend_radius`.
    """

    kind = "tube"

    path: tuple[Point, ...]
    radius: Length
    bend_radius: Length | None = None

    def model_post_init(self, context: object) -> None:
        if not 2 <= len(self.path) <= MAX_POINTS or len(set(map(len, self.path))) > 1:
            problem = f"needs from 2 to {MAX_POINTS:,} points, all with as many entries"
            raise InputError("path", problem)
        if norm(np.diff(self.path, axis=0)).min() <= FLUSH * self.radius:
            raise InputError("path", "has the same point twice in a row; remove one")
        if self.bend_radius is not None and self.bend_radius <= self.radius:
            problem = f"is that of the centre line, so it must exceed radius, {self.radius:g}"
            raise InputError("bend_radius", problem)
        beyond = np.array([end.start + 1e-3 * self.radius * end.tangent for end in self._ends])
        if least([self._around(piece) for piece in self._line])(beyond).min() < 0:
            raise InputError("path", "ends within the tube itself; join two tubes in a union")
        super().model_post_init(context)

    @property
    def dimension(self) -> int:
        return len(self.path[0])

    @property
    def size(self) -> float:
        return float(min(2 * self.radius, norm(np.diff(self.path, axis=0)).sum()))

    @cached_property
    def _corners(self) -> Array:
        """The path, without the points at which it runs straight on."""
        turns = norm(np.diff(_directions(np.array(self.path)), axis=0)) > 10 * FLUSH
        return np.array(self.path)[[True, *turns, True]]

    @cached_property
    def _tangents(self) -> Array:
        return _directions(self._corners)

    @cached_property
    def _line(self) -> list[Run | Bend]:
        """The pieces of the centre line, each starting just where the last one ends."""
        if len(self._corners) > 2 and self.bend_radius is None:
            raise InputError("bend_radius", "is missing; give it, since the path has corners")
        radius, slack, tangents = self.bend_radius or 0.0, 10 * FLUSH * self.size, self._tangents
        start, pieces = self._corners[0], list[Run | Bend]()
        legs = zip(self._corners[1:], tangents, [*tangents[1:], tangents[-1]], strict=True)
        for corner, before, after in legs:
            # Of half the turn; the last leg has none.
            sine, cosine = float(norm(before - after)) / 2, float(norm(before + after)) / 2
            setback = radius * sine / max(cosine, 1e-12)
            length = (corner - start) @ before - setback
            if length < -slack:
                place = ", ".join(f"{x:.4g}" for x in corner)
                problem = f"has no room for its bends on the way to ({place})"
                raise InputError("path", f"{problem}; part the points, or lower bend_radius")
            if length > slack:
                pieces.append(Run(start, before, length))
                start = pieces[-1].end
            if sine:
                frame = np.column_stack([(before - after) / sine, (before + after) / cosine]) / 2
                center = start - radius * frame @ [cosine, -sine]
                pieces.append(Bend(center, radius, frame, np.arctan2(sine, cosine)))
                start = pieces[-1].end
        return pieces

    @cached_property
    def _ends(self) -> list[Run]:
        """Runs that carry on outward from the two ends, too far for their own ends to count."""
        reach = float(norm(np.ptp(self.path, axis=0))) + 2 * self.radius
        first, last = self._corners[0], self._line[-1].end
        return [Run(first, -self._tangents[0], reach), Run(last, self._tangents[-1], reach)]

    def _flats(self) -> list[Flat]:
        return [Flat(e.tangent, float(e.tangent @ e.start), FLUSH * e.length) for e in self._ends]

    def _moved_bounds(self, matrix: Array, shift: Array) -> Bounds:
        extremes = [piece.extremes(matrix) for piece in self._line]
        points, tangents = (np.hstack(each).T for each in zip(*extremes, strict=True))
        centers = points @ matrix.T + shift
        across = matrix - (tangents @ matrix.T)[..., None] * tangents[:, None]
        reaches = self.radius * norm(across)
        return (centers - reaches).min(axis=0), (centers + reaches).max(axis=0)

    def _around(self, piece: Run | Bend, overlap: float = _OVERLAP) -> DistanceField:
        """The distance from a piece's solid, in which its flat ends are no walls."""

        def jet(x: Array, gradient: bool) -> Jet:
            points, tangents = piece.nearest(x)
            arms = x - points
            along = np.sum(arms * tangents, axis=0)
            across = arms - along * tangents
            wall = radial(across, self.radius, gradient)
            outside = np.maximum(wall[0], 0)
            disc = np.hypot(outside, along)[None]
            if gradient:
                slopes = outside * wall[1:] + np.where(disc > 0, along, 1e-100) * tangents
                disc = np.vstack([disc, slopes / lengths(slopes)])
            return np.where(np.abs(along) < overlap * self.radius, wall, disc)

        return DistanceField(jet)

    def _distance_in(self, region: Extent) -> Distance:
        pieces, lids = list(self._line), []
        for end, flat in zip(self._ends, self._flats(), strict=True):
            if flat.is_clear_of(region):
                pieces.append(end)
            else:
                lids.append(end)
        distance = least([self._around(piece) for piece in pieces], jump=self.radius)
        return greatest([distance, *map(self._behind, lids)])

    def _behind(self, end: Run) -> DistanceField:
        """The distance from an end's disc: negative, but for the overlap just in front of it."""
        disc = self._around(end._replace(length=0.0), overlap=0.0)

        def jet(x: Array, gradient: bool) -> Jet:
            unsigned, along = disc.jet(x, gradient), end.tangent @ (x - end.start[:, None])
            is_near = unsigned[0] < 2 * _OVERLAP * self.radius
            signed = unsigned * np.where(is_near & (along >= 0), 1, -1)
            if gradient:
                signed[1:, is_near] = end.tangent[:, None]
            return signed

        return DistanceField(jet)

    def _solid(self, occ: Any, reach: float, unit: float) -> Entities:
        start, radius = in_space(self.path[0]) / unit, self.radius / unit
        across, tangent = in_space(frame_about(self._tangents[0]).T[[0, -1]])
        if self.dimension == 2:
            ends = [occ.addPoint(*start + sign * radius * across) for sign in (-1, 1)]
            section = [(1, occ.addLine(*ends))]
        else:
            section = [(2, occ.addDisk(*start, radius, radius, zAxis=tangent, xAxis=across))]
        solids = []
        for piece in self._line:
            far_end, solid, *_ = piece.sweep(occ, section, unit)
            section = [far_end]
            solids.append(solid)
        return occ.fuse(solids[:1], solids[1:])[0] if solids[1:] else solids


def _directions(points: Array) -> Array:
    legs = np.diff(points, axis=0)
    return legs / norm(legs)[:, None]
