"""Where to watch a field for its changes in time, however narrow the place where it changes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cutfem_vp.arrays import AXES, Array, lattice
from cutfem_vp.cases.boundaries import Face
from cutfem_vp.cases.case import Case
from cutfem_vp.formula import Function, Scalar, compute, depends_on_time, evaluate, names_in
from cutfem_vp.intervals import Interval

type Field = Scalar | tuple[Scalar, ...] | Function

_SEARCHES = 64
_HALVINGS = 24
"""Along each axis, in a search."""


def _computed(formulas: tuple[str, ...], coordinates: Any, time: Any) -> Array:
    """[lower or upper bound, formula, ...], for arrays or intervals that broadcast."""
    names = dict(zip(AXES, coordinates, strict=False)) | {"t": time}
    shape = np.broadcast_shapes(*(Interval.of(each).low.shape for each in names.values()))
    parts = [Interval.of(compute(formula, names)).ends for formula in formulas]
    return np.array([[np.broadcast_to(end, shape) for end in ends] for ends in parts]).swapaxes(
        0, 1
    )


@dataclass(frozen=True, eq=False)
class Watch:
    """The components of a field that hold t, at a few points. Each pair is a column."""

    field: tuple[str, ...] | Function
    points: Array

    def values(self, times: Array) -> Array:
        """[time, column]."""
        if callable(self.field):
            return np.array([evaluate(self.field, self.points, time).ravel() for time in times])
        return np.hstack(list(_computed(self.field, self.points.T, times[:, None])[0]))

    def spans(self, starts: Array, ends: Array) -> Array:
        """[period, column]: the most that a value can vary. A Python function has no bounds."""
        if callable(self.field):
            return np.zeros((len(starts), 1))
        low, high = _computed(self.field, self.points.T, Interval(starts[:, None], ends[:, None]))
        with np.errstate(invalid="ignore"):
            return np.hstack(list(high - low))


def watch_at(field: tuple[Scalar, ...] | Function, points: Array) -> Watch | None:
    """A watch on a vector field at some of these points, if it varies in time."""
    if not (depends_on_time(field) and len(points)):
        return None
    varying = field if callable(field) else tuple(str(p) for p in field if depends_on_time(p))
    return Watch(varying, points[:: 1 + len(points) // _SEARCHES])


def watch(case: Case, field: Field | None, face: Face | None = None) -> Watch | None:
    """A watch on a field in the fluid, or on a face, if it varies in time."""
    if field is None or not depends_on_time(field):
        return None
    points = case.wet_points if face is None else case.wet_samples(face)
    points = points[:: 1 + len(points) // _SEARCHES]
    if callable(field):
        return Watch(field, points) if len(points) else None
    parts = field if isinstance(field, tuple) else (field,)
    formulas = tuple(str(part) for part in parts if depends_on_time(part))
    lower, upper = (corner.copy() for corner in case.wet_bounds)
    if face is not None:
        lower[face.axis] = upper[face.axis] = face.position
    varies = (upper > lower) & [
        any(axis in names_in(each) for each in formulas) for axis in AXES[: case.dimension]
    ]
    if varies.any():
        points = np.vstack([points[::4], _liveliest(case, formulas, lower, upper, varies)])
    return Watch(formulas, points if varies.any() else points[:1]) if len(points) else None


def _liveliest(
    case: Case, formulas: tuple[str, ...], lower: Array, upper: Array, varies: Array
) -> Array:
    """The wet point that changes most over the run, in each of some boxes that fill this one.

    Each box is halved again and again, toward the half whose bounds are further apart.
    """
    assert case.time is not None
    run = Interval(np.array(0.0), np.array(case.time.end))

    def span(corners: Array, width: Array | float) -> Array:
        low, high = _computed(formulas, map(Interval, corners.T, (corners + width).T), run)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(high - low, posinf=1e300).max(axis=0)

    def promise(corners: Array, width: Array) -> Array:
        """A box's parts count too, so that a search heads into a spot and not along its edge."""
        offsets = lattice(*(np.arange(1 + each) for each in varies)) * width / 2
        parts = span((corners[:, None] + offsets).reshape(-1, len(width)), width / (1 + varies))
        parts = parts.reshape(len(corners), -1)
        return parts.max(axis=1) + parts.mean(axis=1)

    counts = np.where(varies, round(_SEARCHES ** (1 / varies.sum())), 1)
    width = (upper - lower) / counts
    corners = lower + width * lattice(*map(np.arange, counts))
    visited = []
    for axis in np.tile(np.flatnonzero(varies), _HALVINGS):
        visited.append(corners + width / 2)
        shift = np.eye(len(width))[axis] * width / 2
        width = width - shift
        is_upper = promise(corners + shift, width) > promise(corners, width)
        corners = corners + np.outer(is_upper, shift)
    # A search may end on the edge of a spot, or in a body, so every centre on its way counts.
    points = np.vstack(visited)
    scores = np.where(case.distance(points) >= 0, span(points, 0.0), 0.0).reshape(len(visited), -1)
    best = np.array(visited)[scores.argmax(axis=0), np.arange(len(corners))]
    return best[scores.max(axis=0) > 0]
