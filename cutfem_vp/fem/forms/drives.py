"""Loads of unknown size, each of which holds its own power at a target.

A pressure gradient holds a flow rate along the periodic axes, and a face's pressure the flow rate
through it. In a plastic limit, the multiple of the given loads holds their power.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from scipy.linalg import orth

from cutfem_vp.arrays import Array, norm
from cutfem_vp.errors import InputError
from cutfem_vp.fem.forms.constraints import Constraints
from cutfem_vp.fem.forms.matrices import apply
from cutfem_vp.spec import value_at


@dataclass(eq=False, kw_only=True)
class Drive:
    """All is in the case's own scales, on the meshed part of the box, and for a `size` of one."""

    nodal: Array
    """The force on each own node."""
    work: Array
    """Its work in each unknown."""
    target: float
    size: float = 0.0
    aim: Callable[[float], float] | None = None
    """The target at any time, of a flow rate."""
    direction: Array | None = None
    """Of minus a pressure gradient, along the case's axes."""
    boundary: int | None = None
    """The number of the side or the port that a pressure acts on."""


def flow_rate_drives(constraints: Constraints) -> list[Drive]:
    space, frame, case = constraints.space, constraints.frame, constraints.frame.case
    region = case.region(frame.mirrors)
    unit = case.scales.speed * frame.length ** (case.dimension - 1)

    def drive(nodal: Array, rates: tuple[float, ...], shares: Array | float) -> Drive:
        def aim(time: float) -> float:
            return float(np.sum(np.multiply([value_at(rate, time) for rate in rates], shares)))

        work = apply(constraints.velocity, nodal, transposed=True)
        return Drive(nodal=nodal, work=work, target=aim(0.0), aim=aim)

    drives = []
    for side in frame.sides:
        if side.face and side.face.flow_rate is not None:
            share = region.flow_fraction(side.face.axis) / frame.depth / unit
            drives.append(drive(space.unit_pressure(side), (side.face.flow_rate,), share))
            drives[-1].boundary = space.number(side)
    for port in frame.ports:
        if port.flow_rate is not None:
            share = port.share(frame.mirrors) / unit
            drives.append(drive(space.unit_pressure(port), (port.flow_rate,), share))
            drives[-1].boundary = space.number(port)
    if case.fluid.flow_rate is None:
        return drives

    # A flow rate times its period is the integral of the velocity, which is a vector.
    periods = (case.upper - case.lower) / frame.length
    wanted = np.array(case.fluid.flow_rate) * periods / unit
    directions = _passages(constraints)
    if norm(wanted - wanted @ directions.T @ directions) > 1e-3 * norm(wanted):
        problem = "no passage runs through the box in that direction; open one, or change the rates"
        raise InputError("fluid.flow_rate", problem)
    volumes = space.node_volumes()[:, None]
    for direction in directions:
        nodal = volumes * (frame.components @ direction)
        for index, (nodes, _) in enumerate(constraints.arms):
            nodal[nodes] += gradient_push(constraints, index, direction)
        drives.append(drive(nodal, case.fluid.flow_rate, direction * periods / unit / frame.copies))
        drives[-1].direction = direction
    return drives


def gradient_push(constraints: Constraints, body: int, direction: Array) -> Array:
    """The force on each own node of a body, of a pressure that falls by one along `direction`."""
    space, (nodes, arms) = constraints.space, constraints.arms[body]
    normal = ufl.dot(
        ufl.FacetNormal(space.mesh), space.in_plane(ufl.TestFunction(space.velocities))
    )
    pushes = space.assemble(space.compile(normal * space.weight * space.over([body])))
    return -pushes[nodes] * (arms @ direction)[:, None]


def _passages(constraints: Constraints) -> Array:
    """Orthonormal rows that span the net flows which the walls and the mirrors allow."""
    frame, case = constraints.frame, constraints.frame.case
    ways = np.vstack(
        [constraints.space.passages @ frame.basis, frame.components[frame.dimension :]]
    )
    signs = [mirror.vector_signs(case.dimension) > 0 for mirror in frame.mirrors]
    ways = ways * np.all([np.array(case.periodic), *signs], axis=0)
    return orth(ways.T, rcond=1e-6).T if norm(ways).max(initial=0.0) > 1e-6 else ways[:0]
