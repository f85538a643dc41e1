"""The length, speed and viscosity that a case sets for itself, whatever its units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.formula import evaluate

if TYPE_CHECKING:
    from cutfem_vp.cases.case import Case


@dataclass(frozen=True)
class Scales:
    length: float
    speed: float
    viscosity: float
    """At the strain rate speed / length, leaving out any yield stress."""
    small_rate: float
    """A strain rate too small to matter to the flow: the default regularization."""

    @property
    def rate(self) -> float:
        return self.speed / self.length

    @property
    def stress(self) -> float:
        return self.viscosity * self.rate


def find_scales(case: Case) -> Scales:
    length = case.reference.length or _length(case)
    speed = case.reference.speed or _imposed_speed(case)
    small_rate = 1e-3 * speed / length
    if not speed:
        # This overestimates the flow of a fluid that barely yields, hence the wider margin.
        speed = length * _rate_under(case, _driving_stress(case, length))
        small_rate = 1e-5 * speed / length
    return Scales(length, speed, case.fluid.reference_viscosity(speed / length), small_rate)


def _length(case: Case) -> float:
    """The smallest body, or the narrowest gap between faces if that is smaller."""
    widths = case.upper - case.lower
    gaps = [widths[face.axis] for face in case.faces] if not case.bodies else []
    sizes = [min(body.shape.size, widths.max()) for body in case.bodies]
    return float(min(gaps + sizes, default=widths.min()))


def _imposed_speed(case: Case) -> float:
    """The greatest speed of one boundary relative to another, or of the initial state."""
    held: list[Array] = []
    for face in (face for face in case.faces if all(face.held)):
        points = face.samples(case.lower, case.upper)
        wet = points[case.distance(points) > 0]
        held += [face.velocity(wet, time) for time in case.sample_times]
    moving = np.concatenate([*held, np.zeros((0, case.dimension))])
    fixed = [body.translation for body in case.bodies if not body.moves_freely]
    speeds = [norm(moving - frame) for frame in fixed or [np.zeros(case.dimension)]]
    speeds += [norm(np.array(fixed) - frame) for frame in fixed]
    speeds += [norm(body.spin)[None] * body.shape.size / 2 for body in case.bodies]
    if case.initial.velocity is not None:
        speeds.append(norm(evaluate(case.initial.velocity, case.samples())))
    return float(max(each.max(initial=0.0) for each in speeds))


def _driving_stress(case: Case, length: float) -> float:
    area = length ** (case.dimension - 1)
    pressures = [face.condition.pressure for face in case.faces if face.is_open]
    points = case.samples()
    force = max(norm(case.body_force(points, time)).max() for time in case.sample_times)
    gradient = force + np.ptp(pressures or [0.0]) / np.max(case.upper - case.lower)
    stresses = [gradient * length / 4]
    for body in case.bodies:
        stresses.append(np.linalg.norm(body.force or 0.0) / (3 * np.pi * area))
        stresses.append(np.linalg.norm(body.torque or 0.0) / (np.pi * area * length))
    return float(max(stresses))


def _rate_under(case: Case, stress: float) -> float:
    """The strain rate at which the viscous stress reaches `stress`; 1 if nothing drives a flow."""
    if stress == 0:
        return 1.0
    low, high = 1e-30, 1e30
    for _ in range(64):
        rate = (low * high) ** 0.5
        too_slow = case.fluid.reference_viscosity(rate) * rate < stress
        low, high = (rate, high) if too_slow else (low, rate)
    return rate
