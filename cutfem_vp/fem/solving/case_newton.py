"""Newton's method on the equations of a case, with its drives and its plastic limit."""

from collections.abc import Callable, Iterator

import numpy as np

from cutfem_vp.drivers.continuation import COLD
from cutfem_vp.fem.forms.equations import Equations
from cutfem_vp.fem.solving.linear import LinearSolver
from cutfem_vp.fem.solving.newton import PACE, Newton, Step
from cutfem_vp.fem.solving.targets import Targets

SLOW = 0.1
"""A tangent that is kept from earlier steps is renewed once it shrinks them by less than this."""


class CaseNewton(Newton):
    def __init__(self, equations: Equations, linear: LinearSolver, tolerance: float) -> None:
        super().__init__(equations.stress, equations.laws, equations.newton_convection, tolerance)
        self.equations, self.linear, self.targets = equations, linear, Targets(equations, linear)
        frame = equations.frame
        self._is_newtonian &= all(s.index == 1 and not s.yield_stress for s in frame.slips.values())
        # These tangents change little or not at all, so their factors are worth keeping.
        self._keeps_tangent = self._is_newtonian and bool(frame.case.time or not equations.reynolds)
        self.tangent_is_stale = True

    def to_limit(self) -> Iterator[Step]:
        """From rest with the loads' power held, unless they have none in the Newtonian flow."""
        equations = self.equations
        # A pressure that balances the loads is found only as well as the linear solver finds it.
        while (step := self._newtonian_step()).residual > PACE.keeping_up:
            yield step
        for law in equations.laws:
            law.make_newtonian()
        is_idle = equations.dissipation() < self._round_off()
        if is_idle:
            equations.velocity_unknowns[:] = 0
        equations.update()
        yield Step(1.0, step.residual, is_idle)
        if not is_idle:
            equations.hold_power()
            yield from self.iterate(COLD)

    def iterate(self, softening: float) -> Iterator[Step]:
        previous = np.inf
        for step in super().iterate(softening):
            self.tangent_is_stale |= not step.converged and step.residual > SLOW * previous
            previous = step.residual
            yield step

    def _direction(self) -> Callable[[float], None]:
        equations, start = self.equations, self.equations.velocity_unknowns
        residuals = equations.residuals()
        if self.tangent_is_stale or not self._keeps_tangent:
            self.linear.linearize()
            self.targets.forget_responses()
            self.tangent_is_stale = False
        velocity_step, pressure_step = self.targets.meet(*self.linear.solve(*residuals))
        equations.pressure_unknowns += pressure_step
        equations.remove_mean_pressure()

        def move(fraction: float) -> None:
            equations.velocity_unknowns = start + fraction * velocity_step
            equations.update()

        return move

    def _levels(self) -> tuple[float, float]:
        equations = self.equations
        pressures = (
            equations.pressure.x.array,
            equations.loading.hydrostatic_pressure(equations.space.vertices),
        )
        own = [np.abs(each).max(initial=0.0) for each in (equations.nodal_velocity, *pressures)]
        speed, *levels = np.max(equations.comm.allgather(own), axis=0)
        return speed, sum(levels)
