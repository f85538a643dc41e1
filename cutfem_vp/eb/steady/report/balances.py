"""What passes through the faces of the box, and whether mass and momentum add up."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.boundaries import face_name
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.steady.forms.equations import Equations, Residual
from cutfem_vp.eb.steady.forms.vectors import Unknowns
from cutfem_vp.eb.steady.problem.frame import Side
from cutfem_vp.results.loads import Balances, FaceResult

_DRAGGED = 0.01
"""A wall that slides along itself displaces nothing, but drags a layer this thick at least."""
_STILL = 1e-3
"""In the case's scales: what counts as passing, where less or nothing does."""
_FADING = 0.5


def _on_side(equations: Equations, state: Unknowns, axis: int, side: int) -> Array:
    """The integrals of the velocity along the axis, of the pressure, and of one."""
    rigid, sums = equations.motions.velocities(state.motions), np.zeros(3)
    for batch in equations.cutting.sides.get((axis, side), ()):
        values = (
            batch.velocity(state.field, rigid)[:, axis, 0],
            batch.nodal_values(equations.nodes, state.pressure)[:, 0],
            1.0,
        )
        sums += [np.sum(batch.volumes * each) for each in values]
    return total(equations.space.comm, sums)


def mass_balance(equations: Equations, state: Unknowns) -> float:
    """The net outflow, through faces and moving walls, over what passes."""
    sides, nodes = equations.problem.frame.sides, equations.nodes
    if any(side.is_mirror and side.is_open for side in sides):
        return 0.0  # what comes in on one side of such a mirror leaves on the other
    rigid = equations.motions.velocities(state.motions)
    walls = nodes.assemble(rigid.reshape(1, -1) @ equations.divergence.wall)
    net, gross = nodes.dot(walls, np.ones_like(walls)), nodes.dot(abs(walls), np.ones_like(walls))
    flows = [
        side.outward * _on_side(equations, state, side.axis, side.side)[0]
        for side in sides
        if not side.is_mirror
    ]
    given = total(nodes.comm, float(abs(equations.inflow).sum()))  # a face may let both in and out
    passing = (gross + max(np.abs(flows).sum(), given)) / 2
    dragged = _DRAGGED * abs(rigid[:, : nodes.grid.dimension]).max(initial=0.0)
    return float(abs(net + sum(flows)) / max(passing, dragged, _STILL))


def balances(equations: Equations, state: Unknowns, residual: Residual) -> Balances:
    """The forces are summed from their own integrals, not from the equations that were solved."""
    problem, space, frame = equations.problem, equations.space, equations.problem.frame
    rigid = equations.motions.velocities(state.motions)
    reactions = residual.reactions * space.owned
    on_faces = total(space.comm, np.stack([reactions.sum(axis=1), abs(reactions).sum(axis=1)]))
    on_bodies = (
        residual.loads
        - problem.load_factor(state.drives) * equations.buoyancy
        + equations.dirichlet.lifted(reactions)
    )[:, frame.order]
    terms = [on_faces[0] - residual.norms.spent, *-on_bodies, equations.driving_force(state)]
    for side in (side for side in frame.sides if not side.is_open):
        pressure = _on_side(equations, state, side.axis, side.side)[1]
        terms[0] = terms[0] - side.outward * pressure * np.eye(frame.components)[side.axis]
    if problem.density:
        terms.append(-problem.density * equations.conservation.outflow(state.field, rigid))
    counted = frame.is_conserved
    gross = np.linalg.norm((np.abs(terms).sum(axis=0) + on_faces[1])[counted]) / 2
    momentum = np.linalg.norm(np.sum(terms, axis=0)[counted]) / max(
        gross, _shear_force(equations, residual)
    )
    return Balances(mass_balance(equations, state), float(momentum))


def _shear_force(equations: Equations, residual: Residual) -> float:
    """The typical stress on a reference area: what a torque alone passes on."""
    return max(residual.norms.stress / np.sqrt(equations.cutting.volume), _STILL)


def _normal_stress(equations: Equations, residual: Residual, side: Side) -> float:
    """The integral of the viscous normal stress that the grid leaves on an inlet.

    Where the velocity along a face is uniform, the true one is zero. In a plug, a grid's is as
    large as the yield stress, and its pressure errs by as much. Their difference is accurate.
    """
    space, given = equations.space, equations.dirichlet.given.get(side)
    if given is None or not all(side.dirichlet):
        return 0.0
    values = np.concatenate([np.zeros((0, len(side.dirichlet))), *given])
    ends = [values.max(axis=0, initial=-np.inf), (-values).max(axis=0, initial=-np.inf)]
    highest, minus_lowest = np.max(space.comm.allgather(ends), axis=0)
    is_uniform = np.delete(highest + minus_lowest, side.axis) <= 0
    if not (is_uniform.all() and max(highest[side.axis], minus_lowest[side.axis]) > 0):
        return 0.0
    # A test function that fades over many cells averages out what Newton's method has left.
    length = equations.problem.upper[side.axis]
    depths = abs(space.points()[:, side.axis] - side.side * length) / min(_FADING, length / 2)
    own = space.owned & (depths < 1)
    for other in equations.problem.frame.sides:  # splines at the rim also bear the walls' shear
        if other.axis != side.axis and other.dirichlet[side.axis]:
            own &= ~space.on_face(other.axis, other.side)
    forces = residual.reactions[side.axis, own] + residual.vector.field[side.axis, own]
    return side.outward * total(space.comm, float(forces @ (1 - depths[own])))


def face_results(
    equations: Equations, state: Unknowns, residual: Residual
) -> dict[str, FaceResult]:
    """Of the faces of the case's box that bound the frame, in the case's units."""
    problem, frame = equations.problem, equations.problem.frame
    skipped = {(side.axis, side.side) for side in frame.sides if side.is_mirror and not side.side}
    ends = [
        end
        for end in equations.cutting.sides
        if end not in skipped and (end[0] or not frame.is_round)
    ]
    integrals = {
        (frame.along[axis], side): _on_side(equations, state, axis, side) for axis, side in ends
    }
    for each in (each for each in frame.sides if (each.axis, each.side) in ends):
        integrals[frame.along[each.axis], each.side][1] -= _normal_stress(equations, residual, each)
    periodic = [c for c, axis in enumerate(frame.order) if problem.case.periodic[axis]]
    means = _through_periods(equations, state) if periodic else np.zeros(0)
    for component in periodic:
        for side in 0, 1:
            if frame.form == "section" and component == 2:
                integrals[frame.order[2], side] = means[[2, -2, -1]] / problem.measure(means)
            elif (
                frame.periodic[component % frame.dimension]
                and component < frame.dimension
                and _is_steady_duct(equations, state)
            ):
                integrals[frame.order[component], side][0] = (
                    means[component] / problem.upper[component]
                )
    results, scales, factor = {}, problem.scales, problem.load_factor(state.drives)
    found = dict(
        zip(problem.rated_sides, state.drives[len(problem.rated_components) :], strict=False)
    )
    uniform = {
        (frame.along[side.axis], side.side): found.get(side, factor * problem.outlet_pressure(side))
        for side in frame.sides
        if side.has_uniform_pressure
    }
    for (axis, side), (flow_rate, force, area) in integrals.items():
        if area:
            pressure = force / area + factor * _hydrostatic_mean(equations, axis, side)
            pressure = uniform.get((axis, side), pressure)
            flow_rate *= scales.speed * problem.area_scale
            results[face_name(axis, side)] = FaceResult(
                float(flow_rate),
                float(factor * problem.pressure_level + scales.stress * pressure),
                float(area * problem.area_scale),
            )
    return results


def pressure_gradient(equations: Equations, state: Unknowns) -> Array | None:
    """Minus the body force that was found for the given flow rates, in the case's units."""
    problem = equations.problem
    if problem.case.fluid.flow_rate is None:
        return None
    gradient = np.zeros(problem.components)
    for component, force in zip(problem.rated_components, state.drives, strict=False):
        gradient[problem.frame.order[component]] = -force
    return gradient * problem.scales.stress / problem.scales.length


def _hydrostatic_mean(equations: Equations, axis: int, side: int) -> float:
    problem = equations.problem
    if not (problem.hydrostatic_gradient.any() or problem.turning.any()):
        return 0.0
    state = equations.at_rest()
    state.pressure[0] = problem.hydrostatic_pressure(equations.nodes.points())
    if axis in problem.frame.along:
        return float(
            np.divide(*_on_side(equations, state, problem.frame.along.index(axis), side)[1:])
        )
    return float(np.divide(*_through_periods(equations, state)[-2:]))


def _is_steady_duct(equations: Equations, state: Unknowns) -> bool:
    """Whether the same flow crosses every section, so that its mean is the best measure of it."""
    is_fed = equations.space.comm.allreduce(int(equations.inflow.any())) or equations.has_outlet
    is_rated = bool(equations.problem.rated_components)
    return is_rated or not (is_fed or state.motions.any())


def _through_periods(equations: Equations, state: Unknowns) -> Array:
    """The integrals over the fluid of the velocity, of the pressure, and of one."""
    rigid, sums = (
        equations.motions.velocities(state.motions),
        np.zeros(equations.problem.components + 2),
    )
    for batch in equations.cutting.batches:
        sums[:-2] += np.einsum(
            "pil,pl->i", batch.velocity(state.field, rigid)[:, :, 0], batch.volumes
        )
        sums[-2:] += (
            np.sum(batch.volumes * batch.nodal_values(equations.nodes, state.pressure)[:, 0]),
            batch.volumes.sum(),
        )
    return total(equations.space.comm, sums)
