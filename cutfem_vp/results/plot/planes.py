"""A plane through the box, with coordinates of its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from cutfem_vp.arrays import AXES, Array, lattice
from cutfem_vp.cases.analysis.equipment import rotors
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.reductions import find_section
from cutfem_vp.errors import InputError


@dataclass(frozen=True, eq=False)
class Plane:
    origin: Array
    basis: Array
    """Two rows: the directions across the page and up it."""
    labels: tuple[str, str]
    name: str

    @classmethod
    def of(
        cls, case: Case, normal: str | Sequence[float] | None, through: Sequence[float] | None
    ) -> Self:
        """By default the one that shows most, through the first body. A 2D case is its own."""
        if case.dimension == 2:
            if normal is not None or through is not None:
                raise InputError("normal", "a 2D result is a plane already; leave the plane out")
            return cls(np.zeros(2), np.eye(2), ("x", "y"), "")
        direction = _direction(case, normal)
        plane = cls._at(direction, _point(case, through))
        if through is None:
            _, points = plane.pixels(plane.window(case), 60)
            inside = np.all((points >= case.lower) & (points <= case.upper), axis=-1)
            if not (case.distance(points[inside]) > 0).any() and len(wet := case.wet_points):
                return cls._at(direction, wet[case.distance(wet).argmax()])
        return plane

    @classmethod
    def _at(cls, direction: Array, point: Array) -> Self:
        if np.count_nonzero(direction) == 1:
            axis = int(np.flatnonzero(direction)[0])
            across, upward = (name for name in AXES if name != AXES[axis])
            basis, name = np.delete(np.eye(3), axis, 0), f"{AXES[axis]} = {point[axis]:.4g}"
            return cls(point * np.eye(3)[axis], basis, (across, upward), f"plane {name}")
        up = np.eye(3)[2 if abs(direction[2]) < 0.99 else 1]
        up -= (up @ direction) * direction
        up /= np.linalg.norm(up)
        basis = np.array([np.cross(up, direction), up])
        labels = f"along {_words(basis[0], 2)}", f"along {_words(basis[1], 2)}"
        return cls(point, basis, labels, f"plane through {_words(point, 4)}")

    def window(self, case: Case) -> Array:
        """The least and greatest coordinates of the fluid, seen in the plane: a row for each."""
        low, high = case.wet_bounds
        rim = 0.05 * np.max(high - low)  # of a vessel's wall
        ends = np.clip([low - rim, high + rim], case.lower, case.upper)
        corners = (lattice(*ends.T) - self.origin) @ self.basis.T
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    def pixels(self, window: Array, count: int) -> tuple[Array, Array]:
        """The centres of pixels, `[row, column]`, in the plane's coordinates and in space."""
        widths = window[1] - window[0]
        shape = np.ceil(count * np.maximum(widths / widths.max(), 0.3)).astype(int).clip(4)
        lines = (window[0, i] + widths[i] * (np.arange(n) + 0.5) / n for i, n in enumerate(shape))
        coordinates = lattice(*lines).reshape(shape[1], shape[0], 2)
        return coordinates, self.origin + coordinates @ self.basis


def _usual_normal(case: Case) -> Array:
    """Across a duct, a thin box or a rotor's axis; or else along the flow."""
    widths, section = np.ptp(case.wet_bounds, axis=0), find_section(case)
    if section is not None:
        return np.eye(3)[section.axis]
    if widths.min() < np.median(widths) / 4:
        return np.eye(3)[widths.argmin()]
    if bend := _plane_of_ports(case):
        return bend[0]
    ways = [
        *([case.drag.direction] if case.drag else []),
        *(np.array(body.force or body.translation) for body in case.bodies),
        *(np.eye(3)[f.axis] for f in case.faces if f.is_open and len(case.wet_samples(f))),
        case.body_force(case.samples()).mean(axis=0) * case.periodic,
    ]
    way = next((way for way in ways if way.any()), np.zeros(3))
    if not way.any() and (turned := rotors(case)):
        axis = np.array(turned[0].body.torque or turned[0].body.spin)
        return axis / np.linalg.norm(axis)
    for face in case.faces if not way.any() else ():  # a lid drives a flow along it and below it
        sliding = np.abs(face.velocity(case.wet_samples(face))).max(axis=0, initial=0.0)
        way = way + sliding + np.eye(3)[face.axis] * sliding.max()
    return np.eye(3)[min((1, 2, 0), key=lambda axis: abs(way[axis]))]


def _plane_of_ports(case: Case) -> tuple[Array, Array] | None:
    """The normal and a point of the plane that is nearest to the ports, and to their pipes."""
    if not case.ports:
        return None
    points = np.array(
        [p.patch.middle - step * p.patch.width * p.normal for p in case.openings for step in (0, 1)]
    )
    arms = points - points.mean(axis=0)
    # Of the planes through a straight pipe, one along the box's axes is taken.
    spread = arms.T @ arms + 1e-4 * np.sum(arms**2) * np.diag([2, 1, 3])
    normal = np.round(np.linalg.eigh(spread)[1][:, 0], 3)
    digits = 6 - int(np.log10(case.scales.length))
    return normal / np.linalg.norm(normal), points.mean(axis=0).round(digits) + 0.0


def _direction(case: Case, normal: str | Sequence[float] | None) -> Array:
    if normal is None:
        return _usual_normal(case)
    if isinstance(normal, str):
        normal = [float(normal.lower() == axis) for axis in AXES]
    direction = np.array(normal, dtype=float)
    if direction.shape != (3,) or not 0 < np.linalg.norm(direction) < np.inf:
        raise InputError("normal", "should be x, y, z or a direction such as 1,1,0")
    return direction / np.linalg.norm(direction)


def _point(case: Case, through: Sequence[float] | None) -> Array:
    if through is None and (bend := _plane_of_ports(case)):
        return bend[1]
    if through is None:
        point = case.bodies[0].center if case.bodies else (case.lower + case.upper) / 2
        return np.clip(point, case.lower, case.upper)
    point = np.array(through, dtype=float)
    if point.shape != (3,) or not np.all((point >= case.lower) & (point <= case.upper)):
        box = f"{_words(case.lower, 4)} to {_words(case.upper, 4)}"
        raise InputError("through", f"should be a point in the box, from {box}")
    return point


def _words(vector: Array, digits: int) -> str:
    tidy = np.where(np.abs(vector) < 1e-12 * np.abs(vector).max(), 0.0, vector)
    return f"({', '.join(f'{value:.{digits}g}' for value in tidy)})"
