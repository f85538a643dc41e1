"""The primal-dual Newton method with continuation, from rest or from a guess."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.drivers.continuation import COLD, Continuation, Pace
from cutfem_vp.fem.forms.equations import Equations
from cutfem_vp.fem.solving.linear import LinearSolver
from cutfem_vp.fem.solving.targets import Targets

PACE = Pace(sharpening=10.0, keeping_up=0.1, negligible=0.5)
"""Inertia needs no stages here, since Picard's method takes it up from rest."""
PICARD_UNTIL = 0.1
"""Convection is linearized fully only once the steps are this small."""
OVERSHOOT = 4.0
"""A step is shortened if the stress grows this many times faster than the tangent foretold."""
SLOW = 0.1
"""A tangent that is kept from earlier steps is renewed once it shrinks them by less than this."""


@dataclass(frozen=True)
class Step:
    softening: float
    residual: float
    """The length of the step relative to the flow, in the norm of the dissipation."""
    converged: bool = False


class Newton:
    """Softenings are strain rates in the case's own scales; see `Fluid.law`."""

    def __init__(self, equations: Equations, linear: LinearSolver, tolerance: float) -> None:
        self.equations, self.linear, self.tolerance = equations, linear, tolerance
        self.steps, self.targets = 0, Targets(equations, linear)
        case = equations.frame.case
        self._rate = case.scales.rate
        viscosities, _ = case.resolved_fluid.law()(self._rate * np.logspace(-9, 9, 19))
        slips = equations.frame.slips.values()
        is_linear = all(slip.index == 1 and not slip.yield_stress for slip in slips)
        self._is_newtonian = bool(np.ptp(viscosities) == 0) and is_linear
        # These tangents change little or not at all, so their factors are worth keeping.
        self._keeps_tangent = self._is_newtonian and bool(case.time or not equations.reynolds)
        self.tangent_is_stale = True

    def from_rest(self) -> Iterator[Step]:
        """A Newtonian flow first, which also makes the velocity free of divergence."""
        yield self._newtonian_step()
        yield from self.iterate(COLD)

    def to_limit(self) -> Iterator[Step]:
        """The same with the loads' power held, unless they have none in the Newtonian flow."""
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

    def _newtonian_step(self) -> Step:
        self.equations.newton_convection.value = 0.0
        for law in self.equations.laws:
            law.soften(1.0)
            law.make_newtonian()
        residual = self._step(damped=False)
        for law in self.equations.laws:
            law.variable[:] = 0
        return Step(1.0, residual)

    def iterate(self, softening: float) -> Iterator[Step]:
        """Steps towards the true law, by way of softened ones, until it is solved."""
        stress, previous = self.equations.stress, np.inf
        stages = Continuation(stress.fluid, self._rate, softening, pace=PACE)
        while True:
            for law in self.equations.laws:
                law.soften(stages.softening)
            residual = self._step(damped=not self._is_newtonian)
            self.equations.newton_convection.value = float(residual < PICARD_UNTIL)
            converged = stages.is_finished and residual < self.tolerance
            self.tangent_is_stale |= not converged and residual > SLOW * previous
            previous = residual
            yield Step(stages.softening, residual, converged)
            if converged:
                return
            stages.advance(residual)

    def _step(self, damped: bool) -> float:
        """Take one step, and return its relative length."""
        equations = self.equations
        residuals = equations.residuals()
        for law in equations.laws:
            law.linearize()
        if self.tangent_is_stale or not self._keeps_tangent:
            self.linear.linearize()
            self.targets.forget_responses()
            self.tangent_is_stale = False
        velocity_step, pressure_step = self.targets.meet(*self.linear.solve(*residuals))
        self.steps += 1
        equations.pressure_unknowns += pressure_step
        equations.remove_mean_pressure()
        length, fraction = self._advance(velocity_step, damped)
        for law in equations.laws:
            law.follow_step(fraction)
        residual = float(np.sqrt(length / (equations.dissipation() + self._round_off())))
        if not np.isfinite(residual):
            raise FloatingPointError("the flow is no longer finite")
        return residual

    def _advance(self, step: Array, damped: bool) -> tuple[float, float]:
        """Returns the square of the step in the norm of the tangent, and the part of it taken."""
        equations, start = self.equations, self.equations.velocity_unknowns

        def move(fraction: float) -> Array:
            equations.velocity_unknowns = start + fraction * step
            equations.update()
            return np.sum([law.step_powers() for law in equations.laws], axis=0)

        foretold, found = move(fraction := 1.0)
        while damped and fraction > 1e-9 and not found / fraction <= OVERSHOOT * abs(foretold):
            _, found = move(fraction := fraction / 2)
        return abs(foretold), fraction

    def _round_off(self) -> float:
        """A dissipation too small to resolve, which is all that a rigid or resting flow has."""
        equations, stress = self.equations, self.equations.stress
        pressures = (
            equations.pressure.x.array,
            equations.loading.hydrostatic_pressure(equations.space.vertices),
        )
        own = [np.abs(each).max(initial=0.0) for each in (equations.nodal_velocity, *pressures)]
        speed, *levels = np.max(equations.comm.allgather(own), axis=0)
        noise = speed**2 * stress.viscosity + sum(levels) ** 2 / stress.viscosity
        return 1e-12 * stress.integrate(noise) + 1e-300
