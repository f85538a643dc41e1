"""The parts of the residual that do not depend on the flow."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.forms.dirichlet import Dirichlet
from cutfem_vp.eb.steady.forms.vectors import Local
from cutfem_vp.parallel import together


def add_loads(cutting: Cutting, out: Local) -> Array:
    """Add -(f, v) + <outlet pressure, v . n>, and return this rank's part of the force in it."""
    problem, resultant = cutting.problem, np.zeros(cutting.problem.components)
    with together(cutting.space.comm):  # a user's functions run here
        for batch in cutting.batches if problem.has_body_force else ():
            fluxes = batch.no_fluxes(problem.components)
            fluxes[:, :, 0] = -batch.volumes[:, None] * batch.in_lanes(
                problem.driving_force(batch.points())
            )
            resultant -= fluxes[:, :, 0].sum(axis=(0, 2))
            batch.integrate_velocity(fluxes, out.field, out.rigid)
    for side in (side for side in problem.frame.sides if side.is_outlet):
        for batch in cutting.sides[side.axis, side.side]:
            fluxes = batch.no_fluxes(problem.components)
            fluxes[:, side.axis, 0] = side.outward * problem.outlet_pressure(side) * batch.volumes
            resultant[side.axis] -= fluxes.sum()
            batch.integrate_velocity(fluxes, out.field, out.rigid)
    return resultant


def add_unit_force(cutting: Cutting, out: Local) -> Local:
    """Add (f, v) for a uniform force whose sum is one along every axis."""
    volume = cutting.volume
    for batch in cutting.batches:
        fluxes = batch.no_fluxes(len(out.field))
        fluxes[:, :, 0] = batch.volumes[:, None] / volume
        batch.integrate_velocity(fluxes, out.field, out.rigid)
    return out


def given_inflow(cutting: Cutting, nodes: Space, dirichlet: Dirichlet) -> Array:
    """The local part of -<q, g . n> on the faces where the normal velocity g . n is given."""
    local = nodes.zeros(1)
    for side, velocities in dirichlet.given.items():
        for batch, given in zip(cutting.sides[side.axis, side.side], velocities, strict=True):
            if not side.is_open and given[:, side.axis].any():
                inflow = -side.outward * batch.volumes * batch.in_lanes(given[:, side.axis])
                batch.integrate_nodal(nodes, inflow[:, None, None], local)
    return local
