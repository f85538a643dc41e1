"""A flat patch of the boundary of a fluid, found from the fluid's signed distance alone.

A point of a plane is on the patch if the distance just behind it is the depth. The connected part
of a lattice of such points is outlined, and each point of the outline is bisected on to the rim.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from cutfem_vp.arrays import Array, even_boxes, lattice, norm, unit
from cutfem_vp.geometry.flats import Distance
from cutfem_vp.geometry.primitives import frame_about
from cutfem_vp.geometry.quadrature import Rule, cut_rule

_FEWEST, _MOST = 161, 1025
"""Points of the lattice along each axis."""
_BISECTIONS = 46
"""To round-off, so that a rim follows the least change of its shape, as derivatives need."""


@dataclass(frozen=True, eq=False)
class Plane:
    """The columns of `frame` lie along it, but for the last, which points out of the fluid.

    Its *places* have two coordinates. A line in 2D is a plane in which the second does not matter.
    """

    origin: Array
    frame: Array

    @property
    def normal(self) -> Array:
        return self.frame[:, -1]

    @cached_property
    def axes(self) -> Array:
        """[coordinate of a place, axis]."""
        return np.eye(2, len(self.frame) - 1) @ self.frame.T[:-1]

    def points(self, places: Array, depth: Array | float = 0.0) -> Array:
        return self.origin + places @ self.axes - np.multiply.outer(depth, self.normal)

    def places(self, points: Array) -> Array:
        return (points - self.origin) @ self.axes.T

    def depths(self, points: Array) -> Array:
        """How far the points lie on the fluid's side."""
        return (self.origin - points) @ self.normal


@dataclass(frozen=True, eq=False)
class Patch:
    plane: Plane
    rim: Array
    """[piece, end, coordinate]: short straight pieces, with the patch on their left."""
    angles: Array
    """[piece, end]: the angle through the fluid, from the patch to the wall beyond its rim."""
    samples: Array
    """Evenly spread points of it."""
    slack: float
    """How closely its plane and its rim are known."""

    @property
    def normal(self) -> Array:
        return self.plane.normal

    @cached_property
    def area(self) -> float:
        (x0, y0), (x1, y1) = self.rim.transpose(1, 2, 0)
        return float((x0 + x1) @ (y1 - y0) / 2)

    @cached_property
    def perimeter(self) -> float:
        return float(norm(self.rim[:, 1] - self.rim[:, 0]).sum())

    def area_error(self, misplaced: float) -> float:
        """If the wall is so far off. A piece of rim cuts off under its turn x length^2 / 4."""
        sides = self.rim[:, 1] - self.rim[:, 0]
        turns = norm(np.diff(sides / norm(sides)[:, None], axis=0)) * (len(self.normal) == 3)
        return float(self.perimeter * (misplaced + self.slack) + turns @ norm(sides[1:]) ** 2 / 4)

    @cached_property
    def _insets(self) -> Array:
        return self.inset(self.samples)

    @property
    def width(self) -> float:
        """The diameter of the largest circle in it, roughly."""
        return 2 * float(self._insets.max())

    @cached_property
    def middle(self) -> Array:
        """Its centroid, or if that is not well within it, a point that is."""
        (x0, y0), (x1, y1) = self.rim.transpose(1, 2, 0)
        moments = np.array([x0 + x1, y0 + y1]) @ (x0 * y1 - x1 * y0)
        centroid = self.plane.points(moments[None] / (6 * self.area))
        is_within = self.inset(centroid)[0] > self.width / 4
        return centroid[0] if is_within else self.samples[self._insets.argmax()]

    def rule(self, count: int) -> Rule:
        """Quadrature over it, from so many boxes along each of its axes."""
        size, low, high = len(self.normal) - 1, self.rim.min((0, 1)), self.rim.max((0, 1))

        def placed(places: Array) -> Array:
            return self.plane.points(places @ np.eye(size, 2))

        boxes = even_boxes(low[:size], high[:size], count)
        rule = cut_rule(lambda places: self.inset(placed(places)), *boxes, subdivisions=1)
        return replace(rule, points=placed(rule.points))

    @cached_property
    def _tree(self) -> Any:
        return scipy.spatial.KDTree(self.rim.mean(axis=1))

    def _nearest_rim(self, places: Array) -> tuple[Array, Array, Array]:
        """The signed distance from the rim, its gradient, and the wall's angle there."""
        pieces = self._tree.query(places, min(3, len(self.rim)))[1]
        starts, sides = self.rim[pieces, 0], np.diff(self.rim, axis=1)[pieces, 0]
        arms, lengths = places[:, None] - starts, norm(sides)
        along = (np.sum(arms * sides, axis=-1) / lengths**2).clip(0, 1)
        arms -= along[..., None] * sides
        gaps, rows = norm(arms), np.arange(len(places))
        best = gaps.argmin(axis=1)
        gap = gaps[rows, best]
        is_nearest = norm(arms - arms[rows, best, None]) <= 1e-6 * self.slack
        # Off a corner, both of its pieces tell the side.
        inward = np.einsum("pk,pka->pa", is_nearest / lengths, sides[..., ::-1] * [-1, 1])
        signs = np.where(np.sum(arms[rows, best] * inward, axis=1) < 0, -1, 1)
        slopes = np.where(gap[:, None] > self.slack, signs[:, None] * arms[rows, best], inward)
        first, last = self.angles[pieces[rows, best]].T
        angles = first + along[rows, best] * (last - first)
        return signs * gap, unit(slopes), angles

    def inset(self, points: Array) -> Array:
        """How far within the rim the points lie, as seen along the normal."""
        return self._nearest_rim(self.plane.places(points))[0]

    def inside(self, points: Array, margin: float) -> Array:
        """The points, with those that are nearer the rim than a margin moved in to it."""
        inset, inward, _ = self._nearest_rim(self.plane.places(points))
        return points + (margin - inset).clip(0)[:, None] * inward @ self.plane.axes

    def _is_near(self, points: Array, reach: Array | float) -> Array:
        """Marks at least the points that are so near."""
        places, low, high = self.plane.places(points), self.rim.min((0, 1)), self.rim.max((0, 1))
        beyond = np.maximum(low - places, places - high).max(axis=1)
        return np.maximum(abs(self.plane.depths(points)), beyond) <= reach

    def holds(self, points: Array, reach: Array | float = 0.0) -> Array:
        """Marks the points that lie on it, or no further than `reach` off it each way."""
        reach = np.broadcast_to(reach + 2 * self.slack, len(points))
        is_on = self._is_near(points, reach)
        is_on[is_on] = self.inset(points[is_on]) > -reach[is_on]
        return is_on

    def opened(self, points: Array, distance: Array, gradient: Array) -> tuple[Array, Array]:
        """The distance from the rest of a wall and its gradient, given those from the whole wall.

        Where the patch is nearest, the rest is taken for the wedge that leaves the rim. That fades
        into the true distance where the rest is twice as near as the patch, so no kink is left.
        """
        near = np.flatnonzero(self._is_near(points, 2 * distance + 5 * self.slack))
        if not len(near):
            return distance, gradient
        depth, down = self.plane.depths(points[near]), -self.normal
        inset, inward, angle = self._nearest_rim(self.plane.places(points[near]))
        inward, own, slope = inward @ self.plane.axes, distance[near], gradient[near]
        depth = np.where(depth > -2 * self.slack, abs(depth), depth)
        turned = np.arctan2(depth, inset) % (2 * np.pi)
        facing = np.minimum(angle - np.pi / 2, turned) + np.pi / 2  # behind the rim, it is nearest
        rest_slope = np.sin(facing)[:, None] * inward - np.cos(facing)[:, None] * down
        gain = (np.sin(facing) * inset - np.cos(facing) * depth - own) * (turned < angle)

        beyond = np.minimum(inset, 0)
        gap = np.hypot(depth, beyond) + self.slack
        gap_slope = (depth[:, None] * down + beyond[:, None] * inward) / gap[:, None]
        ratio = (own + 3 * self.slack) / gap
        rise = (2 * ratio - 1).clip(0, 1) * (gain > 0)
        share = rise**2 * (3 - 2 * rise)
        share_slope = (12 * rise * (1 - rise) / gap)[:, None] * (slope - ratio[:, None] * gap_slope)
        distance, gradient = distance.copy(), gradient.copy()
        distance[near] += share * gain
        gradient[near] += share[:, None] * (rest_slope - slope) + gain[:, None] * share_slope
        return distance, gradient


def planes_at(distance: Distance, points: Array, step: float) -> tuple[Array, Array]:
    """The nearest points of the boundary, and its normals there, out of the fluid."""
    steps = step * np.eye(points.shape[1])
    for _ in range(2):
        normals = unit(np.stack([distance(points - s) - distance(points + s) for s in steps], 1))
        points = points + distance(points)[:, None] * normals
    return points, normals


def find_patch(distance: Distance, at: Array, slack: float, reach: float) -> Patch | None:
    """The patch nearest to a point, if that is flat. No part of it lies further than `reach`."""
    (origin,), (normal,) = planes_at(distance, at[None], 10 * slack)
    if not norm(normal) > 0.5:
        return None
    finder = _Finder(distance, Plane(origin, frame_about(normal)), slack)
    chords = finder.chords(reach)
    if chords.min() < 40 * slack or not finder.is_on(np.zeros((1, 2)))[0]:
        return None
    corners = np.outer([-1, 1], [chords.max()] * 2)
    while (region := finder.region(corners, chords.min() / 4, _FEWEST // 3)).is_clipped:
        corners = 3 * corners
        finder = finder.fitted(region.places)
    finder, points = finder.fitted(region.places), finder.plane.points(region.places)
    places, margin = finder.plane.places(points), 2 * region.cell
    while True:
        corners = np.array([places.min(axis=0) - margin, places.max(axis=0) + margin])
        if not (region := finder.region(corners, chords.min() / 4, _FEWEST)).is_clipped:
            return finder.outlined(region)
        margin *= 3  # the finer lattice has found a neck


@dataclass(frozen=True, eq=False)
class _Region:
    """The points of a lattice that are joined to the plane's origin: `marks[second, first]`."""

    lines: list[Array]
    marks: Array

    @property
    def places(self) -> Array:
        return lattice(*self.lines)[self.marks.ravel()]

    @property
    def cell(self) -> float:
        return float(max(np.diff(line).max(initial=0.0) for line in self.lines))

    @property
    def is_clipped(self) -> bool:
        across = len(self.marks) > 1 and self.marks[[0, -1]].any()
        return bool(self.marks[:, [0, -1]].any() or across)


@dataclass(frozen=True, eq=False)
class _Finder:
    distance: Distance
    plane: Plane
    slack: float

    def heights(self, places: Array) -> Array:
        """Of the boundary over the plane."""
        return self.distance(self.plane.points(places, self.slack)) - self.slack

    def is_on(self, places: Array) -> Array:
        return abs(self.heights(places)) < self.slack / 2

    def chords(self, reach: float) -> Array:
        """About how long the patch is along some lines through the origin."""
        radii = np.geomspace(self.slack, 2 * reach, 80)
        angles = np.pi * np.arange(6 if len(self.plane.normal) == 3 else 1) / 6
        ways = np.column_stack([np.cos(angles), np.sin(angles)])
        places = np.array([ways, -ways])[:, :, None] * radii[:, None]
        is_on = self.is_on(places.reshape(-1, 2)).reshape(places.shape[:-1])
        return radii[is_on.argmin(axis=-1)].sum(axis=0)

    def region(self, corners: Array, cell: float, fewest: int) -> _Region:
        lines = []
        for low, high in corners.T[: len(self.plane.normal) - 1]:
            step = np.clip(cell, (high - low) / _MOST, (high - low) / fewest)
            lines.append(step * np.arange(np.floor(low / step), np.ceil(high / step) + 1))
        lines += [np.zeros(1)] * (2 - len(lines))
        labels = scipy.ndimage.label(self.is_on(lattice(*lines)).reshape(len(lines[1]), -1))[0]
        own = labels[abs(lines[1]).argmin(), abs(lines[0]).argmin()]
        return _Region(lines, labels == (own or -1))

    def fitted(self, places: Array) -> "_Finder":
        """With the plane through the boundary at these places, and its axes along their spread."""
        points = self.plane.points(places, -self.heights(places))
        middle = points.mean(axis=0)
        spreads, frame = np.linalg.eigh((points - middle).T @ (points - middle))
        normal = frame[:, 0] * np.sign(frame[:, 0] @ self.plane.normal)
        if not spreads[1] > 1e3 * abs(spreads[0]):
            return self
        normal = np.where(abs(normal) < 1e-9, 0.0, normal)
        is_long = spreads[-1] > 1.5 * spreads[1]
        frame = np.column_stack([frame[:, 1:], normal]) if is_long else frame_about(normal)
        origin = self.plane.origin + normal * (normal @ (middle - self.plane.origin))
        return replace(self, plane=Plane(origin, frame))

    def outlined(self, region: _Region) -> Patch | None:
        if region.marks.sum() < 4:
            return None
        rim = self._ends(region) if len(region.marks) == 1 else self._loops(region)
        stride = max(1, int(np.sqrt(region.marks.sum() / 1000)))
        thinned = _Region(
            [line[::stride] for line in region.lines], region.marks[::stride, ::stride]
        )
        samples = self.plane.points(thinned.places)
        return Patch(self.plane, rim, self._angles(rim, region.cell), samples, self.slack)

    def _on_rim(self, inner: Array, outer: Array) -> Array:
        def place(shares: Array) -> Array:
            return inner + shares[:, None] * (outer - inner)

        return place(_bisected(lambda shares: self.is_on(place(shares)), len(inner)))

    def _ends(self, region: _Region) -> Array:
        """The rim of a line's patch, drawn out to a strip of unit width."""
        inner = region.places[[0, -1]]
        ends = self._on_rim(inner, inner + region.cell * np.array([[-1, 0], [1, 0]]))
        return ends[:, None] + np.array([[[0, 0.5], [0, -0.5]], [[0, -0.5], [0, 0.5]]])

    def _loops(self, region: _Region) -> Array:
        from contourpy import contour_generator

        def places(indices: Array) -> Array:
            return np.column_stack(
                [line[i] for line, i in zip(region.lines, indices.T, strict=True)]
            )

        pieces, least = [], 0.2 * min(line[1] - line[0] for line in region.lines)
        for loop in map(np.array, contour_generator(z=1.0 * region.marks).lines(0.5)):
            below, above = (
                rounded(np.round(loop[:-1], 6)).astype(int) for rounded in (np.floor, np.ceil)
            )
            is_in = region.marks[below[:, 1], below[:, 0], None]
            corners = self._on_rim(
                places(np.where(is_in, below, above)), places(np.where(is_in, above, below))
            )
            corners = corners[norm(corners - np.roll(corners, 1, axis=0)) > least]
            pieces.append(np.stack([corners, np.roll(corners, -1, axis=0)], axis=1))
        return np.concatenate([each for each in pieces if len(each) > 2])

    def _angles(self, rim: Array, radius: float) -> Array:
        """Where a small circle about each point of the rim leaves the fluid."""
        sides = rim[:, 1] - rim[:, 0]
        inward = np.repeat(sides[:, ::-1] * [-1, 1] / norm(sides)[:, None], 2, axis=0)

        def is_wet(shares: Array) -> Array:
            places = rim.reshape(-1, 2) + radius * np.cos(2 * np.pi * shares)[:, None] * inward
            return self.distance(self.plane.points(places, radius * np.sin(2 * np.pi * shares))) > 0

        return 2 * np.pi * _bisected(is_wet, len(inward)).reshape(-1, 2)


def _bisected(holds: Callable[[Array], Array], count: int) -> Array:
    """For each of some tests that hold at 0 and fail at 1, where it changes."""
    shares = np.full(count, 0.5)
    for halving in range(2, _BISECTIONS):
        shares += np.where(holds(shares), 1, -1) * 0.5**halving
    return shares
