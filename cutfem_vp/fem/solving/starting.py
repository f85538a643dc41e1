"""The state that a solve starts from: another result, or the case's initial velocity."""

import numpy as np

from cutfem_vp.arrays import in_space
from cutfem_vp.fem.forms.equations import Equations
from cutfem_vp.formula import evaluate
from cutfem_vp.results.result import Result


def take_start(equations: Equations, start: Result | None) -> None:
    """Set the unknowns."""
    space, frame, constraints = equations.space, equations.frame, equations.constraints
    case, scales = frame.case, frame.case.scales
    points = frame.to_case(space.nodes)
    velocity = np.zeros_like(points)
    if start is not None:
        velocity = start.flow.sample(points).velocity
        for wall in start.case.walls:  # a result has no values in its own solids
            solid = np.isnan(velocity[:, 0]) & (wall.distance(points) < 1e-2 * frame.length)
            velocity[solid] = wall.velocity(points[solid])
        _take_sizes(equations, start)
        _take_pressure(equations, start)
        _take_motions(equations, start)
    elif case.initial.velocity is not None:
        velocity = evaluate(case.initial.velocity, points)
    velocity = np.nan_to_num(velocity) @ frame.components.T / scales.speed
    amplitudes = equations.comm.bcast(equations.velocity_unknowns[: constraints.own_modes])
    walls = constraints.rigid_field(np.tensordot(amplitudes, constraints.modes, axes=1))
    relative = velocity[: space.owned_nodes] - equations.prescribed - walls
    equations.velocity_unknowns[constraints.own_modes :] = constraints.along_directions(relative)
    equations.update()


def _take_sizes(equations: Equations, start: Result) -> None:
    """The sizes of the loads that are found with the flow."""
    frame, scales = equations.frame, equations.frame.case.scales
    for drive in equations.drives:
        if drive.direction is not None and start.pressure_gradient is not None:
            drive.size = -start.pressure_gradient @ drive.direction * frame.length / scales.stress
        for side in (s for s in frame.sides if equations.space.number(s) == drive.boundary):
            if side.face and side.face.name in start.faces:
                drive.size = start.faces[side.face.name].pressure / scales.stress


def _take_pressure(equations: Equations, start: Result) -> None:
    space, frame = equations.space, equations.frame
    vertices = space.vertices[: space.owned_vertices][equations.constraints.independent_vertices]
    pressure = start.flow.sample(frame.to_case(vertices)).pressure / frame.case.scales.stress
    equations.pressure_unknowns[:] = np.nan_to_num(
        pressure - equations.loading.hydrostatic_pressure(vertices)
    )


def _take_motions(equations: Equations, start: Result) -> None:
    case, constraints = equations.frame.case, equations.constraints
    motions = np.zeros((len(case.bodies), 6))
    for motion, body in zip(motions, case.bodies, strict=True):
        found = start.bodies.get(body.name)
        if found and found.velocity is not None and found.angular_velocity is not None:
            motion[:3] = in_space(found.velocity) / case.scales.speed
            motion[3:] = found.angular_velocity / case.scales.rate
    amplitudes = np.tensordot(constraints.modes, motions, axes=2)
    equations.velocity_unknowns[: constraints.own_modes] = amplitudes[: constraints.own_modes]
