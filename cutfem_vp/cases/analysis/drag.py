"""The drag coefficient of a case."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cutfem_vp.arrays import Array
from cutfem_vp.cases.analysis.scales import Scales
from cutfem_vp.cases.definition import Definition
from cutfem_vp.errors import InputError


@dataclass(frozen=True, eq=False)
class Drag:
    body: str
    direction: Array
    reference_force: float

    def coefficient(self, force: ArrayLike) -> float:
        return float(
            np.asarray(force)[: len(self.direction)] @ self.direction / self.reference_force
        )


def define_drag(case: Definition, scales: Scales) -> Drag | None:
    """As `[reference]` says. Without it, a body in a uniform stream gets C_D in 2D, C_S in 3D."""
    reference, stream = case.reference, find_stream(case)
    particles = [body for body in case.bodies if not (body.fluid_inside or body.gas)]
    named = [body for body in case.bodies if body.name == reference.body]
    body = next(iter(named or particles), None)
    direction = None
    if body is not None:
        direction = np.array(reference.direction) if reference.direction else None
        if direction is None and not body.moves_freely and stream is not None:
            direction = stream - body.translation
    if body is None or direction is None or not direction.any():
        if reference.drag:
            raise InputError("reference.direction", "is missing, and no stream passes a body")
        return None

    length, flat = scales.length, case.dimension == 2
    viscous = scales.stress * (length if flat else length**2)
    frontal_area = length if flat else np.pi * length**2 / 4
    force = {
        "viscous": viscous,
        "stokes": 3 * np.pi * viscous,
        "inertial": case.fluid.density * scales.speed**2 * frontal_area / 2,
    }[reference.drag or ("viscous" if flat else "stokes")]
    if force == 0:
        raise InputError("reference.drag", "'inertial' needs a density; or use 'viscous'")
    return Drag(body.name, direction / np.linalg.norm(direction), force)


def find_stream(case: Definition) -> Array | None:
    wet = [(face, case.wet_samples(face)) for face in case.borders if face.grips]
    velocities = [face.velocity(points) for face, points in wet if len(points)]
    if not velocities:
        return None
    distinct = np.unique(np.concatenate(velocities), axis=0)
    return distinct[0] if len(distinct) == 1 else None
