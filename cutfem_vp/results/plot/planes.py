"""A plane through the box, with coordinates of its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from cutfem_vp.arrays import AXES, Array, lattice
from cutfem_vp.cases.case import Case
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
        """By default along the stream, through the first body. A 2D case is its own plane."""
        if case.dimension == 2:
            if normal is not None or through is not None:
                raise InputError("normal", "a 2D result is a plane already; leave the plane out")
            return cls(np.zeros(2), np.eye(2), ("x", "y"), "")
        direction, point = _direction(case, normal), _point(case, through)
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
        """The least and greatest coordinates of the box, seen in the plane: a row for each."""
        corners = (lattice(*np.transpose([case.lower, case.upper])) - self.origin) @ self.basis.T
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    def pixels(self, window: Array, count: int) -> tuple[Array, Array]:
        """The centres of pixels, `[row, column]`, in the plane's coordinates and in space."""
        widths = window[1] - window[0]
        shape = np.ceil(count * np.maximum(widths / widths.max(), 0.3)).astype(int)
        lines = (window[0, i] + widths[i] * (np.arange(n) + 0.5) / n for i, n in enumerate(shape))
        coordinates = lattice(*lines).reshape(shape[1], shape[0], 2)
        return coordinates, self.origin + coordinates @ self.basis


def _direction(case: Case, normal: str | Sequence[float] | None) -> Array:
    if normal is None:
        stream = case.drag.direction if case.drag else case.body_force(case.samples()).mean(axis=0)
        return np.eye(3)[min((1, 2, 0), key=lambda axis: abs(stream[axis]))]
    if isinstance(normal, str):
        normal = [float(normal.lower() == axis) for axis in AXES]
    direction = np.array(normal, dtype=float)
    if direction.shape != (3,) or not 0 < np.linalg.norm(direction) < np.inf:
        raise InputError("normal", "should be x, y, z or a direction such as 1,1,0")
    return direction / np.linalg.norm(direction)


def _point(case: Case, through: Sequence[float] | None) -> Array:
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
