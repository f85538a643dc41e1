"""The weak equations of momentum and mass, in the case's own scales, and the flow that they act on.

    (Re (Du/Dt + 2 spin x u), v) + (stress, strain rate of v) - (p, div v) = (f, v)
    (q, div u) = 0

The spin is that of the frame. Slipping walls add their `Friction`. The load f is the given
`Loading`, and the `Drive`s whose sizes are found with the flow.
"""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from cutfem_vp.arrays import Array, cross, norm
from cutfem_vp.fem.forms.constraints import Constraints
from cutfem_vp.fem.forms.corners import tie_locked_pressures
from cutfem_vp.fem.forms.drives import flow_rate_drives
from cutfem_vp.fem.forms.friction import Friction
from cutfem_vp.fem.forms.loading import Loading
from cutfem_vp.fem.forms.matrices import apply
from cutfem_vp.fem.forms.primal_dual import PrimalDual
from cutfem_vp.fem.forms.space import TaylorHood
from cutfem_vp.fem.forms.stress import CaseStress
from cutfem_vp.parallel import together

TANGENT_DRAG = 1e-6
"""A flow rate may be all that keeps the fluid from sliding as a whole. This slight drag, in the
tangent alone, then keeps the tangent regular."""


class Equations:
    def __init__(self, space: TaylorHood) -> None:
        self.space, self.frame, self.comm = space, space.frame, space.comm
        self.constraints = Constraints(space)
        if self.frame.case.groups:
            tie_locked_pressures(self.constraints)
        self.velocity = fem.Function(space.velocities, name="velocity")
        self.pressure = fem.Function(space.pressures, name="pressure")
        self.stress = CaseStress(space, self.velocity)
        self.friction = Friction(self.constraints) if self.frame.slips else None
        self.laws: list[PrimalDual] = [self.stress, *filter(None, [self.friction])]
        self.loading = Loading(self.constraints, self.friction)
        self.drives = flow_rate_drives(self.constraints) + self.loading.bubbles
        """The loads whose sizes are unknowns."""
        self.loads = [self.loading, *self.drives]
        self.reynolds = self.frame.reynolds
        self.past = fem.Function(space.velocities)
        self.mass = fem.Constant(space.mesh, 0.0)
        """The rate of change of momentum is `mass * velocity + past`."""
        self.drift = fem.Constant(space.mesh, np.zeros(space.dimension))
        """The velocity of a mesh that goes along with a body."""
        self.newton_convection = fem.Constant(space.mesh, 1.0)
        """Zero freezes the advecting velocity in the tangent, which is Picard's method."""

        self._compile()
        self.velocity_unknowns = np.zeros(self.constraints.velocity.getLocalSize()[1])
        self.pressure_unknowns = np.zeros(self.constraints.pressure.getLocalSize()[1])
        self.set_time(0.0)
        self.update()

    def _compile(self) -> None:
        space, stress, u = self.space, self.stress, self.velocity
        trial, test = ufl.TrialFunction(space.velocities), ufl.TestFunction(space.velocities)
        work = stress.virtual_work(test) * space.weight * stress.dx
        tangent = stress.linearized_work(trial, test) * space.weight * stress.dx
        if self.drives:
            scale = stress.reference_viscosity / self.frame.widths.max() ** 2
            drag = fem.Constant(space.mesh, TANGENT_DRAG * scale)
            tangent += drag * ufl.dot(trial, test) * space.weight * stress.dx
        if self.reynolds:
            reynolds, dx = fem.Constant(space.mesh, self.reynolds), space.exact_dx
            carrier, its_change = space.in_plane(u) - self.drift, space.in_plane(trial)
            mass = space.weight * stress.density
            inertia = self.mass * u + self.past + reynolds * ufl.grad(u) * carrier
            work += ufl.dot(inertia, test) * mass * dx
            convection = (
                ufl.grad(trial) * carrier + self.newton_convection * ufl.grad(u) * its_change
            )
            tangent += ufl.dot(self.mass * trial + reynolds * convection, test) * mass * dx
            if self.frame.case.frame_spin.any():
                work += ufl.dot(self._coriolis * u, test) * mass * dx
                tangent += ufl.dot(self._coriolis * trial, test) * mass * dx
        self._work, self._tangent = space.compile(work), space.compile(tangent)
        self._stiffness = petsc.create_matrix(self._tangent)
        self._reduced_stiffness: PETSc.Mat | None = None

        mass_balance = -ufl.TestFunction(space.pressures) * space.divergence(trial)
        self._divergence = petsc.assemble_matrix(space.compile(mass_balance * space.exact_dx))
        self._divergence.assemble()
        folded = self.constraints.pressure.transposeMatMult(self._divergence)
        self.divergence = folded @ self.constraints.velocity
        """The discrete divergence, between the unknowns."""
        if self.friction:
            self.divergence += self.friction.divergence

    @cached_property
    def _coriolis(self) -> Any:
        """The matrix of 2 Re spin x u."""
        case, axes = self.frame.case, self.frame.components
        turned = axes @ cross(case.frame_spin / case.scales.rate, axes).T
        return fem.Constant(self.space.mesh, 2 * self.reynolds * turned)

    def set_time(self, time: float) -> None:
        """Take up the boundary values and the loads at a time in the case's units."""
        self.time = time
        with together(self.comm):  # a user's function may fail on one rank's points alone
            self.prescribed = self.constraints.prescribed(time)
            sliding = self.friction.wall_velocity(time) if self.friction else np.zeros(0)
        self.prescribed += self.constraints.missed_jets(time)
        if self.friction:
            self.friction.prescribe(self.prescribed, sliding)
        self.loading.set_time(time)

    def update(self) -> None:
        """Bring the fields and the stress into line with the unknowns."""
        velocity = self.prescribed.ravel() + apply(
            self.constraints.velocity, self.velocity_unknowns
        )
        pressure = apply(self.constraints.pressure, self.pressure_unknowns)
        for function, values in (self.velocity, velocity), (self.pressure, pressure):
            function.x.array[: len(values)] = values
            function.x.scatter_forward()
        self.loading.symbolic_size.value = self.loading.size
        self.stress.evaluate()
        if self.friction:
            self.friction.evaluate(self.velocity_unknowns)

    def hold_power(self) -> None:
        """Hold the given loads' power at that of the present flow, scaled to a top speed of one.

        Their multiple becomes an unknown.
        """
        speeds = self.comm.allgather(norm(self.nodal_velocity).max(initial=0.0))
        scale = 1 / float(max(speeds))
        self.velocity_unknowns *= scale
        self.pressure_unknowns *= scale
        for load in self.loads:
            load.size *= scale
        self.loading.target = self.comm.allreduce(self.loading.work @ self.velocity_unknowns)
        self.drives.append(self.loading)
        self.update()

    def plastic_dissipation(self) -> float:
        """What the yield stresses alone would dissipate in the present flow."""
        return sum(law.integrate(law.yield_stress * norm(law.strain)) for law in self.laws)

    def dissipation(self) -> float:
        """The power that the fluid and the friction on its walls turn into heat."""
        return sum(law.dissipation() for law in self.laws)

    @property
    def nodal_velocity(self) -> Array:
        """The velocity at the rank's own nodes."""
        return self.velocity.x.array.reshape(-1, self.space.components)[: self.space.owned_nodes]

    def nodal_pressure(self) -> Array:
        """The whole pressure, at own and ghost quadratic nodes."""
        hydrostatic = self.loading.hydrostatic_pressure(self.space.nodes)
        return self.space.at_nodes(self.pressure.x.array) + hydrostatic

    def viscous_forces(self) -> Array:
        """At each own node, with those of inertia."""
        return self.space.assemble(self._work)

    def _internal_forces(self) -> Array:
        pressure = self.pressure.x.array[: self.space.owned_vertices]
        gradient = apply(self._divergence, pressure, transposed=True)
        return self.viscous_forces() + gradient.reshape(self.constraints.shape)

    def reactions(self) -> Array:
        """The residual of momentum at every own node. On a wall, it is the force on the fluid."""
        return self._internal_forces() - sum(load.size * load.nodal for load in self.loads)

    def residuals(self) -> tuple[Array, Array]:
        """The residuals of momentum and of mass, for each unknown."""
        momentum = apply(self.constraints.velocity, self._internal_forces(), transposed=True)
        momentum -= sum(load.size * load.work for load in self.loads)
        mass = self._mass_residual(self.nodal_velocity)
        if friction := self.friction:
            momentum += friction.work(friction.value)
            momentum += apply(friction.divergence, self.pressure_unknowns, transposed=True)
            mass += friction.outflow()
        # Sampled boundary values never balance exactly: spread what is left over the volume.
        for volumes in self.pressure_null_space:
            mass -= volumes * self.comm.allreduce(mass[volumes != 0].sum())
        return momentum, mass

    def _mass_residual(self, velocity: Array) -> Array:
        return apply(self.constraints.pressure, apply(self._divergence, velocity), transposed=True)

    def prescribed_outflow(self) -> Array:
        """What the boundary values alone carry out of the fluid, near each pressure unknown."""
        return -self._mass_residual(self.prescribed)

    def stiffness(self) -> PETSc.Mat:
        """The tangent of momentum between the unknowns, at the stress's last linearization."""
        self._stiffness.zeroEntries()
        petsc.assemble_matrix(self._stiffness, self._tangent)
        self._stiffness.assemble()
        reduced = self._stiffness.ptap(self.constraints.velocity, result=self._reduced_stiffness)
        self._reduced_stiffness = reduced
        return reduced + self.friction.stiffness() if self.friction else reduced

    def transposed_times(self, nodal: Array) -> tuple[Array, Array]:
        """The last `stiffness`, transposed, and the divergence, times a velocity at own nodes."""
        forces = apply(self._stiffness, nodal, transposed=True).reshape(nodal.shape)
        return forces, apply(self._divergence, nodal)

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
        shapes = space.reference.shapes(1, self.stress.points)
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
        vertices = vertices[self.constraints.independent_vertices]
        hydrostatic = self.loading.hydrostatic_pressure(vertices)
        for volumes in self.pressure_null_space:
            mean = self.comm.allreduce(volumes @ (self.pressure_unknowns + hydrostatic))
            self.pressure_unknowns[volumes != 0] -= mean
