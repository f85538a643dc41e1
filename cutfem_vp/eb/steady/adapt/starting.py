"""First guesses: from a coarser grid of the same solve, or from any other flow."""

import numpy as np

from cutfem_vp.eb.simd.lanes import LANES
from cutfem_vp.eb.steady.cut.weighting import blend, to_velocity
from cutfem_vp.eb.steady.forms.equations import Equations
from cutfem_vp.eb.steady.forms.vectors import Unknowns
from cutfem_vp.eb.steady.report.flow import SplineFlow
from cutfem_vp.results.flow import Flow


def prolonged(coarse: SplineFlow, equations: Equations) -> Unknowns:
    """The very same flow, since the spaces are nested."""
    field = equations.space.prolonged(coarse.space, coarse.state.field)
    pressure = (
        equations.nodes.prolonged(coarse.nodes, coarse.state.pressure) * equations.jacobian.active
    )
    few = coarse.state.motions.copy(), coarse.state.drives.copy()
    return equations.complete(Unknowns(field, pressure, *few))


def sampled(flow: Flow, equations: Equations) -> Unknowns:
    """Coefficients from the flow's values at the splines' own points, or zero where it has none."""
    problem, space, state = equations.problem, equations.space, equations.at_rest()
    points = np.resize(space.points(), (space.size + -space.size % LANES, problem.dimension))
    # On a wall w vanishes and says nothing of c: look a little way into the fluid.
    is_tracked = [body.is_tracked for body in problem.case.bodies]  # then the flow goes on beyond
    for body, collar in enumerate(problem.collars * ~np.array(is_tracked, bool)):
        lack = collar / 4 - problem.distance(points, [body])
        near = np.flatnonzero((lack > 0) & (lack < 4 * collar))
        points[near] += lack[near, None] * problem.distance_and_gradient(body, points[near])[1]
    points = points.clip(0, problem.upper)
    velocity = (
        flow.sample(problem.physical(points)).velocity[:, problem.frame.order]
        / problem.scales.speed
    )

    positions = points.reshape(-1, LANES, problem.dimension).mT
    everywhere = (
        np.ones((len(positions), LANES), bool),
        np.ones((len(positions), len(problem.collars)), bool),
    )
    blended, jets = (
        blend(problem, positions, *everywhere),
        np.zeros((len(positions), problem.components, 1 + problem.components, LANES)),
    )
    to_velocity(blended, equations.motions.velocities(state.motions), jets)
    velocity -= jets[:, :, 0].mT.reshape(velocity.shape)
    coefficients = np.nan_to_num(velocity.T / blended.weights[:, 0].ravel().clip(0.1))[
        :, : space.size
    ]
    state.field += equations.jacobian.free * space.halo.combine(space.keep_owned(coefficients))
    return equations.complete(state)
