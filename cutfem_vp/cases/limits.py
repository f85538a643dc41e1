"""The case whose flow is another's plastic limit: the mechanism by which it starts to move."""

from typing import Any

import numpy as np

from cutfem_vp.cases.analysis.equipment import is_speed_imposed
from cutfem_vp.cases.boundaries import Boundaries, Boundary, Face
from cutfem_vp.cases.case import Case, unchecked
from cutfem_vp.cases.slip import Slip
from cutfem_vp.cases.tables import Initial
from cutfem_vp.errors import InputError
from cutfem_vp.rheology import Bingham

_VISCOUS_PART = 2e-4
"""1 / Bi over the accuracy. Viscosity adds about Bi^-0.7 to a limit load, and less on any grid."""


def is_load_driven(case: Case) -> bool:
    """Whether only forces, torques and pressures drive it, so that the yield stress may hold it."""
    with unchecked():
        return not is_speed_imposed(case.replace(initial=Initial()))


def plastic_case(case: Case, accuracy: float, sliding: bool = True) -> Case:
    """With no inertia, and so little viscosity that it changes a load by far less than `accuracy`.

    A mechanism slides along a wall in a layer of no thickness, which no grid resolves. With
    `sliding`, the walls slip at the fluid's yield stress instead, which has the same limit.
    If loads drive the case, a stream that carries everything along is stopped.
    """
    fluid, is_loaded = case.fluid, is_load_driven(case)
    is_stream = case.stream is not None and case.stream.any()
    if not fluid.yield_limit:
        raise InputError("fluid", "has no yield stress, so any load moves it")

    local = {key: each for key, each in fluid.varying if key == "yield_stress"}
    if local and any(slip.yield_stress for slip in case.slips.values()):
        problem = "has no known onset on a wall that slips at a threshold; give a number"
        raise InputError("fluid.yield_stress", f"as a formula, {problem}")

    def slip_of(given: Slip | None) -> Slip | None:
        if given is None:
            return Slip(yield_stress=fluid.yield_limit) if sliding else None
        return Slip(yield_stress=min(given.yield_stress, fluid.yield_limit))

    def condition(face: Face) -> Boundary:
        if is_loaded and face.grips:
            return Boundary(type="wall", slip=slip_of(face.slip))
        if face.slip or (face.grips and not is_stream and _is_closed(case, face)):
            return Boundary(type="wall", value=face.condition.value, slip=slip_of(face.slip))
        return face.condition.replace(density=None)

    scales = case.flow_scales
    plastic = Bingham(
        yield_stress=fluid.yield_limit,
        viscosity=_VISCOUS_PART * accuracy * fluid.yield_limit / scales.rate,
        body_force=_with_weight(case),
        flow_rate=fluid.flow_rate,
        varying=tuple((local | _varying_force(case)).items()),
    )
    with unchecked():
        return case.replace(
            fluid=plastic,
            bodies=[
                body.replace(
                    slip=None if body.wall_velocity or body.gas else slip_of(body.slip),
                    velocity=None if is_loaded else body.velocity,
                )
                for body in case.bodies
            ],
            boundaries=Boundaries(**{face.name: condition(face) for face in case.faces}),
            reference=case.reference.replace(drag=None, speed=scales.speed),
            time=None,
            initial=Initial(),
            exact=None,
        )


def _is_closed(case: Case, face: Face) -> bool:
    points = case.wet_samples(face)
    return not (len(points) and face.velocity(points)[:, face.axis].any())


def _varying_force(case: Case) -> dict[str, str]:
    """The formulas of the body force, with a weight that varies."""
    fluid, parts = case.fluid, {}
    for axis, pull in enumerate(fluid.gravity or (0.0,) * case.dimension):
        if (key := f"body_force.{axis}") in fluid.formulas or (
            pull and "density" in fluid.formulas
        ):
            if callable(fluid.body_force):
                raise InputError("fluid.body_force", "with a density that varies, give formulas")
            own = fluid.formulas.get(key, fluid.body_force[axis] if fluid.body_force else 0.0)
            parts[key] = f"({own}) + ({fluid.formulas.get('density', fluid.density)}) * {pull!r}"
    return parts


def _with_weight(case: Case) -> Any:
    """The body force, with the weight that the density gave."""
    force, weight = case.fluid.body_force, case.fluid.density * np.array(case.fluid.gravity or 0.0)
    if not weight.any():
        return force
    if callable(force):
        return case.body_force
    return tuple(
        f"({part}) + {extra!r}"
        for part, extra in zip(force or (0.0,) * case.dimension, weight.tolist(), strict=True)
    )
