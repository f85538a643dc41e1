"""Forces on the bodies, from the weak residual, and the flow through the faces."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from cutfem_vp.arrays import Array, in_space
from cutfem_vp.cases.boundaries import face_name
from cutfem_vp.fem.forms.equations import Equations
from cutfem_vp.fem.forms.motions import force_unit
from cutfem_vp.results.loads import BodyResult, FaceResult, unfold_faces, unfold_loads


class Loads:
    def __init__(self, equations: Equations) -> None:
        self.equations, self.space = equations, equations.space
        self.frame, self.comm = equations.frame, equations.comm

    def bodies(self) -> dict[str, BodyResult]:
        """The loads and motions, with any creep that the regularization allows."""
        case, constraints = self.frame.case, self.equations.constraints
        if not case.bodies:
            return {}
        amplitudes = self.comm.bcast(self.equations.velocity_unknowns[: constraints.own_modes])
        motions = np.tensordot(amplitudes, constraints.modes, axes=1)
        forces, torques = self._resultants(self._nodal_forces())
        results = {}
        for body, force, torque, motion in zip(case.bodies, forces, torques, motions, strict=True):
            velocity = body.translation + motion[: case.dimension] * case.scales.speed
            spin = body.spin + motion[3:] * case.scales.rate
            power = 0.0 - float(force @ velocity + torque @ spin)
            results[body.name] = loads = BodyResult(force, torque, power=power)
            if body.moves_freely or body.spins_freely:
                results[body.name] = replace(loads, velocity=velocity, angular_velocity=spin)
        return results

    def with_parts(self, bodies: dict[str, BodyResult]) -> dict[str, BodyResult]:
        """The bodies with the pressure's part of their forces, and the rest as the viscous part."""
        if not bodies:
            return {}
        pushes, _ = self._resultants(self._nodal_pressure_forces())
        return {
            name: replace(body, pressure_force=push, viscous_force=body.force - push)
            for (name, body), push in zip(bodies.items(), pushes, strict=True)
        }

    def wall_stress(self) -> tuple[Array, Array]:
        """The viscous traction at the nodes, in the case's units, and which nodes are on walls.

        The velocity's gradient misses the stress in a plug. This is the nodal forces over the nodal
        areas, lumped at the vertices, so its integral is the force.
        """
        space, frame, own = self.space, self.frame, self.space.owned_nodes
        rows = np.zeros((own, space.components + 1))
        parts = self.equations.constraints.arms, self._nodal_forces(), self._nodal_pressure_forces()
        for index, ((nodes, _), force, push) in enumerate(zip(*parts, strict=True)):
            rows[nodes] += np.column_stack([force - push, space.node_areas(index)[nodes]])
        for side in (side for side in frame.sides if not side.face or side.face.is_mirror):
            rows[space.on_boundary[space.number(side), :own], :-1] *= np.logical_not(side.dirichlet)
        sums = space.sum_at_nodes(space.edge_ends[:own], rows[:, None])
        on_wall = sums[:, -1:] > 0
        stress = (
            on_wall * sums[:, :-1] / np.where(on_wall, sums[:, -1:], 1) * frame.case.scales.stress
        )
        return stress[space.edge_ends].mean(axis=1), on_wall[space.edge_ends, 0].mean(axis=1)

    def _nodal_forces(self) -> list[Array]:
        """For each body, the force on each of its own nodes."""
        reactions, forces = self.equations.reactions(), []
        for (nodes, _), others in zip(
            self.equations.constraints.arms, self._neighbours, strict=True
        ):
            theirs = sum(axes * self.space.assemble(form)[nodes] for axes, form in others)
            forces.append(theirs - reactions[nodes])
        return forces

    def _nodal_pressure_forces(self) -> list[Array]:
        pairs = zip(self._pushes, self.equations.constraints.arms, strict=True)
        return [self.space.assemble(form)[nodes] for form, (nodes, _) in pairs]

    def _resultants(self, nodal: list[Array]) -> tuple[Array, Array]:
        """The forces and torques on the whole bodies, in the case's units."""
        frame, case = self.frame, self.frame.case
        loads = np.zeros((len(case.bodies), 6))
        for load, own, (_, arms) in zip(loads, nodal, self.equations.constraints.arms, strict=True):
            forces = in_space(own @ frame.components)
            load[:] = np.append(forces.sum(0), np.cross(in_space(arms), forces).sum(0))
        loads = self.comm.allreduce(loads) * force_unit(frame) * frame.depth
        if frame.is_axisymmetric:
            along = loads[:, :3] * frame.basis[1]
            arms = (frame.origin - [body.center for body in case.bodies]) / frame.length
            loads = np.hstack([along, np.cross(arms, along)])
        forces, torques = loads[:, : case.dimension], loads[:, 3:] * frame.length
        return unfold_loads(case, frame.mirrors, forces, torques)

    @cached_property
    def _pushes(self) -> list[fem.Form]:
        """For each body, the work of the pressure on it."""
        equations, space = self.equations, self.space
        test = space.in_plane(ufl.TestFunction(space.velocities))
        pressure = equations.pressure + equations.loading.symbolic_hydrostatic_pressure
        work = pressure * ufl.dot(ufl.FacetNormal(space.mesh), test) * space.weight
        return [space.compile(work * space.over([i])) for i in range(len(self.frame.case.walls))]

    @cached_property
    def _neighbours(self) -> list[list[tuple[Array, fem.Form]]]:
        """For each body, the traction on each boundary it touches, and their Dirichlet axes.

        The residual at a shared node has the force on both in it, so the neighbour's is taken out.
        """
        space, frame = self.space, self.frame
        walls = len(frame.case.walls)
        marks = space.on_boundary.astype(float)
        touching = self.comm.allreduce(marks[:walls] @ marks.T) > 0
        neighbours, everything = [], (True,) * space.components
        for index in range(walls):
            groups: dict[tuple[bool, ...], list[int]] = {}
            for other in range(walls):
                if other != index and touching[index, other]:
                    groups.setdefault(everything, []).append(other)
            for side in frame.sides:
                if not (side.face and any(side.dirichlet) and touching[index, space.number(side)]):
                    continue
                # What a mirror adds to a body that it halves cancels with the other half.
                halves = (
                    m.axis == side.face.axis and m.images[index] == index for m in frame.mirrors
                )
                if not (side.face.is_mirror and any(halves)):
                    axes = everything if side.face.grips else side.dirichlet
                    groups.setdefault(axes, []).append(space.number(side))
            neighbours.append([(np.array(axes), self._traction(n)) for axes, n in groups.items()])
        return neighbours

    def _traction(self, boundaries: list[int]) -> fem.Form:
        equations, space = self.equations, self.space
        normal, test = ufl.FacetNormal(space.mesh), ufl.TestFunction(space.velocities)
        velocity, along = equations.velocity, space.in_plane(test)
        pressure = equations.pressure + equations.loading.symbolic_hydrostatic_pressure
        strain = ufl.dot(ufl.grad(velocity) * normal, test)
        strain += ufl.dot(ufl.grad(space.in_plane(velocity)) * along, normal)
        work = equations.stress.symbolic_viscosity * strain - pressure * ufl.dot(normal, along)
        return space.compile(work * space.weight * space.over(boundaries))

    def pressure_gradient(self) -> Array | None:
        """Minus the body force that gives the flow rate along the periodic axes."""
        case = self.frame.case
        if case.fluid.flow_rate is None:
            return None
        found = [d.size * d.direction for d in self.equations.drives if d.direction is not None]
        force = sum(found, np.zeros(case.dimension))
        return 0.0 - force * case.scales.stress / case.scales.length

    def faces(self) -> dict[str, FaceResult]:
        equations, space, frame = self.equations, self.space, self.frame
        scales = frame.case.scales
        pressure = equations.nodal_pressure()[: space.owned_nodes]
        area_unit = frame.length ** (frame.case.dimension - 1)
        faces, found = {}, {drive.boundary: drive.size for drive in equations.drives}
        for side in frame.sides:
            if frame.is_axisymmetric and side.axis == 0:
                continue
            values = np.array(
                [np.ones_like(pressure), equations.nodal_velocity[:, side.axis], pressure]
            )
            area, flow, push = self.comm.allreduce(values @ space.node_areas(space.number(side)))
            if area > 0:
                flow *= scales.speed * area_unit * frame.depth
                name = face_name(frame.mesh_axes[side.axis], side.end)
                mean = found.get(space.number(side), push / area)
                faces[name] = FaceResult(
                    float(flow), float(mean * scales.stress), float(area * area_unit * frame.depth)
                )
        if frame.form == "section":
            stress, axis = equations.stress, int(frame.components[-1].argmax())
            nodal = equations.velocity.x.array[2::3], equations.nodal_pressure()
            flow, push = (stress.integrate(stress.at_points(each)) for each in nodal)
            mean = push / stress.integrate(np.ones(1)) * scales.stress
            end = FaceResult(flow * scales.speed * area_unit, mean)
            faces |= {face_name(axis, side): end for side in (0, 1)}
        return unfold_faces(frame.case, frame.mirrors, faces)
