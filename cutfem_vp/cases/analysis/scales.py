"""The reference length, speed and viscosity of a case: those of `-n` and the drag coefficient."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.analysis.fields import buoyancy
from cutfem_vp.cases.analysis.gas import gas_gradient
from cutfem_vp.cases.analysis.narrow_forces import pulse_speed, spread_force
from cutfem_vp.cases.analysis.passages import wet_area, wet_volume
from cutfem_vp.cases.analysis.wall_velocities import active_walls, wet_wall
from cutfem_vp.cases.body import Body
from cutfem_vp.cases.definition import Definition
from cutfem_vp.cases.walls import Wall
from cutfem_vp.formula import evaluate
from cutfem_vp.rheology.fluid import Fluid


@dataclass(frozen=True)
class Scales:
    length: float
    speed: float
    viscosity: float
    """At the strain rate speed / length, leaving out any yield stress."""
    small_rate: float
    """A strain rate too small to matter to the flow: the default regularization."""

    @classmethod
    def of(cls, fluid: Fluid, length: float, speed: float) -> Self:
        rate = speed / length
        return cls(length, speed, fluid.reference_viscosity(rate), 1e-3 * rate)

    @property
    def rate(self) -> float:
        return self.speed / self.length

    @property
    def stress(self) -> float:
        return self.viscosity * self.rate


def find_scales(case: Definition) -> Scales:
    length = case.reference.length or least_length(case, [wall.size for wall in case.walls])
    speed = case.reference.speed or imposed_speed(case, _spin_speed)
    if not speed:
        stress = max(_viscous_stresses(case, length))
        speed = min(length * rate_under(case, stress), pulse_speed(case))
        speed = max(speed * bool(stress), buoyant_speed(case, length)) or speed
    return Scales.of(case.fluid, length, speed)


def buoyant_speed(case: Definition, length: float) -> float:
    """As in a square that is heated from its side: bounded by viscosity, diffusion and inertia."""
    force, diffusivity = buoyancy(case)
    if not force:
        return 0.0
    stress = force * length / 32  # what the square needs to start
    viscous = length / 4 * rate_under(case, max(stress - case.fluid.yield_limit, stress / 10))
    in_layers = 3 * np.sqrt(viscous * diffusivity / length) or np.inf
    return float(min(viscous, in_layers, np.sqrt(force * length / (case.fluid.density or 1e-60))))


def _walled_axes(case: Definition) -> list[int]:
    """Those with a no-slip or velocity face at both ends."""
    held = [face.axis for face in case.faces if face.grips]
    return sorted({axis for axis in held if held.count(axis) == 2})


def least_length(case: Definition, sizes: list[float]) -> float:
    """The smallest of the bodies' sizes, or a narrower gap between walls of the box."""
    widths = case.upper - case.lower
    lengths = [min(size, widths.max()) for size in sizes]
    walls = [face.axis for face in case.faces if face.condition.type == "wall"]
    if case.ports:  # the bore of a pipe, whatever its bends
        bore = max(float(f"{port.patch.width:.2g}") for port in case.openings)
        return float(f"{min([bore, *lengths]):.12g}")
    if lengths:
        lengths += [widths[axis] for axis in _walled_axes(case) if axis in walls]
    else:
        lengths = list(widths[_walled_axes(case) or walls or [f.axis for f in case.faces]])
    return float(f"{min(lengths, default=widths.min()):.12g}")  # 2.3 - 1.3 is meant to be 1


def _spin_speed(wall: Wall) -> float:
    arm = wall.size / 2 + np.linalg.norm(wall.body.center - wall.body.shape.middle)
    return float(norm(wall.body.spin) * arm)


def mean_speeds(case: Definition) -> list[float]:
    """Of each given flow rate: the rate over the wet area that it passes through."""
    widths = np.ptp(case.wet_bounds, axis=0)
    speeds = []
    if case.fluid.flow_rate is not None:  # over the mean wet section
        volume = wet_volume(case) or widths.prod()
        speeds.append(float(norm(np.array(case.fluid.flow_rate) * widths) / volume))
    for face in (face for face in case.faces if face.flow_rate):
        area = wet_area(case, face.axis, face.position) or np.delete(widths, face.axis).prod()
        speeds.append(abs(face.flow_rate or 0.0) / area)
    return speeds + [abs(p.flow_rate) / p.patch.area for p in case.openings if p.flow_rate]


def _peak(case: Definition, greatest: Callable[[list[float]], float]) -> float:
    """The greatest value at the even times, unless those miss a pulse or a periodic drive."""
    even = greatest(case.even_times)
    whole = even if case.sample_times == case.even_times else greatest(case.sample_times)
    return whole if whole > 2 * even else even


def imposed_speed(case: Definition, spin_speed: Callable[[Wall], float]) -> float:
    """The greatest speed of one boundary relative to another; or else that of the initial state."""
    speed = _peak(case, partial(_imposed_speed, case, spin_speed))
    if not speed and case.initial.velocity is not None:
        speed = float(norm(evaluate(case.initial.velocity, case.wet_points)).max(initial=0.0))
    # With nothing to move against, as between slip faces, a body's own speed is the only scale.
    return speed or max((float(norm(body.translation)) for body in case.bodies), default=0.0)


def _imposed_speed(
    case: Definition, spin_speed: Callable[[Wall], float], times: list[float]
) -> float:
    held: list[Array] = []
    for face in (face for face in case.borders if face.grips):
        wet = case.wet_samples(face)
        held += [face.velocity(wet, time) for time in times if len(wet)]
    moving = np.concatenate([*held, np.zeros((0, case.dimension))])
    fixed = [body.translation for body in case.bodies if not body.moves_freely]
    if not fixed and case.bodies and len(moving) and not np.ptp(moving, axis=0).any():
        moving = moving[:0]  # free bodies drift along with a uniform stream
    frames = np.unique(fixed or [np.zeros(case.dimension)], axis=0)
    speeds = [norm(each - frame) for frame in frames for each in (moving, frames)]
    speeds.append(np.array([spin_speed(wall) for wall in case.walls]))
    speeds.append(np.array(mean_speeds(case)))
    speeds += [norm(w.surface_velocity(wet_wall(case, w)[0])) for w in active_walls(case)]
    return float(max(each.max(initial=0.0) for each in speeds))


def driving_gradient(case: Definition) -> float:
    """The force per volume that is left to drive a flow once the pressure has taken its part."""
    return _peak(case, partial(_driving_gradient, case))


def _driving_gradient(case: Definition, times: list[float]) -> float:
    pressures = [face.condition.pressure for face in case.borders if face.has_pressure]
    drop = np.ptp(pressures or [0.0]) / np.max(case.upper - case.lower)
    points = case.wet_points
    if not len(points):
        return float(drop)
    given = np.array([case.body_force(points, time) for time in times])
    forces = given.copy()
    if case.initial.density is not None:
        excess = evaluate(case.initial.density, points) - case.fluid.density
        forces += np.outer(excess, case.fluid.gravity or np.zeros(case.dimension))
    if not (
        pressures or any(body.gas for body in case.bodies)
    ):  # between closed faces, a uniform force is balanced at rest
        forces -= (forces.max(axis=1) + forces.min(axis=1))[:, None] / 2 * ~np.array(case.periodic)
    peaks = norm(forces).max(axis=1)
    peak, when = float(peaks.max()), int(peaks.argmax())
    if case.initial.density is None:
        peak = spread_force(case, given[when], times[when], peak)
    return float(peak + drop + gas_gradient(case))


def is_array(case: Definition) -> bool:
    """Whether the fluid meets nothing but periodic bodies."""
    return bool(case.bodies and not case.faces and not any(b.fluid_inside for b in case.bodies))


def is_slot(case: Definition) -> bool:
    return case.dimension == 2 or (not case.bodies and len(_walled_axes(case)) == 1)


def hydraulic_radius(case: Definition, width: float) -> float:
    """Of a slot or a pipe: the wall stress over the pressure gradient."""
    return width / (2 if is_slot(case) else 4)


def net_load(case: Definition, body: Body, key: str) -> Array:
    """A body's force or torque, without the part of a weight that buoyancy bears."""
    load, given = np.array(getattr(body, key) or 0.0), dict(body.given_loads)
    if body.density and key in given:
        load = load - (load - (given[key] or 0.0)) * case.fluid.density / body.density
    return load


def _viscous_stresses(case: Definition, length: float) -> Iterator[float]:
    """For each load, a rough value of the stress that is left to shear the fluid once it yields."""

    def left_over(stress: float, onset: float, least: float) -> float:
        # Casson's form follows the sphere's drag curve, and errs on the slow side in ducts.
        root = max(np.sqrt(stress) - np.sqrt(onset * case.fluid.yield_limit), 0.0)
        return max(root**2, least * stress)

    area = length ** (case.dimension - 1)
    gradient = driving_gradient(case)
    if not is_array(case):
        yield left_over(gradient * hydraulic_radius(case, length), 1.0, 1e-2)
    else:  # the bodies of a periodic array carry the whole load
        share = np.prod(case.upper - case.lower) / len(case.bodies)
        yield left_over(gradient * share / (3 * np.pi * area), 1.0, 1e-2)
    onset = 11.94 / (3 * np.pi) if case.dimension == 2 else 1 / (6 * 0.143)  # the plastic limits
    for body in case.bodies:
        force, torque = (net_load(case, body, key) for key in ("force", "torque"))
        yield left_over(np.linalg.norm(force) / (3 * np.pi * area), onset, 1e-3)
        yield left_over(np.linalg.norm(torque) / (np.pi * area * length), 0.5, 1e-2)


def rate_under(case: Definition, stress: float) -> float:
    """The strain rate at which the viscous stress reaches `stress`; 1 if nothing drives a flow."""
    if stress == 0:
        return 1.0
    low, high = 1e-30, 1e30
    for _ in range(64):
        rate = (low * high) ** 0.5
        too_slow = case.fluid.reference_viscosity(rate) * rate < stress
        low, high = (rate, high) if too_slow else (low, rate)
    return rate
