"""The given loads: the body force, the pressures on open faces, and those on free bodies.

A uniform body force is balanced by a hydrostatic pressure that is kept apart from the unknown one.
Curved cells cannot hold a linear pressure exactly, and the rest would stir a fluid that is at rest.
"""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from cutfem_vp.arrays import Array, cross
from cutfem_vp.cases.drives import varying_numbers
from cutfem_vp.fem.forms.constraints import Constraints
from cutfem_vp.fem.forms.drives import Drive
from cutfem_vp.fem.forms.friction import Friction
from cutfem_vp.fem.forms.matrices import apply
from cutfem_vp.fem.forms.motions import applied_loads
from cutfem_vp.fem.forms.narrow import missed_force
from cutfem_vp.fem.forms.surfaces import gas_loads
from cutfem_vp.formula import depends_on_time, is_constant
from cutfem_vp.parallel import together
from cutfem_vp.spec import value_at


class Loading(Drive):
    """Its size is one, unless a plastic limit holds its power."""

    def __init__(self, constraints: Constraints, friction: Friction | None) -> None:
        self.constraints, self.friction, self.space = constraints, friction, constraints.space
        self.frame = frame = constraints.frame
        case, mesh = frame.case, self.space.mesh
        self.size, self.target = 1.0, 0.0
        self.symbolic_size = fem.Constant(mesh, self.size)
        force = case.fluid.density * np.array(case.fluid.gravity or np.zeros(case.dimension))
        if case.fluid.body_force is not None and is_constant(case.fluid.body_force):
            force = force + case.fluid.body_force
        gradient = force @ frame.basis.T * frame.length / case.scales.stress
        self._gradient = np.where(np.array(case.periodic) @ frame.basis.T, 0.0, gradient)
        self._middle = ((case.lower + case.upper) / 2 - frame.origin) @ frame.basis.T / frame.length
        arm = ufl.SpatialCoordinate(mesh) - fem.Constant(mesh, self._middle)
        self._hydrostatic = ufl.dot(fem.Constant(mesh, self._gradient), arm)
        self.symbolic_hydrostatic_pressure = self.symbolic_size * self._hydrostatic
        self._of_gases, self.bubbles = gas_loads(constraints)
        """The drives that keep their volumes."""
        self._assemble(0.0)

    def hydrostatic_pressure(self, points: Array) -> Array:
        return self.size * (points - self._middle) @ self._gradient

    def set_time(self, time: float) -> None:
        case, force = self.frame.case, self.frame.case.fluid.body_force
        varies = any(varying_numbers(case)) or any(body.formulas for body in case.bodies)
        if varies or (force is not None and depends_on_time(force)):
            self._assemble(time)

    def _assemble(self, time: float) -> None:
        space, frame, constraints = self.space, self.frame, self.constraints
        case, load = frame.case, self._of_gases.copy()
        if case.fluid.body_force is not None or case.fluid.gravity or case.frame_spin.any():
            force, form = self._body_force
            with together(space.comm):  # a user's function may fail on one rank's points alone
                values = self._force_at(frame.to_case(space.nodes), time) @ frame.components.T
            force.x.array[:] = values.ravel() * frame.length / case.scales.stress
            load += space.assemble(form)
            load += (
                missed_force(space, constraints.locator, time) * frame.length / case.scales.stress
            )
        outlets = [(s, s.face) for s in frame.sides if s.face and s.face.has_pressure]
        borders: list[tuple[Any, Any]] = [*outlets, *((port, port) for port in frame.ports)]
        for where, border in borders:
            if pressure := value_at(border.condition.pressure, time):
                load += space.unit_pressure(where) * pressure / case.scales.stress
        self.nodal, self.work = load, apply(constraints.velocity, load, transposed=True)
        on_bodies = np.tensordot(
            constraints.modes, applied_loads(frame, time) / frame.copies, axes=2
        )
        self.work[: constraints.own_modes] += on_bodies[: constraints.own_modes]
        if self.friction:
            on_walls = (self.friction.facets.points - self._middle) @ self._gradient
            self.work -= self.friction.work_of_pressure(on_walls)

    def _force_at(self, places: Array, time: float) -> Array:
        """The body force with the centrifugal one, in the case's units."""
        case = self.frame.case
        inward = cross(case.frame_spin, cross(case.frame_spin, places - case.frame_origin))
        return case.body_force(places, time) - case.fluid.density * inward

    @cached_property
    def _body_force(self) -> tuple[fem.Function, fem.Form]:
        space = self.space
        force, test = fem.Function(space.velocities), ufl.TestFunction(space.velocities)
        work = ufl.dot(force, test) * space.weight + self._hydrostatic * space.divergence(test)
        return force, space.compile(work * space.exact_dx)
