"""The scales of the flow itself: the equipment's own length, and the true speed.

The reference scales follow the thinnest body, as `-n` must. These follow a vane's diameter or a
plate's width, however thin its blades are. They choose the regularization.
"""

from collections.abc import Iterator

import numpy as np

from cutfem_vp.arrays import Array, lattice, norm
from cutfem_vp.cases.analysis import scales
from cutfem_vp.cases.analysis.narrow_forces import pulse_speed
from cutfem_vp.cases.analysis.passages import wet_volume
from cutfem_vp.cases.analysis.scales import Scales
from cutfem_vp.cases.definition import Definition
from cutfem_vp.cases.forces import mean_force
from cutfem_vp.cases.walls import Wall

_PUNCH = 2 + np.pi
"""Prandtl's bearing pressure under a flat punch, over the yield stress."""
_LEAST_EXCESS = 0.1
"""The share of a load that is taken to shear the fluid, however near its threshold it seems."""


def find_flow_scales(case: Definition) -> Scales:
    length = case.reference.length or _length(case)
    speed = case.reference.speed or scales.imposed_speed(case, tip_speed)
    if not speed:
        stress = max(_mean_stresses(case, length))
        speed = min(length * _rate_past_yield(case, stress), pulse_speed(case))
        speed = max(speed * bool(stress), scales.buoyant_speed(case, length)) or speed
    return Scales.of(case.fluid, length, speed)


def is_speed_imposed(case: Definition) -> bool:
    """Whether anything has a given speed; if not, the speed is estimated from the loads."""
    return bool(scales.imposed_speed(case, tip_speed))


def speed_share(case: Definition, flow: Scales) -> float:
    """The part of the speed that counts for inertia: all of it, unless pressures drive a duct.

    There the speed is the wall's shear rate times the bore: eight times a pipe's mean speed.
    """
    has_others = any(b.is_free or not b.sticks for b in case.bodies)
    has_others = has_others or any(face.slip for face in case.faces)
    has_others = has_others or bool(case.fields or case.reference.speed) or is_speed_imposed(case)
    if has_others or sum(border.has_pressure for border in case.borders) < 2:
        return 1.0
    width = _widest(case, flow.length) if case.bodies else flow.length
    stress = scales.driving_gradient(case) * scales.hydraulic_radius(case, width)
    if case.ports:  # a bent duct is longer than its box
        ends = sum(port.patch.area for port in case.openings) / 2
        section = max(ends, np.pi / 4 * width**2 if case.dimension == 3 else width)
        stress /= max(1.0, wet_volume(case) / section / np.max(case.upper - case.lower))
    mean = width * scales.rate_under(case, _excess(case, stress)) / (8 - 2 * scales.is_slot(case))
    return min(1.0, mean / flow.speed)


def _widest(case: Definition, length: float) -> float:
    """The widest passage. The samples just miss its middle."""
    return float(2.2 * case.distance(case.wet_points).max(initial=0.0) or length)


def _axis(wall: Wall) -> Array:
    """The body's prescribed spin, or the torque on it. Zero if it has neither."""
    return np.array(wall.body.torque or wall.body.spin)


def rotors(case: Definition) -> list[Wall]:
    """The bodies that are turned in the fluid."""
    return [wall for wall in case.walls if _axis(wall).any()]


def _length(case: Definition) -> float:
    """The diameter of the smallest rotor; or else the smallest body's width, or a narrower gap."""
    diameters = [swept_diameter(wall) for wall in rotors(case) if not wall.body.fluid_inside]
    if diameters:
        return float(f"{min(diameters):.12g}")
    return scales.least_length(case, [_girth(wall) for wall in case.walls])


def _girth(wall: Wall) -> float:
    if wall.body.fluid_inside:
        return wall.size
    widths, extents = wall.upper - wall.lower, np.ptp(wall.body.shape.bounds(), axis=0)
    spans = extents >= widths
    if spans.sum() == len(spans) - 1:
        return float(widths[~spans][0])  # a plate right through the box divides it
    return wall.girth


def _reach(wall: Wall, directions: Array) -> Array:
    """How far the body reaches from its pivot along each unit vector, within the box."""
    body, size = wall.body, len(wall.lower)
    directions = directions[:, :size]
    corners = lattice(*np.transpose([wall.lower, wall.upper]))
    box = (corners @ directions.T).max(axis=0)
    own = np.array([body.shape.extent(direction) for direction in directions])
    return np.where(np.isfinite(own), own, box) - directions @ body.center


def _across(axis: Array) -> Array:
    """Two unit vectors at right angles to a spatial one, and to each other."""
    return np.linalg.svd(axis[None])[2][1:]


def _radii(wall: Wall, axis: Array | None = None) -> Array:
    """The body's reach at even steps all round an axis, by default that of its rotation."""
    angles = np.linspace(0, 2 * np.pi, 72, endpoint=False)
    across = _across(_axis(wall) if axis is None else axis)
    return _reach(wall, np.column_stack([np.cos(angles), np.sin(angles)]) @ across)


def round_radius(wall: Wall, axis: Array) -> float:
    """The radius of a body whose outline along an axis is a circle, to 2%; of any other, zero."""
    diameters = _radii(wall, axis).reshape(2, -1).sum(axis=0)
    return float(diameters.mean() / 2) if np.ptp(diameters) < 0.02 * diameters.max() else 0.0


def swept_diameter(wall: Wall) -> float:
    return float(_radii(wall).reshape(2, -1).sum(axis=0).max())


def tip_speed(wall: Wall) -> float:
    spin = float(norm(wall.body.spin))
    return spin and float(f"{spin * _radii(wall).max():.12g}")


def _widths(wall: Wall, directions: Array) -> Array:
    return _reach(wall, directions) + _reach(wall, -directions)


def _bearing_area(wall: Wall, force: Array) -> float:
    """About the force that starts the body moving, over the yield stress.

    It has a punch's pressure before and behind, and the yield stress along its sides.
    """
    along, *across = _widths(wall, np.linalg.svd(force[None])[2])
    if len(across) == 1:
        return float(2 * _PUNCH * across[0] + 2 * along)
    return float(np.pi / 4 * (2 * _PUNCH * np.prod(across) + 2 * sum(across) * along))


def _swept_moment(wall: Wall) -> float:
    """The torque that shears the cylinder which the body sweeps, over the yield stress."""
    radius, axis = _radii(wall).max(), _axis(wall)
    if len(wall.lower) == 2:
        return float(2 * np.pi * radius**2)
    height = _widths(wall, axis[None] / norm(axis))[0]
    is_endless = height >= (wall.upper - wall.lower) @ np.abs(axis) / norm(axis)
    return float(2 * np.pi * radius**2 * (height + 2 * radius / 3 * (not is_endless)))


def _mean_stresses(case: Definition, length: float) -> Iterator[float]:
    """For each load, the stress that it puts on the fluid: the yield stress, as flow starts."""
    gradient = scales.driving_gradient(case)
    if gradient and not scales.is_array(case):
        # An annulus is narrower than its bodies.
        yield gradient * scales.hydraulic_radius(case, min(length, _widest(case, length)))
    elif gradient:  # the bodies carry the whole load
        force = mean_force(case)
        force = force if force.any() else np.ones(case.dimension)
        area = sum(_bearing_area(wall, force) for wall in case.walls)
        yield gradient * float(np.prod(case.upper - case.lower)) / area
    yield 0.0
    for wall in case.walls:
        if (force := scales.net_load(case, wall.body, "force")).any():
            yield float(norm(force)) / _bearing_area(wall, force)
        if (torque := scales.net_load(case, wall.body, "torque")).any():
            yield float(norm(torque)) / _swept_moment(wall)


def _excess(case: Definition, stress: float) -> float:
    return max(stress - case.fluid.yield_limit, _LEAST_EXCESS * stress)


def _rate_past_yield(case: Definition, stress: float) -> float:
    """Speed over length: the rate in the sheared layers, times their share of the length.

    For a Bingham fluid this is Casson's form, (sqrt(stress) - sqrt(yield stress))^2 / viscosity.
    """
    excess = _excess(case, stress)
    share = excess / (stress**0.5 + (stress - excess) ** 0.5) ** 2 if stress else 1.0
    return share * scales.rate_under(case, excess)
