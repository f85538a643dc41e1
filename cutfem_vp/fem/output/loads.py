"""Forces on the bodies, from the weak residual, and the flow through the faces."""

from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np
import ufl
from dolfinx import fem

from cutfem_vp.arrays import Array, in_space
from cutfem_vp.cases.boundaries import face_name
from cutfem_vp.cases.definition import Border
from cutfem_vp.cases.ports import Opening
from cutfem_vp.fem.forms.drives import gradient_push
from cutfem_vp.fem.forms.equations import Equations
from cutfem_vp.fem.forms.lattice import plane_of
from cutfem_vp.fem.forms.motions import force_unit
from cutfem_vp.fem.forms.ports import nodes_of
from cutfem_vp.fem.mesh.frame import Side
from cutfem_vp.results.answers.gauge import Gauge
from cutfem_vp.results.loads import BodyResult, FaceResult, unfold_faces, unfold_loads
from cutfem_vp.spec import value_at


class Loads:
    def __init__(self, equations: Equations) -> None:
        self.equations, self.space = equations, equations.space
        self.frame, self.comm = equations.frame, equations.comm
        self._tractions: dict[int, fem.Form] = {}

    def bodies(self) -> dict[str, BodyResult]:
        """The loads and motions, with any creep that the regularization allows."""
        case, constraints = self.frame.case, self.equations.constraints
        if not case.bodies:
            return {}
        amplitudes = self.comm.bcast(self.equations.velocity_unknowns[: constraints.own_modes])
        motions = np.tensordot(amplitudes, constraints.modes, axes=1)
        forces, torques = self._resultants(self._nodal_forces())
        results = {}
        bodies = [body.at(self.equations.time) for body in case.bodies]
        for body, force, torque, motion in zip(bodies, forces, torques, motions, strict=True):
            velocity = body.translation + motion[: case.dimension] * case.scales.speed
            spin = body.spin + motion[3:] * case.scales.rate
            power = None if body.wall_velocity else 0.0 - float(force @ velocity + torque @ spin)
            results[body.name] = loads = BodyResult(force, torque, power=power)
            if body.is_free:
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
        pushes = [self.space.assemble(form)[nodes] for form, (nodes, _) in pairs]
        for drive, (index, push) in product(self.equations.drives, enumerate(pushes)):
            if drive.direction is not None:
                push += drive.size * gradient_push(
                    self.equations.constraints, index, drive.direction
                )
        return pushes

    def _resultants(self, nodal: list[Array]) -> tuple[Array, Array]:
        """The forces and torques on the whole bodies, in the case's units."""
        frame, case = self.frame, self.frame.case
        loads = np.zeros((len(case.bodies), 6))
        for load, own, (_, arms) in zip(loads, nodal, self.equations.constraints.arms, strict=True):
            forces = in_space(own @ frame.components)
            load[:] = np.append(forces.sum(0), np.cross(in_space(arms), forces).sum(0))
        return self._whole(self.comm.allreduce(loads))

    def _whole(self, loads: Array) -> tuple[Array, Array]:
        frame, case = self.frame, self.frame.case
        loads = loads * force_unit(frame) * frame.depth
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
            ports = [port for port in frame.ports if touching[index, space.number(port)]]
            if given := [space.number(port) for port in ports if not port.is_open]:
                groups.setdefault(everything, []).extend(given)
            tractions = [(np.array(axes), self._traction(n)) for axes, n in groups.items()]
            if opened := [space.number(port) for port in ports if port.is_open]:
                tractions.append((np.array(everything), self._traction(opened, is_shear=True)))
            neighbours.append(tractions)
        return neighbours

    def _traction(self, boundaries: list[int], is_shear: bool = False) -> fem.Form:
        equations, space = self.equations, self.space
        normal, test = ufl.FacetNormal(space.mesh), ufl.TestFunction(space.velocities)
        if is_shear:
            test -= ufl.dot(test, normal) * normal
        velocity, along = equations.velocity, space.in_plane(test)
        pressure = equations.pressure + equations.loading.symbolic_hydrostatic_pressure
        strain = ufl.dot(ufl.grad(velocity) * normal, test)
        strain += ufl.dot(ufl.grad(space.in_plane(velocity)) * along, normal)
        work = equations.stress.symbolic_viscosity * strain - pressure * ufl.dot(normal, along)
        return space.compile(work * space.weight * space.over(boundaries))

    def pressure_gradient(self) -> Array | None:
        """The one that gives the flow rate along the periodic axes."""
        case = self.frame.case
        if case.fluid.flow_rate is None:
            return None
        found = [d.size * d.direction for d in self.equations.drives if d.direction is not None]
        force = sum(found, np.zeros(case.dimension))
        return 0.0 - force * case.scales.stress / case.scales.length

    def faces(self) -> dict[str, FaceResult]:
        faces = self._unfolded(self._parts())
        for axis, rate in self._mean_flows().items():
            names = faces.keys() & {face_name(axis, 0), face_name(axis, 1)}
            faces |= {name: replace(faces[name], flow_rate=rate) for name in names}
        return faces

    def _mean_flows(self) -> dict[int, float]:
        """By periodic axis, where a gradient holds them. One section's flow errs by div u."""
        frame, case, velocity = self.frame, self.frame.case, self.equations.nodal_velocity
        drives = [drive for drive in self.equations.drives if drive.direction is not None]
        carried = sum(d.direction * self.comm.allreduce(np.vdot(d.nodal, velocity)) for d in drives)
        unit = frame.copies * case.scales.speed * frame.length**case.dimension
        rates = carried * unit / (case.upper - case.lower)
        return {int(axis): float(rates[axis]) for axis in np.flatnonzero(case.periodic) if drives}

    def _unfolded(self, parts: dict[str, FaceResult]) -> dict[str, FaceResult]:
        meridian = plane_of(self.frame) if self.frame.is_axisymmetric else None
        return unfold_faces(self.frame.case, self.frame.mirrors, parts, meridian)

    @cached_property
    def _sides(self) -> dict[str, tuple[Side, Array, float]]:
        """The wet sides by their faces' names, with their nodes' areas and the sum of those."""
        frame, space, sides, plane = self.frame, self.space, {}, plane_of(self.frame)
        for side in frame.sides[frame.is_axisymmetric :]:
            areas = space.node_areas(space.number(side))
            if (area := self.comm.allreduce(areas.sum())) > 0:
                axis = (plane.along if plane else frame.mesh_axes)[side.axis]
                sides[face_name(axis, side.end)] = side, areas, area
        return sides

    def _parts(self) -> dict[str, FaceResult]:
        """Of the sides of the mesh, for `unfold_faces`."""
        equations, space, frame = self.equations, self.space, self.frame
        scales, reactions = frame.case.scales, equations.reactions()
        unit = frame.length ** (frame.case.dimension - 1) * frame.depth
        faces, found = {}, {drive.boundary: drive.size for drive in equations.drives}
        for name, (side, areas, area) in self._sides.items():
            flow = self.comm.allreduce(areas @ equations.nodal_velocity[:, side.axis])
            force = self._on_side(side, reactions)
            pressure = found.get(space.number(side), side.outward * force[side.axis] / area)
            pressure *= scales.stress
            if side.face and side.face.has_pressure:
                pressure = equations.loading.size * self._given(side.face)
            force = force @ frame.components * scales.stress * unit
            faces[name] = FaceResult(
                float(flow * scales.speed * unit), float(pressure), float(area * unit), force
            )
        if frame.form == "section":
            stress, axis = equations.stress, int(frame.components[-1].argmax())
            nodal = equations.velocity.x.array[2::3], equations.nodal_pressure()
            flow, push = (stress.integrate(stress.at_points(each)) for each in nodal)
            area, unit = stress.integrate(np.ones(1)), frame.length**2
            end = FaceResult(flow * scales.speed * unit, push / area * scales.stress, area * unit)
            faces |= {face_name(axis, side): end for side in (0, 1)}
        return faces | {port.key: self._port(port, reactions) for port in frame.ports}

    def _given(self, border: Border) -> float:
        return value_at(border.condition.pressure, self.equations.time)

    def _port(self, port: Opening, reactions: Array) -> FaceResult:
        equations, space, frame = self.equations, self.space, self.frame
        scales, number = frame.case.scales, space.number(port)
        flow = self.comm.allreduce(np.vdot(space.unit_pressure(port), equations.nodal_velocity))
        pressure = equations.loading.size * self._given(port)
        if port.flow_rate is not None:
            pressure = scales.stress * next(
                d.size for d in equations.drives if d.boundary == number
            )
        elif not port.is_open:
            is_shared = equations.constraints.dirichlet != number
            force = self._force_on(number, is_shared, reactions) @ frame.components @ port.normal
            pressure = scales.stress * force / self.comm.allreduce(space.node_areas(number).sum())
        unit = scales.speed * frame.length ** (frame.case.dimension - 1)
        return FaceResult(float(flow * unit), float(pressure))

    def _on_side(self, side: Side, reactions: Array) -> Array:
        """The fluid's force: the reactions, but the traction where another boundary shares them."""
        space, number = self.space, self.space.number(side)
        marks = space.on_boundary[:, : space.owned_nodes]
        is_shared = np.full(reactions.shape, side.face is None)
        is_shared[marks[: len(self.frame.case.walls)].any(axis=0)] = True
        for other in (other for other in self.frame.sides if other != side):
            holds = other.face is not None and other.face.grips
            is_shared[marks[space.number(other)]] |= holds | np.array(other.dirichlet)
        is_shared[marks[[space.number(port) for port in self.frame.ports]].any(axis=0)] = True
        return self._force_on(number, is_shared, reactions)

    def _force_on(self, number: int, is_shared: Array, reactions: Array) -> Array:
        space, is_on = self.space, self.space.on_boundary[number, : self.space.owned_nodes]
        if number not in self._tractions:
            self._tractions[number] = self._traction([number])
        forces = np.where(is_shared, space.assemble(self._tractions[number]), reactions)
        return -self.comm.allreduce(forces[is_on].sum(axis=0))

    def derivative(self, gauge: Gauge) -> tuple[Array, Array, Array]:
        """Of a gauge: the weights of own nodes' reactions and velocities, and of drives' sizes."""
        frame, space, case = self.frame, self.space, self.frame.case
        weights = gauge.on_bodies(case, "force", "torque")

        def measure(unit: Array) -> float:
            forces, torques = self._whole(unit.reshape(-1, 6))
            return float(np.vdot(np.hstack([in_space(forces), torques]), weights))

        motions = [measure(unit) for unit in np.eye(weights.size)] if weights.any() else 0 * weights
        lift = -self.equations.constraints.rigid_field(np.reshape(motions, (-1, 6)))
        nodal, scales = np.zeros_like(lift), case.scales
        unit = frame.length ** (case.dimension - 1) * frame.depth
        pressures: dict[int | None, float] = {}
        for name, (flow, pressure, *force) in gauge.on_faces(self._parts(), self._unfolded).items():
            if port := next((port for port in frame.ports if port.key == name), None):
                push, areas = space.unit_pressure(port), space.node_areas(space.number(port))
                nodal += flow * scales.speed * unit * push
                pull = pressure * scales.stress / self.comm.allreduce(areas.sum())
                pressures[space.number(port)] = pressure
                if not port.is_open:
                    lift[nodes_of(space, port)] -= pull * frame.components @ port.normal
                continue
            if name not in self._sides:  # the ends of a duct
                volumes = self.space.node_volumes()
                nodal[:, 2] += flow * scales.speed * frame.length**2 * volumes
                continue
            side, areas, area = self._sides[name]
            nodal[:, side.axis] += flow * scales.speed * unit * areas
            pulls = frame.components @ force[: case.dimension] * unit
            is_driven = side.face and side.face.flow_rate is not None
            pulls[side.axis] = 0.0 if is_driven else pressure * side.outward / area
            pressures[space.number(side)] = pressure
            if side.face and not side.face.has_pressure:
                nodes = space.on_boundary[space.number(side), : space.owned_nodes]
                lift[nodes] -= scales.stress * pulls
        gradient = gauge.vector("pressure_gradient")[: case.dimension] / frame.length
        sizes = [
            pressures.get(d.boundary, 0.0) if d.direction is None else -gradient @ d.direction
            for d in self.equations.drives
        ]
        return lift, nodal, scales.stress * np.array(sizes)
