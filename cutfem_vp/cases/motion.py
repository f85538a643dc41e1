"""A rigid motion: of a body, or of the frame that moves with it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cutfem_vp.arrays import AXES, Array, cross, in_space, norm
from cutfem_vp.formula import Function, Scalar, evaluate

type Field = tuple[Scalar, ...] | Function


@dataclass(frozen=True, eq=False)
class RigidMotion:
    """`velocity` is that of the point `origin`, and `spin` has three components."""

    origin: Array
    velocity: Array
    spin: Array

    def __bool__(self) -> bool:
        return bool(self.velocity.any() or self.spin.any())

    def __neg__(self) -> Self:
        return type(self)(self.origin, -self.velocity, -self.spin)

    def __add__(self, other: Self) -> Self:
        velocity = self.velocity + other.at(self.origin)
        return type(self)(self.origin, velocity, self.spin + other.spin)

    def __sub__(self, other: Self) -> Self:
        return self + -other

    def at(self, points: Array) -> Array:
        return self.velocity + cross(self.spin, points - self.origin)

    @property
    def gradient(self) -> Array:
        """`[i, j]` is du_i/dx_j."""
        return cross(self.spin, np.eye(len(self.origin))).T

    def speed(self, radius: float) -> float:
        """A bound on it within this radius of the origin."""
        return float(norm(self.velocity) + radius * norm(self.spin))

    def above(self, noise: float, radius: float) -> Self:
        """Without the components that give less than the speed `noise` within the radius."""
        velocity = np.where(np.abs(self.velocity) > noise, self.velocity, 0.0)
        spin = np.where(np.abs(self.spin) * radius > noise, self.spin, 0.0)
        return type(self)(self.origin, velocity, spin)

    def on_axis(self) -> Self:
        """The same motion from a point on its screw axis, whose velocity is along that axis."""
        if not (self.spin.any() and self.velocity.any()):
            return self
        size, rate = len(self.origin), self.spin @ self.spin
        along = self.spin * (self.spin @ in_space(self.velocity)) / rate
        origin = self.origin + cross(self.spin, self.velocity) / rate
        return type(self)(origin, along[:size], self.spin)

    def step(self, length: float) -> tuple[Array, Array]:
        """A matrix and a shift that carry arms from the origin through a finite part of the motion.

        It turns by a radian, or slides by an irrational part of `length`, so that whatever it
        leaves unchanged, all of the motion does.
        """
        from scipy.linalg import expm

        size = len(self.origin)
        twist = np.zeros((size + 1, size + 1))
        twist[:size, :size], twist[:size, size] = self.gradient, self.velocity
        moved = expm(twist / max(norm(self.spin), np.e * norm(self.velocity) / length))
        return moved[:size, :size], moved[:size, size]

    def seen_from(self, field: Field | None) -> Field:
        """A velocity field, or rest, relative to this motion. Formulas stay formulas."""
        if callable(field):
            return lambda points, time: evaluate(field, points, time) - self.at(points)
        size = len(self.origin)
        rows = zip(field or (0.0,) * size, self.velocity.tolist(), self.gradient, strict=True)
        arms = [f"({name} - {at!r})" for name, at in zip(AXES, self.origin.tolist(), strict=False)]
        return tuple(
            f"({part}) - {speed!r}"
            + "".join(f" - {k!r}*{arm}" for k, arm in zip(slopes.tolist(), arms, strict=True) if k)
            for part, speed, slopes in rows
        )
