"""The part of the momentum residual that does not depend on the flow."""

from collections.abc import Callable

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.steady.batches import as_packets, as_rows
from cutfem_vp.eb.steady.faces import Faces
from cutfem_vp.eb.steady.momentum import Momentum, Work
from cutfem_vp.parallel import together


def constant_work(momentum: Momentum, faces: Faces) -> Work:
    """Of the body force and of the outlets' pressures."""
    problem, work = momentum.problem, momentum.no_work()
    gradient, dimension = problem.hydrostatic_gradient, problem.dimension

    def buoyancy(points: Array, fluxes: Array) -> None:
        fluxes[:, :, 0] = -gradient
        fluxes[:, :, 1:] = -problem.hydrostatic_pressure(points)[:, None, None] * np.eye(dimension)

    def driving_force(points: Array, fluxes: Array) -> None:
        fluxes[:, :, 0] = gradient - problem.body_force(points)

    with together(momentum.space.comm):  # a user's functions run here
        if gradient.any():
            _integrate(momentum, buoyancy, work)
            # It does work on the bodies and the faces, and exactly none on the fluid.
            on_faces = work.field.reshape(-1)[faces.indices]
            work.field[:] = 0
            work.field.reshape(-1)[faces.indices] = on_faces
        if np.any(problem.body_force(problem.scaled(problem.case.samples())) != gradient):
            _integrate(momentum, driving_force, work)
    faces.add_outlet_work(work)
    return work


def _integrate(momentum: Momentum, fill: Callable[[Array, Array], None], work: Work) -> None:
    dimension = momentum.problem.dimension
    for batch in momentum.batches:
        volumes = batch.volumes()
        real = np.flatnonzero(volumes)
        fluxes, values = (
            np.zeros((count, dimension, 1 + dimension)) for count in (volumes.size, len(real))
        )
        fill(as_rows(batch.positions())[real], values)
        fluxes[real] = values
        batch.test(as_packets(fluxes) * volumes[:, None, None], work.field, work.loads)
