"""Warnings for answers that are not the real flow's: past laminar flow, or with walls that rub.

The criteria for laminar flow take the wall stress from the fluid's own flow curve, in a pipe or
between cylinders. So they hold for every law, and do not depend on entrances, ends or the grid.
"""

from collections.abc import Callable, Iterator

import numpy as np

from cutfem_vp.arrays import Array, in_space, norm
from cutfem_vp.cases.analysis.equipment import round_radius
from cutfem_vp.cases.analysis.passages import wet_area, wetted_perimeter
from cutfem_vp.cases.boundaries import face_name
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.walls import Wall
from cutfem_vp.results.solution import Solution

TRANSITION = 2100.0
"""The generalized Reynolds number up to which flow in a duct is laminar."""


def regime_warnings(result: Solution) -> list[str]:
    if result.at_rest or result.is_limit:
        return []
    rubbing = dict.fromkeys(each.body for each in result.case.contacts if not each.is_resting)
    warnings = [
        f"the error bars do not hold for '{name}': the force in its contact has no limit"
        for name in rubbing
        if result.error_estimate is not None
    ]
    if not result.case.fluid.density:
        return warnings
    if (reynolds := duct_reynolds(result)) > TRANSITION:
        warnings.append(
            f"the duct's generalized Reynolds number is {float(f'{reynolds:.3g}'):,.0f}, past "
            f"transition at about {TRANSITION:,.0f}: the real flow may be turbulent and need more "
            "pressure, which no error bar here covers"
        )
    for name, excess in taylor_excesses(result):
        if excess > 1:
            warnings.append(
                f"the Taylor number of '{name}' is {excess:.3g} times that at which Taylor "
                "vortices set in: the real flow may have them and need more torque, which no "
                "error bar here covers"
            )
    return warnings


def _wall_stress(case: Case, target: float, flow: Callable[[Array, Array], float]) -> float:
    """The stress at which `flow`, of the flow curve's rates and stresses up to it, is `target`."""
    law, low, high = case.resolved_fluid.law(), 1e-3 * target, 1e9 * target
    for _ in range(30):
        top = (low * high) ** 0.5
        rates = top * np.geomspace(1e-8, 1, 2000)
        stresses = rates * law(rates)[0]
        low, high = (top, high) if flow(rates, stresses) < target else (low, top)
    return float(stresses[-1])


def _pipe_rate(rates: Array, stresses: Array) -> float:
    """8 x mean speed / diameter, by Rabinowitsch and Mooney's integral."""
    return float(4 / 3 * np.trapezoid(rates, (stresses / stresses[-1]) ** 3))


def _slit_rate(rates: Array, stresses: Array) -> float:
    """2 x mean speed / half width."""
    return float(np.trapezoid(rates, (stresses / stresses[-1]) ** 2))


def developed_stress(case: Case, speed: float, radius: float, dimension: int = 3) -> float:
    """On the wall of a pipe, or in 2D of a slit, with this mean speed and area over perimeter."""
    return _wall_stress(case, 2 * speed / radius, _pipe_rate if dimension == 3 else _slit_rate)


def duct_reynolds(result: Solution) -> float:
    """Metzner and Reed's, on the hydraulic diameter: the greatest at any end of a duct."""
    case, numbers = result.case, [0.0]
    for axis, side in np.ndindex(case.dimension, 2):
        face = result.faces.get(face_name(axis, side))
        position = float((case.lower, case.upper)[side][axis])
        if face is None or not face.flow_rate or not (area := wet_area(case, axis, position)):
            continue
        speed = abs(face.flow_rate) / area
        if speed > 1e-9 * case.scales.speed and (rim := wetted_perimeter(case, axis, position)):
            stress = developed_stress(case, speed, area / rim)
            numbers.append(8 * case.fluid.density * speed**2 / stress)
    for port in (port for port in case.openings if port.name in result.ports):
        speed = abs(result.ports[port.name].flow_rate) / port.patch.area
        if speed > 1e-9 * case.scales.speed:
            stress = developed_stress(case, speed, port.patch.area / port.patch.perimeter)
            numbers.append(8 * case.fluid.density * speed**2 / stress)
    return max(numbers)


def taylor_excesses(result: Solution) -> Iterator[tuple[str, float]]:
    """For each round rotor in a round vessel, its Taylor number over the critical one."""
    case = result.case
    for rotor in (wall for wall in case.walls if not wall.body.fluid_inside):
        if not (speed := float(norm(spin := result.motion(rotor.body.name)[1]))):
            continue
        axis = spin / speed
        for vessel in (wall for wall in case.walls if wall.body.fluid_inside):
            inner, outer = round_radius(rotor, axis), round_radius(vessel, axis)
            if 0 < inner < outer and _length(case, rotor, axis) > outer - inner:
                ratio = float(result.motion(vessel.body.name)[1] @ axis) / speed
                yield rotor.body.name, _taylor_excess(case, inner, outer, speed, ratio)


def _length(case: Case, rotor: Wall, axis: Array) -> float:
    """Along its axis. A disc that is thinner than its gap has no room for vortices."""
    if case.dimension == 2 or in_space(np.array(case.periodic)) @ np.abs(axis):
        return np.inf
    return rotor.body.shape.extent(axis) + rotor.body.shape.extent(-axis)


def _taylor_excess(case: Case, inner: float, outer: float, spin: float, ratio: float) -> float:
    """That of a Newtonian fluid with the same torque, in the layer that is sheared.

    `ratio` is the vessel's spin over the rotor's.
    """
    if ratio >= (inner / outer) ** 2:  # stable, by Rayleigh's criterion
        return 0.0

    def relative_spin(rates: Array, stresses: Array) -> float:
        in_gap = np.maximum(stresses / stresses[-1], (inner / outer) ** 2)
        return float(np.trapezoid(rates, np.log(in_gap)) / 2)

    stress = _wall_stress(case, spin * (1 - ratio), relative_spin)
    eta = max(inner / outer, min(case.fluid.yield_limit / stress, 1.0) ** 0.5)
    if eta == 1:
        return 0.0
    viscosity = stress * (1 - eta**2) / (2 * spin * (1 - ratio))
    reynolds = case.fluid.density * spin * inner * (inner / eta - inner) / viscosity
    # Esser and Grossmann's onset in a vessel at rest, which tends to Taylor's in a narrow gap.
    critical = 41.3 * (1 + eta) ** 2 / (2 * eta * np.sqrt((1 - eta) * (3 + eta)))
    # How the vessel's spin moves the onset in a narrow gap, with its limit in counter-rotation.
    raised = max(1 / (1 + max(ratio, -0.5)), 0.345 * (1 - ratio) ** 4)
    return float((reynolds / critical) ** 2 * (1 - ratio / eta**2) / raised)
