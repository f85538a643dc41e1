"""The weak equations of momentum and mass, in the case's own scales, and the flow that they act on.

    (Re Du/Dt, v) + (stress, strain rate of v) - (p, div v) = (f, v),    (q, div u) = 0

A uniform f is balanced by a hydrostatic pressure that is kept apart from the unknown one.
Curved cells cannot hold a linear pressure exactly, and the rest would stir a fluid that is at rest.
"""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from cutfem_vp.arrays import Array
from cutfem_vp.fem.forms.constraints import Constraints
from cutfem_vp.fem.forms.space import TaylorHood
from cutfem_vp.fem.forms.stress import Stress
from cutfem_vp.fem.mesh.cells import lagrange
from cutfem_vp.formula import depends_on_time, is_constant
from cutfem_vp.parallel import together


def apply(matrix: PETSc.Mat, values: Array, transposed: bool = False) -> Array:
    """A distributed matrix times this rank's part of a vector."""
    right, left = matrix.createVecs()
    source, target = (left, right) if transposed else (right, left)
    source.array[:] = values.ravel()
    (matrix.multTranspose if transposed else matrix.mult)(source, target)
    product = target.array.copy()
    source.destroy()
    target.destroy()
    return product


class Equations:
    def __init__(self, space: TaylorHood) -> None:
        self.space, self.frame, self.comm = space, space.frame, space.comm
        self.constraints = Constraints(space)
        self.velocity = fem.Function(space.velocities, name="velocity")
        self.pressure = fem.Function(space.pressures, name="pressure")
        self.stress = Stress(space, self.velocity)
        self.reynolds = self.frame.reynolds
        self.past = fem.Function(space.velocities)
        self.mass = fem.Constant(space.mesh, 0.0)
        """The rate of change of momentum is `mass * velocity + past`."""
        self.newton_convection = fem.Constant(space.mesh, 1.0)
        """Zero freezes the advecting velocity in the tangent, which is Picard's method."""

        self.exact_dx = ufl.dx(space.mesh, degree=5)
        self._compile()
        self.velocity_unknowns = np.zeros(self.constraints.velocity.getLocalSize()[1])
        self.pressure_unknowns = np.zeros(self.constraints.pressure.getLocalSize()[1])
        self._load: Array | None = None
        self.set_time(0.0)
        self.update()

    def _divergence_of(self, velocity: Any) -> Any:
        """The divergence, times the weight of the measure."""
        return ufl.div(self.space.weight * self.space.in_plane(velocity))

    def _compile(self) -> None:
        space, stress, u = self.space, self.stress, self.velocity
        trial, test = ufl.TrialFunction(space.velocities), ufl.TestFunction(space.velocities)
        work = stress.virtual_work(test) * space.weight * stress.dx
        tangent = stress.linearized_work(trial, test) * space.weight * stress.dx
        if self.reynolds:
            reynolds, dx = fem.Constant(space.mesh, self.reynolds), self.exact_dx
            carrier, its_change = space.in_plane(u), space.in_plane(trial)
            inertia = self.mass * u + self.past + reynolds * ufl.grad(u) * carrier
            work += ufl.dot(inertia, test) * space.weight * dx
            convection = (
                ufl.grad(trial) * carrier + self.newton_convection * ufl.grad(u) * its_change
            )
            tangent += ufl.dot(self.mass * trial + reynolds * convection, test) * space.weight * dx
        self._work, self._tangent = space.compile(work), space.compile(tangent)
        self._stiffness = petsc.create_matrix(self._tangent)
        self._reduced_stiffness: PETSc.Mat | None = None

        mass_balance = -ufl.TestFunction(space.pressures) * self._divergence_of(trial)
        self._divergence = petsc.assemble_matrix(space.compile(mass_balance * self.exact_dx))
        self._divergence.assemble()
        folded = self.constraints.pressure.transposeMatMult(self._divergence)
        self.divergence = folded @ self.constraints.velocity
        """The discrete divergence, between the unknowns."""

    def set_time(self, time: float) -> None:
        """Take up the boundary values and the loads at a time in the case's units."""
        with together(self.comm):  # a user's function may fail on one rank's points alone
            self._prescribed = self.constraints.prescribed(time)
        force = self.frame.case.fluid.body_force
        if self._load is None or (force is not None and depends_on_time(force)):
            self._load = self._assemble_load(time)

    @cached_property
    def hydrostatic_gradient(self) -> Array:
        """The uniform part of the body force, along the axes where a pressure can balance it."""
        frame, case = self.frame, self.frame.case
        force = case.fluid.density * np.array(case.fluid.gravity or np.zeros(case.dimension))
        if case.fluid.body_force is not None and is_constant(case.fluid.body_force):
            force = force + case.fluid.body_force
        gradient = force @ frame.basis.T * frame.length / case.scales.stress
        return np.where(np.array(case.periodic) @ frame.basis.T, 0.0, gradient)

    @cached_property
    def _middle(self) -> Array:
        frame, case = self.frame, self.frame.case
        return ((case.lower + case.upper) / 2 - frame.origin) @ frame.basis.T / frame.length

    def hydrostatic_pressure(self, points: Array) -> Array:
        return (points - self._middle) @ self.hydrostatic_gradient

    @cached_property
    def symbolic_hydrostatic_pressure(self) -> Any:
        mesh = self.space.mesh
        arm = ufl.SpatialCoordinate(mesh) - fem.Constant(mesh, self._middle)
        return ufl.dot(fem.Constant(mesh, self.hydrostatic_gradient), arm)

    def _assemble_load(self, time: float) -> Array:
        space, frame, case = self.space, self.frame, self.frame.case
        load = np.zeros((space.owned_nodes, space.components))
        if (
            case.fluid.body_force is not None
            or self.hydrostatic_gradient.any()
            or case.fluid.gravity
        ):
            force, form = self._body_force
            with together(self.comm):
                values = case.body_force(frame.to_case(space.nodes), time) @ frame.components.T
            force.x.array[:] = values.ravel() * frame.length / case.scales.stress
            load += space.assemble(form)
        for side in frame.sides:
            if side.face and side.face.is_open and side.face.condition.pressure:
                pressure = side.face.condition.pressure / case.scales.stress
                load[:, side.axis] -= side.outward * pressure * space.node_areas(space.number(side))
        return load

    @cached_property
    def _body_force(self) -> tuple[fem.Function, fem.Form]:
        force, test = fem.Function(self.space.velocities), ufl.TestFunction(self.space.velocities)
        work = ufl.dot(force, test) * self.space.weight
        work += self.symbolic_hydrostatic_pressure * self._divergence_of(test)
        return force, self.space.compile(work * self.exact_dx)

    def update(self) -> None:
        """Bring the fields and the stress into line with the unknowns."""
        velocity = self._prescribed.ravel() + apply(
            self.constraints.velocity, self.velocity_unknowns
        )
        pressure = apply(self.constraints.pressure, self.pressure_unknowns)
        for function, values in (self.velocity, velocity), (self.pressure, pressure):
            function.x.array[: len(values)] = values
            function.x.scatter_forward()
        self.stress.evaluate()

    @property
    def nodal_velocity(self) -> Array:
        """The velocity at the rank's own nodes."""
        return self.velocity.x.array.reshape(-1, self.space.components)[: self.space.owned_nodes]

    def nodal_pressure(self) -> Array:
        """The whole pressure, at own and ghost quadratic nodes."""
        space = self.space
        return space.at_nodes(self.pressure.x.array) + self.hydrostatic_pressure(space.nodes)

    def reactions(self) -> Array:
        """The residual of momentum at every own node. On a wall, it is the force on the fluid."""
        pressure = self.pressure.x.array[: self.space.owned_vertices]
        gradient = apply(self._divergence, pressure, transposed=True)
        residual = self.space.assemble(self._work) - self._load
        return residual + gradient.reshape(residual.shape)

    def residuals(self) -> tuple[Array, Array]:
        """The residuals of momentum and of mass, for each unknown."""
        constraints = self.constraints
        momentum = apply(constraints.velocity, self.reactions(), transposed=True)
        momentum[: constraints.own_modes] -= constraints.modal_loads
        mass = self._mass_residual(self.nodal_velocity)
        # Sampled boundary values never balance exactly: spread what is left over the volume.
        for volumes in self.pressure_null_space:
            mass -= volumes * self.comm.allreduce(mass[volumes != 0].sum())
        return momentum, mass

    def _mass_residual(self, velocity: Array) -> Array:
        return apply(self.constraints.pressure, apply(self._divergence, velocity), transposed=True)

    def prescribed_outflow(self) -> Array:
        """What the boundary values alone carry out of the fluid, near each pressure unknown."""
        return -self._mass_residual(self._prescribed)

    def stiffness(self) -> PETSc.Mat:
        """The tangent of momentum between the unknowns, at the stress's last linearization."""
        self._stiffness.zeroEntries()
        petsc.assemble_matrix(self._stiffness, self._tangent)
        self._stiffness.assemble()
        reduced = self._stiffness.ptap(self.constraints.velocity, result=self._reduced_stiffness)
        self._reduced_stiffness = reduced
        return reduced

    def pressure_mass(self) -> PETSc.Mat:
        """The pressure's mass matrix over twice the viscosity, for the Schur complement."""
        matrix = petsc.assemble_matrix(self._pressure_mass)
        matrix.assemble()
        reduced = matrix.ptap(self.constraints.pressure)
        matrix.destroy()
        return reduced

    @cached_property
    def _pressure_mass(self) -> fem.Form:
        space = self.space
        product = ufl.TrialFunction(space.pressures) * ufl.TestFunction(space.pressures)
        weight = space.weight / (2 * self.stress.frozen_viscosity)
        return space.compile(product * weight * self.stress.dx)

    @cached_property
    def pressure_null_space(self) -> list[Array]:
        """For each closed connected component of the fluid, each unknown's part of its volume."""
        space, constraints, comm = self.space, self.constraints, self.comm
        shapes = lagrange(space.dimension, 1).tabulate(0, self.stress.points)[0, :, :, 0]
        lumped = fem.Function(space.pressures).x
        np.add.at(lumped.array, space.cell_vertices, self.stress.volumes @ shapes)
        lumped.scatter_reverse(la.InsertMode.add)
        volumes = apply(constraints.pressure, lumped.array[: space.owned_vertices], transposed=True)
        components = space.vertex_components[: space.owned_vertices][
            constraints.independent_vertices
        ]
        closed = []
        for inside in (components == number for number in range(space.component_count)):
            volume = comm.allreduce(volumes[inside].sum())
            push = comm.allreduce(np.abs(apply(self.divergence, inside, transposed=True)).sum())
            if push < 1e-7 * volume ** (1 - 1 / self.frame.case.dimension):
                closed.append(inside * volumes / volume)
        return closed

    def remove_mean_pressure(self) -> None:
        """Give the pressure a mean of zero in each closed component."""
        vertices = self.space.vertices[: self.space.owned_vertices]
        hydrostatic = self.hydrostatic_pressure(vertices)[self.constraints.independent_vertices]
        for volumes in self.pressure_null_space:
            mean = self.comm.allreduce(volumes @ (self.pressure_unknowns + hydrostatic))
            self.pressure_unknowns[volumes != 0] -= mean
