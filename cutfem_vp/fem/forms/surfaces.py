"""The loads of the gases on their free surfaces, where no condition holds the velocity."""

import numpy as np
import ufl

from cutfem_vp.arrays import Array
from cutfem_vp.cases.analysis.gas import gas_pressures
from cutfem_vp.fem.forms.constraints import Constraints
from cutfem_vp.fem.forms.drives import Drive
from cutfem_vp.fem.forms.matrices import apply


def gas_loads(constraints: Constraints) -> tuple[Array, list[Drive]]:
    """The given forces on each own node, and the drives that keep the bubbles' volumes."""
    space, frame, case = constraints.space, constraints.frame, constraints.frame.case
    load = np.zeros(constraints.shape)
    drives: list[Drive] = []
    if not any(body.gas for body in case.bodies):
        return load, drives
    met = np.zeros((len(space.on_boundary), space.component_count))
    for marks, row in zip(space.on_boundary, met, strict=True):
        row[space.at_nodes(space.vertex_components)[marks].astype(int)] = 1
    met = space.comm.allreduce(met) > 0
    vents = [side for side in frame.sides if side.face and side.face.is_open]
    numbers = [*map(space.number, vents), *(space.number(p) for p in frame.ports if p.is_open)]
    touches = met[: len(case.bodies)] & np.c_[[body.gas for body in case.bodies]]
    pressures = gas_pressures(case, frame.mirrors, touches, met[numbers].any(axis=0))
    normal, test = ufl.FacetNormal(space.mesh), space.in_plane(ufl.TestFunction(space.velocities))
    stretch = space.divergence(test) - space.weight * ufl.dot(ufl.grad(test) * normal, normal)
    for body, pressure in pressures.items():
        over = space.over([body])
        unit = -space.assemble(space.compile(ufl.dot(normal, test) * space.weight * over))
        if pressure is None:
            work = apply(constraints.velocity, unit, transposed=True)
            drives.append(Drive(nodal=unit, work=work, target=0.0))
        load += unit * (pressure or 0.0) / case.scales.stress
        if tension := case.bodies[body].tension / (case.scales.stress * frame.length):
            pulls = -tension * space.assemble(space.compile(stretch * over))
            for side in vents:  # the surface goes on beyond
                pulls[space.on_boundary[space.number(side), : len(pulls)], side.axis] = 0
            load += pulls
    return load, drives
