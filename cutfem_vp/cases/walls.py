"""The bodies as the fluid meets them: turned inside out for vessels, repeated where periodic."""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import Any

import numpy as np

from cutfem_vp.arrays import Array, cross, face_lattice
from cutfem_vp.cases.body import Body
from cutfem_vp.errors import InputError
from cutfem_vp.geometry import Shape, Union
from cutfem_vp.geometry.combinations import union_distance
from cutfem_vp.geometry.distances import DistanceField, Jet, greater, lesser
from cutfem_vp.geometry.flats import FLUSH, Distance, box_extent

MAX_IMAGES = 1000


@dataclass(frozen=True, eq=False)
class Wall:
    """A flat end that lies in or beyond a face of the box is no wall: the face's condition holds.

    Along a periodic axis, a shape that runs through the box and meets itself is cut by the box.
    Any other is repeated whole.
    """

    body: Body
    lower: Array
    upper: Array
    periodic: tuple[bool, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return Wall, (self.body, self.lower, self.upper, self.periodic)

    def _ends(self, axis: int) -> tuple[Array, Array]:
        """Matching points on the two faces normal to an axis, where the shape can be."""
        low, high = (np.clip(end, self.lower, self.upper) for end in self.body.shape.bounds())
        here, there = (
            face_lattice(low, high, axis, end[axis], 25) for end in (self.lower, self.upper)
        )
        return here, there

    def _mismatch(self, distance: Distance, axis: int) -> float:
        """How deep solid at one end of a periodic axis reaches where the other end has none."""
        here, there = map(distance, self._ends(axis))
        return float(np.max(np.minimum(np.abs(here), np.abs(there)) * (here * there < 0)))

    @cached_property
    def _runs_through(self) -> Array:
        shape = self.body.shape
        low, high = shape.bounds()
        slack = FLUSH * (self.upper - self.lower)
        through = self.periodic & (low <= self.lower + slack) & (high >= self.upper - slack)
        for axis in np.flatnonzero(through).tolist():
            distance = shape.distance_in(box_extent(self.lower, self.upper))
            is_cut = shape.is_sample or distance(self._ends(axis)[0]).min() < -slack[axis]
            through[axis] = is_cut and self._mismatch(distance, axis) < 1e-3 * shape.size
        return through

    def is_periodic_along(self, axis: int) -> bool:
        """Whether the images join up. Those of an oblique endless shape need not."""
        return self._mismatch(self._images_distance, axis) < 1e-3 * self.body.shape.size

    @cached_property
    def shifts(self) -> Array:
        """Where the periodic images that matter in the box lie, relative to the body."""
        shape, periods = self.body.shape, self.upper - self.lower
        low, high = shape.bounds()
        repeated = self.periodic & ~self._runs_through
        if not repeated.any():
            return np.zeros((1, len(periods)))
        endless = ~np.isfinite(high - low)
        home = np.round(((self.lower + self.upper) / 2 - shape.middle) / periods)
        first = np.where(endless, home - 1, np.ceil((self.lower - high) / periods - 0.5)) * repeated
        last = np.where(endless, home + 1, np.floor((self.upper - low) / periods + 0.5)) * repeated
        if np.prod(last - first + 1) > MAX_IMAGES:
            raise InputError("", "is many times larger than the periodic box; check its units")
        shifts = periods * np.array(list(product(*map(np.arange, first, last + 1))))
        shifts = shifts[
            np.argsort(np.abs(shifts / periods - home * repeated).sum(1), kind="stable")
        ]

        # An image that is the nearest anywhere in the box is so on the box's faces.
        probes = np.concatenate(
            [
                face_lattice(self.lower, self.upper, axis, end[axis], 17)
                for axis, end in product(
                    np.flatnonzero(repeated).tolist(), (self.lower, self.upper)
                )
            ]
        )
        slack = FLUSH * periods
        kept, nearest = [], np.full(len(probes), np.inf)
        for shift in shifts:
            distance = shape.distance(probes - shift)
            touches = (low + shift <= self.upper + slack) & (high + shift >= self.lower - slack)
            if np.any(distance < nearest - slack.min()) or (touches.all() and not endless.any()):
                kept.append(shift + 0.0)
                nearest = np.minimum(nearest, distance)
        return np.array(kept)

    @cached_property
    def _images_distance(self) -> DistanceField:
        shape = self.body.shape
        images: list[Shape] = [
            Union(parts=(shape,), translate=shift) if shift.any() else shape
            for shift in self.shifts
        ]
        beyond = np.where(self.periodic & ~self._runs_through, np.inf, 0.0)
        region = box_extent(self.lower - beyond, self.upper + beyond)
        return union_distance(images, [region] * len(images))

    def _across_seam(self, distance: DistanceField, axis: int) -> DistanceField:
        """Count in the walls of the next period, for a shape that is cut by the box."""
        here, there = map(distance, self._ends(axis))
        if np.abs(here - there).max() < 10 * FLUSH * self.body.shape.size:
            return distance
        low, high = self.lower[axis], self.upper[axis]

        def seamless(x: Array, gradient: bool) -> Jet:
            is_low, far_end = x[axis] - low < high - x[axis], x.copy()
            far_end[axis] = np.where(is_low, high, low)
            to_seam, beyond = x[axis] - np.where(is_low, low, high), distance.jet(far_end, gradient)
            length = np.hypot(to_seam, beyond[0])
            if gradient:
                beyond[1:] *= beyond[0]
                beyond[1 + axis] = to_seam
                beyond[1:] /= np.maximum(length, 1e-300)
            beyond[0] = length
            return lesser(greater(distance.jet(x, gradient), -beyond), beyond)

        return DistanceField(seamless, is_lipschitz=False)

    @cached_property
    def field(self) -> DistanceField:
        """The signed distance from the wall, positive in the fluid."""
        axes = np.flatnonzero(self._runs_through).tolist()
        solid = reduce(self._across_seam, axes, self._images_distance)
        field = -solid if self.body.fluid_inside else solid
        if not any(self.periodic):
            return field
        return DistanceField(
            lambda x, gradient: field.jet(self._into_box(x.T).T, gradient), field.is_lipschitz
        )

    def images_within(self, reach: float) -> list["Wall"]:
        """Each image as a wall of its own, if two that are apart come within reach of one point."""
        body, periods, repeated = (
            self.body,
            self.upper - self.lower,
            self.periodic & ~self._runs_through,
        )
        low, high = body.shape.bounds()
        if (
            body.fluid_inside
            or not 0 < (periods - (high - low))[repeated].min(initial=np.inf) < 2 * reach
        ):
            return [self]
        first = np.where(repeated, np.ceil((self.lower - reach - high) / periods), 0)
        last = np.where(repeated, np.floor((self.upper + reach - low) / periods), 0)
        box = self.lower - 3 * periods * repeated, self.upper + 3 * periods * repeated
        return [
            Wall(
                body.replace(shape=body.shape.translated(shift), pivot=body.center + shift),
                *box,
                tuple(self._runs_through.tolist()),
            )
            for shift in periods * np.array(list(product(*map(np.arange, first, last + 1))))
        ]

    def _into_box(self, points: Array) -> Array:
        if not any(self.periodic):
            return points
        strayed = (points < self.lower) | (points > self.upper)
        if not strayed.any():
            return points
        periods = self.upper - self.lower
        laps = np.floor((points - self.lower) / periods) * strayed
        return points - laps * (periods * self.periodic)

    def distance(self, points: Array) -> Array:
        """Signed distance from the wall, positive in the fluid."""
        return self.field(points)

    def distance_and_gradient(self, points: Array) -> tuple[Array, Array]:
        """The distance, and its gradient [point, axis]: the normal at the closest point."""
        return self.field.with_gradient(points)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        return self.body.shape.bounds()

    @cached_property
    def girth(self) -> float:
        """The scale of the flow around the body: a plate's width, but a rod's thickness."""
        widths = self.upper - self.lower
        extents = np.sort(np.ptp(self.bounds, axis=0))
        return min(max(self.size, extents[1] if extents[1] < widths.max() else 0), widths.max())

    def arms(self, points: Array) -> Array:
        """From the pivot of the nearest image to the points."""
        points = np.where(self._runs_through, points, self._into_box(points))
        if len(self.shifts) == 1:
            return points - self.shifts[0] - self.body.center
        nearest = self._nearest_image(points.reshape(-1, points.shape[-1]))
        return points - self.shifts[nearest].reshape(points.shape) - self.body.center

    def _nearest_image(self, points: Array) -> Array:
        """An image is no nearer than its bounds, which rule most of them out."""
        shape, columns = self.body.shape, np.ascontiguousarray(points.T)
        bounds = np.array(shape.bounds())
        nearest, least = np.zeros(len(points), np.intp), np.full(len(points), np.inf)
        for image, shift in enumerate(self.shifts):
            low, high = (bounds + shift)[..., None]
            near = np.flatnonzero(np.maximum(low - columns, columns - high).max(axis=0) < least)
            distance = shape.distance(points[near] - shift)
            is_nearer = distance < least[near]
            nearest[near[is_nearer]], least[near[is_nearer]] = image, distance[is_nearer]
        return nearest

    def velocity(self, points: Array) -> Array:
        """The body's prescribed rigid motion, continued to the points."""
        if not self.body.spin.any():
            return self.body.translation + np.zeros(np.shape(points))
        return self.body.translation + cross(self.body.spin, self.arms(points))

    def surface_velocity(self, points: Array) -> Array:
        """Of the fluid relative to the wall, continued to the points."""
        return self.body.surface_velocity(self.arms(points))

    @cached_property
    def size(self) -> float:
        """The shape's size, unless that is just the thickness of a slab that it runs through."""
        shape = self.body.shape
        if self.body.gas and not self.body.is_tracked:  # walls cut off the rest
            inside = np.ptp(np.clip(shape.bounds(), self.lower, self.upper), axis=0)
            return float(min(shape.size, inside.min() or np.inf))
        box = box_extent(self.lower, self.upper)
        normals = [flat.normal for flat in shape.flats() if flat.is_clear_of(box)]
        normals_array = np.reshape(normals, (-1, len(self.lower)))
        is_cut = (normals_array > 0.999).any(axis=0) & (normals_array < -0.999).any(axis=0)
        extents = np.ptp(shape.bounds(), axis=0)
        if not is_cut.all() and np.isclose(extents[is_cut], shape.size, atol=0).any():
            return float(extents[~is_cut].min())
        return shape.size
