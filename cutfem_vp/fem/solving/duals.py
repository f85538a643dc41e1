"""The dual flow of a gauge, which says how an error in each place bears on it.

A gauge is g . u + lift . R(u), with R the residual at every node: loads are reactions. Its dual
flow is the lift, plus what the transposed tangent needs to balance the two. Where it has the size
of a drive, that drive does so much work on the dual flow.
"""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.fem.forms.matrices import apply
from cutfem_vp.fem.output.flow import spread_probes
from cutfem_vp.fem.solving.solver import Solver
from cutfem_vp.results.answers.gauge import Gauge


def dual_flow(solver: Solver, gauge: Gauge) -> Array:
    """Collective: its velocity at the rank's own nodes."""
    equations, case, space = solver.equations, solver.case, solver.space
    constraints, scales = equations.constraints, case.scales
    solver.linearize_transposed()
    lift, nodal, sizes = solver.loads.derivative(gauge)
    on_probes, on_pressure = spread_probes(space, solver.locator, gauge)
    nodal += on_probes + gauge.weight("dissipation") * solver.budget.dissipation_slope()
    nodal += solver.varying.dual_load(gauge, lift) if solver.varying else 0.0
    forces, sources = equations.transposed_times(lift)
    momentum = apply(constraints.velocity, nodal + forces, transposed=True)
    motions = gauge.on_bodies(case, "velocity", "angular_velocity")
    amplitudes = np.tensordot(
        constraints.modes, motions * np.repeat([scales.speed, scales.rate], 3), 2
    )
    momentum[: constraints.own_modes] += amplitudes[: constraints.own_modes]
    mass = apply(constraints.pressure, on_pressure + sources, transposed=True)
    for volumes in equations.pressure_null_space:
        mass -= volumes * space.comm.allreduce(mass[volumes != 0].sum())

    powers = sizes - [space.comm.allreduce(np.vdot(d.nodal, lift)) for d in equations.drives]
    step = solver.newton.targets.balance(*solver.linear.solve(momentum, mass), powers)[0]
    return lift + apply(constraints.velocity, step).reshape(lift.shape)
