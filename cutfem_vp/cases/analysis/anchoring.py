"""Refusing a flow that could take on any rigid motion as a whole, and so has no one answer."""

import numpy as np

from cutfem_vp.arrays import AXES, Array, in_space
from cutfem_vp.cases.definition import Definition
from cutfem_vp.cases.symmetry import Region
from cutfem_vp.errors import InputError


def check_anchored(case: Definition, region: Region) -> None:
    """Refuse unless something stops each slide and turn in the region that is solved."""
    has_inertia_in_time = case.time is not None and case.fluid.density > 0
    if has_inertia_in_time or any(not (b.moves_freely or b.spins_freely) for b in case.bodies):
        return
    rows = np.vstack(_conditions(case, region))
    stiffness = rows.T @ rows
    values, motions = np.linalg.eigh(stiffness)
    if values[0] <= 1e-12 * values[-1]:
        slides = np.flatnonzero(np.diag(stiffness)[:3] == 0)
        turning = f"turning about {AXES[np.abs(motions[3:, 0]).argmax()]}"
        way = f"sliding along {AXES[slides[0]]}" if len(slides) else turning
        problem = f"nothing holds the fluid back from {way} as a whole, so no flow is steady"
        raise InputError("boundaries", f"{problem}; add a wall, or fix a body")


def _conditions(case: Definition, region: Region) -> list[Array]:
    """Rows whose product with an unhindered motion, a velocity and then a spin, is zero."""
    axes, sixes = np.eye(3), np.eye(6)
    middle, length = (case.lower + case.upper) / 2, np.max(case.upper - case.lower)

    def stops(points: Array, direction: Array) -> Array:
        """The rows that give a motion's velocity along a direction at the points."""
        moments = np.cross(in_space(points - middle) / length, direction)
        return np.hstack([np.broadcast_to(direction, moments.shape), moments])

    rows = [sixes[[2, 3, 4] if case.dimension == 2 else []]]
    for face in region.faces:
        wet = case.wet_samples(face)
        rows += [stops(wet, axes[axis]) for axis in np.flatnonzero(face.held)]
    for body in case.bodies:
        if not body.moves_freely:
            rows += [stops(body.center[None], direction) for direction in axes]
        if not body.spins_freely:
            rows.append(sixes[3:])
    # A periodic flow can turn only about its periodic axis.
    return rows + [np.delete(sixes[3:], axis, axis=0) for axis in np.flatnonzero(case.periodic)]
