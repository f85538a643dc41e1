"""Forces on the bodies, from the weak residual, and the flow through the faces."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from cutfem_vp.arrays import Array, in_space
from cutfem_vp.cases.boundaries import face_name
from cutfem_vp.cases.holding import is_held
from cutfem_vp.fem.forms.equations import Equations
from cutfem_vp.fem.forms.motions import force_unit
from cutfem_vp.results.loads import BodyResult, FaceResult, unfold_faces, unfold_loads


class Loads:
    def __init__(self, equations: Equations) -> None:
        self.equations, self.space = equations, equations.space
        self.frame, self.comm = equations.frame, equations.comm

    def bodies(self) -> dict[str, BodyResult]:
        frame, case, constraints = self.frame, self.frame.case, self.equations.constraints
        if not case.bodies:
            return {}
        reactions = self.equations.reactions()
        loads = np.zeros((len(case.bodies), 6))
        for index, (nodes, arms) in enumerate(constraints.arms):
            own = reactions[nodes]
            for components, form in self._neighbours[index]:
                own = own - components * self.space.assemble(form)[nodes]
            forces = in_space(-own @ frame.basis)
            loads[index] = np.append(forces.sum(0), np.cross(in_space(arms), forces).sum(0))
        loads = self.comm.allreduce(loads) * force_unit(frame)
        if frame.is_axisymmetric:
            along = loads[:, :3] * frame.basis[1]
            arms = (frame.origin - [body.center for body in case.bodies]) / frame.length
            loads = np.hstack([along, np.cross(arms, along)])
        forces, torques = loads[:, : case.dimension], loads[:, 3:] * frame.length
        forces, torques = unfold_loads(case, frame.mirrors, forces, torques)

        amplitudes = self.comm.bcast(self.equations.velocity_unknowns[: constraints.own_modes])
        motions = np.tensordot(amplitudes, constraints.modes, axes=1)
        results = {}
        for body, force, torque, motion in zip(case.bodies, forces, torques, motions, strict=True):
            results[body.name] = BodyResult(force, torque)
            if body.moves_freely or body.spins_freely:
                velocity = motion[: case.dimension] * case.scales.speed
                spin = motion[3:] * case.scales.rate
                held = is_held(case, body, velocity, spin)
                velocity, spin = (
                    body.translation + velocity * (not held),
                    body.spin + spin * (not held),
                )
                results[body.name] = BodyResult(force, torque, velocity, spin, held)
        return results

    @cached_property
    def _neighbours(self) -> list[list[tuple[Array, fem.Form]]]:
        """For each body, the traction on each boundary it touches, and their Dirichlet axes.

        The residual at a shared node has the force on both in it, so the neighbour's is taken out.
        """
        space, frame = self.space, self.frame
        walls = len(frame.case.walls)
        marks = space.on_boundary.astype(float)
        touching = self.comm.allreduce(marks[:walls] @ marks.T) > 0
        neighbours = []
        for index in range(walls):
            groups: dict[tuple[bool, ...], list[int]] = {}
            for other in range(walls):
                if other != index and touching[index, other]:
                    groups.setdefault((True,) * space.dimension, []).append(other)
            for side in frame.sides:
                if not (side.face and any(side.dirichlet) and touching[index, space.number(side)]):
                    continue
                # What a mirror adds to a body that it halves cancels with the other half.
                halves = (
                    m.axis == side.face.axis and m.images[index] == index for m in frame.mirrors
                )
                if not (side.face.is_mirror and any(halves)):
                    groups.setdefault(side.dirichlet, []).append(space.number(side))
            neighbours.append([(np.array(axes), self._traction(n)) for axes, n in groups.items()])
        return neighbours

    def _traction(self, boundaries: list[int]) -> fem.Form:
        equations, space = self.equations, self.space
        normal, test = ufl.FacetNormal(space.mesh), ufl.TestFunction(space.velocities)
        strain = 2 * ufl.sym(ufl.grad(equations.velocity))
        pressure = equations.pressure + equations.symbolic_hydrostatic_pressure
        traction = equations.stress.symbolic_viscosity * strain * normal - pressure * normal
        return space.compile(ufl.dot(traction, test) * space.weight * space.over(boundaries))

    def faces(self) -> dict[str, FaceResult]:
        equations, space, frame = self.equations, self.space, self.frame
        scales = frame.case.scales
        pressure = space.at_nodes(equations.pressure.x.array)
        pressure = (pressure + equations.hydrostatic_pressure(space.nodes))[: space.owned_nodes]
        faces = {}
        for side in frame.sides:
            if frame.is_axisymmetric and side.axis == 0:
                continue
            values = np.array(
                [np.ones_like(pressure), equations.nodal_velocity[:, side.axis], pressure]
            )
            area, flow, push = self.comm.allreduce(values @ space.node_areas(side))
            if area > 0:
                flow *= scales.speed * frame.length ** (frame.case.dimension - 1)
                name = face_name(int(frame.basis[side.axis].argmax()), side.end)
                faces[name] = FaceResult(float(flow), float(push / area * scales.stress))
        return unfold_faces(frame.case, frame.mirrors, faces)
