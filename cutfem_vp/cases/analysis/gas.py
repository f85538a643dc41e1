"""What a case with free surfaces may not ask for, and which gases' pressures are to be found."""

import numpy as np

from cutfem_vp.arrays import Array, norm
from cutfem_vp.cases.analysis.wall_velocities import wet_wall
from cutfem_vp.cases.definition import Definition
from cutfem_vp.cases.symmetry import Mirror
from cutfem_vp.cases.walls import Wall
from cutfem_vp.errors import InputError


def has_air(case: Definition) -> bool:
    """Whether the liquid lies in open air, which gives way to any inflow."""
    return any(body.gas and body.fluid_inside for body in case.bodies)


def is_level(case: Definition, wall: Wall) -> bool:
    """Whether a gas's surface lies at one height, so that a uniform weight does no work."""
    if wall.body.is_tracked:
        return False
    weight = case.body_force(case.wet_points).mean(axis=0)
    heights = wet_wall(case, wall)[0] @ weight
    return not len(heights) or bool(np.ptp(heights) < 1e-6 * norm(weight) * wall.size)


def check_gas(case: Definition) -> None:
    for index in (index for index, body in enumerate(case.bodies) if body.gas):
        body, key = case.bodies[index], f"bodies.{index}.gas"
        if case.domain.mesh is not None:
            raise InputError(key, "a given mesh has no free surface; describe the case by shapes")
        if body.fluid_inside and any(b.gas and b.fluid_inside for b in case.bodies[:index]):
            raise InputError(key, "there is one open air; give all the liquid as its one union")
    for index, port in enumerate(case.openings):
        gaps = (wall.distance(port.patch.samples).min() for wall in case.walls if wall.body.gas)
        if not port.has_pressure and min(gaps, default=0.0) < -port.patch.slack:
            cure = "let the liquid cover it from the start"
            raise InputError(f"ports.{index}", f"'{port.name}' feeds the gas; {cure}")


def gas_gradient(case: Definition) -> float:
    """About the pressure gradient of a tension, or of the air's pressure against an outlet's."""
    outlets = [face.condition.pressure for face in case.borders if face.has_pressure]
    drops = [abs(p - b.pressure) for b in case.bodies if b.gas and b.fluid_inside for p in outlets]
    pulls = [wall.body.tension / wall.size**2 for wall in case.walls]
    return float(max([*pulls, max(drops, default=0.0) / np.max(case.upper - case.lower)]))


def gas_pressures(
    case: Definition, mirrors: tuple[Mirror, ...], touches: Array, is_vented: Array
) -> dict[int, float | None]:
    """By body, for those that are solved with: the pressure, or None if it is to be found.

    `touches[body, pocket]` marks the connected parts of the liquid that each gas meets. Where
    nothing else sets the level of the pressure, the first bubble does: the liquid keeps its volume.
    """
    pressures: dict[int, float | None] = {}
    left, is_vented = np.flatnonzero(touches.any(axis=1)).tolist(), is_vented.copy()
    for index in left:
        halving = [m.level for m in mirrors if m.parity < 0 and m.images[index] == index]
        if case.bodies[index].fluid_inside or halving:
            pressures[index] = halving[0] if halving else case.bodies[index].pressure
            is_vented |= touches[index]
    while left := [index for index in left if index not in pressures]:
        index = max(left, key=lambda index: (touches[index] & is_vented).any())
        pressures[index] = None if (touches[index] & is_vented).any() else 0.0
        is_vented |= touches[index]
    return pressures
