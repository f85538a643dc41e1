"""The dual flow of a gauge, which says how an error in each place bears on it.

A gauge is g . u + lift . R(u), with R the residual of every coefficient and motion: loads are
reactions. Its dual flow is the lift, plus what the transposed tangent needs to balance the two.
For a body's force, that is the flow which moving the body would add. In a gap or a plug it is
strong, however little the true one dissipates there.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.keys import contains
from cutfem_vp.eb.steady.cut.batches import PACKETS, cell_batch, in_packets, pieces
from cutfem_vp.eb.steady.cut.laws import laws, viscosities
from cutfem_vp.eb.steady.forms.equations import Equations
from cutfem_vp.eb.steady.forms.vectors import Sums, Unknowns
from cutfem_vp.eb.steady.linear.krylov import TIGHT, LinearSolver
from cutfem_vp.eb.steady.linear.preconditioner import Drift
from cutfem_vp.eb.steady.report.flow import SplineFlow
from cutfem_vp.eb.steady.report.plugs import strain_rate
from cutfem_vp.geometry.quadrature import Rule
from cutfem_vp.results.answers.gauge import Gauge, Probes
from cutfem_vp.results.flow import Sample
from cutfem_vp.transport.answers import Dual

_TOLERANCE = 1e-2
"""Where a body slips it is tight, since nearly all of the first residual is that of its seals."""


class DualSolution(NamedTuple):
    flow: Unknowns
    of_fields: Dual | None
    """That of the carried fields, if the gauge depends on them."""
    work: float
    """Of what Newton's method has left, on it."""
    correction: float
    """See `Indication`."""


def dual_flow(
    equations: Equations, linear: LinearSolver, load: Sums, lift: Unknowns, is_tight: bool
) -> Unknowns:
    """Collective. The linear solver must have the transpose."""
    jacobian, dtype = equations.jacobian, equations.momentum.operator.dtype
    rounded = Unknowns(lift.field.astype(dtype), lift.pressure, lift.motions, lift.drives)
    unbalanced = jacobian.assembled(load)
    unbalanced += jacobian.assembled(jacobian(rounded, transposed=True))
    tolerance = _TOLERANCE if equations.problem.sticks.all() and not is_tight else TIGHT
    change = linear.solve(unbalanced, tolerance)[0]
    if not linear.has_converged:  # the preconditioner grows stronger after a long solve
        linear.update(Drift.LARGE, transposed=True)
        change = linear.solve(unbalanced, tolerance)[0]
    lift += change
    return lift


def derivative(equations: Equations, flow: SplineFlow, gauge: Gauge) -> tuple[Sums, Unknowns]:
    """A gauge's g and its lift, but for the faces' part."""
    problem, motions, scales = equations.problem, equations.motions, equations.problem.scales
    load, lift = equations.jacobian.no_sums(), equations.jacobian.no_change()
    lift.motions -= motions.of_loads(gauge.on_bodies(problem.case, "force", "torque"))
    load.motions += gauge.on_bodies(problem.case, "velocity", "angular_velocity") * motions.speeds
    for place, component in enumerate(problem.rated_components):
        weight = gauge.weight(f"pressure_gradient.{problem.frame.order[component]}")
        load.drives[place] -= weight * scales.stress / scales.length
    if weight := gauge.weight("dissipation"):
        whole = scales.speed * problem.force_scale * 2 ** len(problem.frame.mirrors)
        _add_dissipation(equations, flow.state, weight * whole, load)
    for probes in own_probes(flow, gauge):
        _add_probes(equations, *probes, load)
    return load, equations.jacobian.complete(lift)


def _add_dissipation(equations: Equations, state: Unknowns, weight: float, out: Sums) -> None:
    rigid = equations.motions.velocities(state.motions)
    for batch, law, _ in laws(equations.cutting, equations.problem):
        tensor, rate = strain_rate(fluxes := batch.strain_jets(state.field, rigid))
        viscosity, slope = viscosities(law, rate)
        factors = weight * batch.volumes * (2 * viscosity + slope * rate)
        fluxes[:, :, 0], fluxes[:, :, 1:] = 0, factors[:, None, None] * tensor
        batch.integrate_velocity(fluxes, out.field, out.rigid)


def own_probes(flow: SplineFlow, gauge: Gauge) -> Iterator[tuple[Probes, Array]]:
    """Collective: this rank's, in the frame's points and components, with their tiles."""
    problem, grid = flow.problem, flow.space.grid
    for probes in (each.shared(grid.comm, problem.frame.mirrors) for each in gauge.probes):
        (points, turns), weights = flow.in_frame(probes.points), probes.weights
        points = points.clip(1e-9, problem.upper)
        velocity, gradient = weights.velocity, weights.gradient
        if turns is not None:
            velocity, gradient = (
                np.einsum("pij,pi->pj", turns, velocity),
                turns.mT @ gradient @ turns,
            )
        own = contains(grid.keys, keys := grid.tree.locate(points))
        sample = Sample(velocity[own], gradient[own], weights.pressure[own])
        yield (
            Probes(points[own], sample, probes.doubts[own], probes.fronts[own]),
            np.searchsorted(grid.keys, keys[own]),
        )


def _add_probes(equations: Equations, probes: Probes, tiles: Array, out: Sums) -> None:
    problem, grid, scales, sample = (
        equations.problem,
        equations.space.grid,
        equations.problem.scales,
        probes.weights,
    )
    jets = np.dstack([scales.speed * sample.velocity[..., None], scales.rate * sample.gradient])
    rows = np.column_stack(
        [scales.stress * sample.pressure, jets.reshape(len(tiles), -1 if len(tiles) else 0)]
    )
    offsets = probes.points > grid.knots[grid.lines[tiles], 3]
    labels = 8 * tiles + offsets @ 2 ** np.arange(grid.dimension)
    order = np.argsort(labels)
    for chosen in (order[piece] for piece in pieces(len(order), 4 * PACKETS)):
        _, first, boxes = np.unique(labels[chosen], return_index=True, return_inverse=True)
        rule = Rule(probes.points[chosen], np.ones(len(chosen)), boxes)
        batch = cell_batch(
            problem, equations.space, tiles[chosen[first]], 1 * offsets[chosen[first]], rule
        )
        batch.find_weights(problem, equations.cutting.near)
        weights = in_packets(rule, rows[chosen]) * (batch.volumes > 0)[:, None]
        batch.integrate_nodal(
            equations.nodes, np.ascontiguousarray(weights[:, :1, None]), out.sources
        )
        fluxes = batch.no_fluxes(problem.components)
        fluxes[:] = weights[:, 1:].reshape(fluxes.shape)
        batch.integrate_velocity(fluxes, out.field, out.rigid)
