"""Whether mass and momentum add up."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.steady.forms.equations import Equations, Residual
from cutfem_vp.eb.steady.forms.vectors import Unknowns
from cutfem_vp.eb.steady.problem.frame import Side
from cutfem_vp.eb.steady.report.ports import port_outflow
from cutfem_vp.results.loads import Balances

_STILL = 1e-3
"""In the case's scales: what counts as passing, where less or nothing does."""


def _on_side(equations: Equations, state: Unknowns, side: Side) -> Array:
    """The integrals of the outward velocity, and of the pressure."""
    rigid, sums = equations.motions.velocities(state.motions), np.zeros(2)
    for batch in equations.cutting.sides.get((side.axis, side.side), ()):
        speeds = side.outward * batch.strain_jets(state.field, rigid)[:, side.axis, 0]
        pressures = batch.nodal_values(equations.nodes, state.pressure)[:, 0]
        sums += [np.sum(batch.volumes * each) for each in (speeds, pressures)]
    return total(equations.space.comm, sums)


def mass_balance(equations: Equations, state: Unknowns) -> float:
    """The net outflow, through faces, moving walls and free surfaces, over what passes."""
    sides, nodes = equations.problem.frame.sides, equations.nodes
    if any(side.is_mirror and side.is_open for side in sides):
        return 0.0  # what comes in on one side of such a mirror leaves on the other
    rigid = equations.motions.velocities(state.motions)
    walls = rigid.reshape(1, -1) @ equations.divergence.wall
    walls += state.field[: nodes.grid.dimension].ravel() @ equations.divergence.surface
    for _, batch, normals in equations.cutting.surfaces:
        speeds = batch.velocity(0 * state.field, rigid)[:, : normals.shape[1], 0] * normals
        batch.integrate_nodal(nodes, (batch.volumes * speeds.sum(axis=1))[:, None, None], walls)
    nodes.assemble(walls)
    net, gross = nodes.dot(walls, np.ones_like(walls)), nodes.dot(abs(walls), np.ones_like(walls))
    flows = [_on_side(equations, state, side)[0] for side in sides if not side.is_mirror]
    flows += [port_outflow(equations, state, port) for port in equations.problem.ports]
    given = total(
        nodes.comm, float(abs(equations.divergence.inflow).sum())
    )  # a face may let both in and out
    passing = (gross + max(np.abs(flows).sum(), given)) / 2
    # In a sealed vessel, walls that spin may only slide along themselves. They still stir it.
    stirred = abs(state.motions[:, 3:]).max(initial=0.0) * (not equations.has_outlet)
    return float(abs(net + equations.suction + sum(flows)) / max(passing, stirred, _STILL))


def balances(equations: Equations, state: Unknowns, residual: Residual) -> Balances:
    """The forces are summed from their own integrals, not from the equations that were solved."""
    space, frame = equations.space, equations.problem.frame
    reactions = residual.reactions * space.owned
    on_faces = total(space.comm, np.stack([reactions.sum(axis=1), abs(reactions).sum(axis=1)]))
    for side in (side for side in frame.sides if not side.is_open):
        on_faces[0, side.axis] -= side.outward * _on_side(equations, state, side)[1]
    on_bodies = residual.loads - equations.pushes(state) + equations.dirichlet.lifted(reactions)
    others = (term.resultant(state) + 0 * on_faces[0] for term in equations.terms)
    terms = [on_faces[0], *-on_bodies[:, frame.order], *others]
    counted = frame.is_conserved
    gross = np.linalg.norm((np.abs(terms).sum(axis=0) + on_faces[1])[counted]) / 2
    momentum = np.linalg.norm(np.sum(terms, axis=0)[counted]) / max(
        gross, _shear_force(equations, residual)
    )
    return Balances(mass_balance(equations, state), float(momentum))


def _shear_force(equations: Equations, residual: Residual) -> float:
    """The typical stress on a reference area: what a torque alone passes on."""
    return max(residual.norms.stress / np.sqrt(equations.cutting.volume), _STILL)
