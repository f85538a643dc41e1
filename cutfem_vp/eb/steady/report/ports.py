"""The ports' flow rates and pressures, and their derivatives."""

import numpy as np

from cutfem_vp.cases.ports import Opening
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.steady.cut.ports import PortPoints
from cutfem_vp.eb.steady.forms.equations import Equations
from cutfem_vp.eb.steady.forms.forcing import add_pressure
from cutfem_vp.eb.steady.forms.vectors import Sums, Unknowns
from cutfem_vp.results.loads import FaceResult


def _points(equations: Equations, port: Opening) -> list[PortPoints]:
    return [each for each in equations.cutting.ports if each.opening is port]


def _area(equations: Equations, port: Opening) -> float:
    mine = sum(each.batch.volumes.sum() for each in _points(equations, port))
    return total(equations.space.comm, float(mine))


def _drive(equations: Equations, port: Opening) -> int:
    problem = equations.problem
    return [*problem.rated_components, *problem.rated_sides, *problem.rated_ports].index(port)


def port_outflow(equations: Equations, state: Unknowns, port: Opening) -> float:
    """Collective: as the constraint has it, which takes a given velocity at its word."""
    rigid, flow = equations.motions.velocities(state.motions), 0.0
    for each in _points(equations, port):
        velocity = (
            each.batch.strain_jets(state.field, rigid)[:, :, 0] if port.is_open else each.given
        )
        flow += np.vdot(each.batch.volumes, each.outward(velocity))
    return total(equations.space.comm, float(flow))


def _pressure(equations: Equations, state: Unknowns, port: Opening) -> float:
    """One that is found: a drive's size, or the mean pressure with what the seal bears."""
    if port.flow_rate is not None:
        return float(state.drives[_drive(equations, port)])
    problem, forces, push = equations.problem, dict(equations.seals.forces(state)), 0.0
    whole = state.pressure + problem.hydrostatic_pressure(equations.nodes.points())
    for each in _points(equations, port):
        push += np.vdot(each.batch.nodal_values(equations.nodes, whole), each.batch.volumes)
        push += each.outward(forces[each.layer]).sum()
    return total(equations.space.comm, float(push)) / _area(equations, port)


def port_parts(equations: Equations, state: Unknowns) -> dict[str, FaceResult]:
    """Collective: those in the frame, by their keys and in the case's units."""
    problem, scales, parts = equations.problem, equations.problem.scales, {}
    for port in problem.ports:
        pressure = problem.load_factor(state.drives) * problem.pressure_on(port)
        if not port.has_pressure:
            pressure = problem.load_factor(state.drives) * problem.pressure_level
            pressure += scales.stress * _pressure(equations, state, port)
        flow = -port_outflow(equations, state, port) * scales.speed * problem.area_scale
        parts[port.key] = FaceResult(flow, pressure)
    return parts


def add_port_derivative(
    equations: Equations, port: Opening, of_flow: float, of_pressure: float, out: Sums
) -> None:
    """Collective: with these weights of its inflow and its pressure."""
    if port.is_open:
        add_pressure(equations.cutting, port, -of_flow, out)
        if port.flow_rate is not None:
            out.drives[_drive(equations, port)] += of_pressure
        return
    weight = of_pressure / _area(equations, port)
    for each in _points(equations, port):
        batch, size = each.batch, len(each.normal)
        batch.integrate_nodal(equations.nodes, weight * batch.volumes[:, None, None], out.sources)
        jets = batch.no_fluxes(equations.problem.components)
        jets[:, :size, 1 : 1 + size] = -weight * np.outer(each.normal, each.normal)[..., None]
        equations.momentum.respond(each.layer, jets, out)
