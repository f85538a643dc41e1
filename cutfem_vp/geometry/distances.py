"""Signed distance fields that know their gradients, and the ways in which they combine.

Inside a field, points are columns, `x[axis, point]`, and come a cacheful at a time: NumPy is
several times faster along long rows than across short ones. A field answers with a jet, whose
first row is the distance. If the gradient is asked for, its components are the further rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.geometry.flats import Distance

type Jet = Array

CHUNK = 16384
"""Points that are evaluated at once."""
BLOCK = 64
"""Consecutive points that are taken to be neighbours, when far fields are skipped."""


@dataclass(frozen=True, eq=False)
class DistanceField:
    jet: Callable[[Array, bool], Jet]
    """From columns of points, and whether the gradient is wanted. It leaves the points alone."""
    is_lipschitz: bool = True
    """Whether the distance is known to change no faster than the point moves."""
    balls: Array | None = None
    """If it is the field of balls alone, a centre and a radius in each row."""

    def __call__(self, points: Array) -> Array:
        distance = np.empty(np.shape(points)[:-1])
        for chunk, x in _chunks(points):
            distance.reshape(-1)[chunk] = self.jet(x, False)[0]
        return distance[()]

    def with_gradient(self, points: Array) -> tuple[Array, Array]:
        """The distance and its gradient. Where two walls are equally near, either's is given."""
        distance, gradient = np.empty(np.shape(points)[:-1]), np.empty(np.shape(points))
        rows = [distance.reshape(-1), *gradient.reshape(-1, gradient.shape[-1]).T]
        for chunk, x in _chunks(points):
            for row, values in zip(rows, self.jet(x, True), strict=True):
                row[chunk] = values
        return distance[()], gradient

    def __neg__(self) -> DistanceField:
        return DistanceField(lambda x, gradient: -self.jet(x, gradient), self.is_lipschitz)

    def scaled(self, factor: float) -> DistanceField:
        """The field of the shape with its coordinates multiplied by `factor`."""

        def jet(x: Array, gradient: bool) -> Jet:
            unscaled = self.jet(x / factor, gradient)
            unscaled[0] *= factor
            return unscaled

        return self if factor == 1 else DistanceField(jet, self.is_lipschitz)

    def moved(self, matrix: Array, shift: Array) -> DistanceField:
        """The field carried along by the rigid motion x -> matrix @ x + shift."""
        if (balls := self.balls) is not None:
            return of_balls(np.column_stack([balls[:, :-1] @ matrix.T + shift, balls[:, -1]]))
        is_turned = not np.array_equal(matrix, np.eye(len(matrix)))

        def jet(x: Array, gradient: bool) -> Jet:
            if not is_turned:
                return self.jet(x - shift[:, None], gradient)
            unmoved = self.jet(matrix.T @ (x - shift[:, None]), gradient)
            if gradient:
                unmoved[1:] = matrix @ unmoved[1:]
            return unmoved

        return DistanceField(jet, self.is_lipschitz) if is_turned or shift.any() else self


def _chunks(points: Array) -> Iterator[tuple[slice, Array]]:
    rows = np.reshape(points, (-1, np.shape(points)[-1]))
    for start in range(0, len(rows), CHUNK):
        chunk = slice(start, start + CHUNK)
        yield chunk, np.ascontiguousarray(rows[chunk].T, dtype=float)


def differenced(distance: Distance, size: float) -> DistanceField:
    """The field of a plain function, with central differences for its gradient."""

    def jet(x: Array, gradient: bool) -> Jet:
        points = np.ascontiguousarray(x.T)
        step = 1e-6 * (size if np.isfinite(size) else np.abs(x).max() or 1.0)
        shifts = step * np.eye(len(x))[: gradient * len(x)]
        slopes = [(distance(points + s) - distance(points - s)) / (2 * step) for s in shifts]
        return np.array([distance(points), *slopes], dtype=float)

    return DistanceField(jet, is_lipschitz=False)


def lengths(columns: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", columns, columns))


def radial(arms: Array, radius: float | Array, gradient: bool) -> Jet:
    """The jet of a ball, or of a disc, at these arms from its centre."""
    length = lengths(arms)
    jet = np.empty((1 + gradient * len(arms), len(length)))
    np.subtract(length, radius, out=jet[0])
    if gradient:
        np.divide(arms, np.maximum(length, 1e-300), out=jet[1:])
        jet[1, length == 0] = 1
    return jet


def of_balls(balls: Array) -> DistanceField:
    """The field of their union."""
    columns = np.ascontiguousarray(balls.T)

    def jet(x: Array, gradient: bool) -> Jet:
        nearest = np.zeros(1, np.intp)
        if len(balls) > 1:
            from cutfem_vp.geometry.balls import nearest_ball

            nearest = nearest_ball(np.array(x.T, order="C"), balls)
        chosen = columns.take(nearest, axis=1)
        return radial(x - chosen[:-1], chosen[-1], gradient)

    return DistanceField(jet, balls=balls)


def corner(excess: Array, gradient: bool) -> Jet:
    """The jet of the region in which all rows of `excess` are negative, by those rows.

    A box and a cylinder with ends are such corners, in coordinates that are folded about them.
    """
    farthest, beyond = excess.max(axis=0), np.maximum(excess, 0)
    length = lengths(beyond)
    jet = np.empty((1 + gradient * len(excess), len(length)))
    np.add(length, np.minimum(farthest, 0), out=jet[0])
    if gradient:
        np.divide(beyond, np.maximum(length, 1e-300), out=jet[1:])
        unplaced = length == 0  # these take the normal of the nearest face
        for slope, row in zip(jet[1:], excess, strict=True):
            is_nearest = unplaced & (row == farthest)
            slope += is_nearest
            unplaced ^= is_nearest
    return jet


def extruded(section: Callable[[Array, bool], Jet], down: float, up: float) -> DistanceField:
    """A plane shape, drawn along the third axis from -`down` to `up`, which may be infinite."""

    def jet(x: Array, gradient: bool) -> Jet:
        across = section(x[:2], gradient)
        if down == up == np.inf:
            return np.vstack([across, np.zeros_like(x[2])]) if gradient else across
        below, above = -down - x[2], x[2] - up
        rim = corner(np.stack([across[0], np.maximum(below, above)]), gradient)
        if not gradient:
            return rim
        return np.vstack([rim[0], rim[1] * across[1:], np.copysign(rim[2], above - below)])

    return DistanceField(jet)


def lesser(one: Jet, other: Jet) -> Jet:
    return np.minimum(one, other) if len(one) == 1 else np.where(other[0] < one[0], other, one)


def greater(one: Jet, other: Jet) -> Jet:
    return np.maximum(one, other) if len(one) == 1 else np.where(other[0] > one[0], other, one)


def greatest(fields: Sequence[DistanceField]) -> DistanceField:
    """The field of an intersection."""
    return DistanceField(
        lambda x, gradient: reduce(greater, (field.jet(x, gradient) for field in fields)),
        all(field.is_lipschitz for field in fields),
    )


def least(fields: Sequence[DistanceField], jump: float = 0.0) -> DistanceField:
    """The field of a union. A field may rise by a `jump` where another takes over from it."""
    is_lipschitz = all(field.is_lipschitz for field in fields)
    if len(balls := [field.balls for field in fields if field.balls is not None]) > 1:
        fields = [of_balls(np.vstack(balls)), *(field for field in fields if field.balls is None)]

    def jet(x: Array, gradient: bool) -> Jet:
        if is_lipschitz and len(fields) > 3 and x.shape[1] >= CHUNK // 4:
            return _least_by_blocks(fields, x, gradient, jump)
        return reduce(lesser, (field.jet(x, gradient) for field in fields))

    return fields[0] if len(fields) == 1 else DistanceField(jet, is_lipschitz)


def _least_by_blocks(fields: Sequence[DistanceField], x: Array, gradient: bool, jump: float) -> Jet:
    """The least of the fields, each evaluated only on the blocks in which it may be that.

    Within a block of diameter D, two fields close in on each other by no more than D from their
    values at its centre.
    """
    dimension, count = x.shape
    if count % BLOCK:
        x = np.concatenate([x, x[:, [-1] * (-count % BLOCK)]], axis=1)
    starts = np.arange(0, count, BLOCK)
    lower, upper = (end.reduceat(x, starts, axis=1) for end in (np.minimum, np.maximum))
    centers = (lower + upper) / 2
    central = np.concatenate([field.jet(centers, False) for field in fields])
    is_far = central > central.min(axis=0) + lengths(upper - lower) + jump
    blocks = x.reshape(dimension, -1, BLOCK)
    nearest = np.full((1 + gradient * dimension, len(starts), BLOCK), np.inf)
    for index in np.flatnonzero(~is_far.all(axis=1)).tolist():
        near = np.flatnonzero(~is_far[index]) if is_far[index].any() else slice(None)
        jet = fields[index].jet(blocks[:, near].reshape(dimension, -1), gradient)
        nearest[:, near] = lesser(nearest[:, near], jet.reshape(len(jet), -1, BLOCK))
    return nearest.reshape(len(nearest), -1)[:, :count]
