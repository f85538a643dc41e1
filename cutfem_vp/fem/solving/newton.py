"""The primal-dual Newton method with continuation, from rest or from a guess."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.continuation import COLD, Continuation, Pace
from cutfem_vp.fem.forms.equations import Equations
from cutfem_vp.fem.solving.linear import LinearSolver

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
        self.steps = 0
        case = equations.frame.case
        self._rate = case.scales.rate
        viscosities, _ = case.resolved_fluid.law()(self._rate * np.logspace(-9, 9, 19))
        self._is_newtonian = bool(np.ptp(viscosities) == 0)
        # These tangents change little or not at all, so their factors are worth keeping.
        self._keeps_tangent = self._is_newtonian and bool(case.time or not equations.reynolds)
        self.tangent_is_stale = True

    def from_rest(self) -> Iterator[Step]:
        """A Newtonian flow first, which also makes the velocity free of divergence."""
        equations, stress = self.equations, self.equations.stress
        equations.newton_convection.value = 0.0
        stress.soften(1.0)
        stress.make_newtonian()
        residual = self._step(damped=False)
        stress.variable[:] = 0
        yield Step(1.0, residual)
        yield from self.iterate(COLD)

    def iterate(self, softening: float) -> Iterator[Step]:
        """Steps towards the true law, by way of softened ones, until it is solved."""
        stress, previous = self.equations.stress, np.inf
        stages = Continuation(stress.fluid, self._rate, softening, pace=PACE)
        while True:
            stress.soften(stages.softening)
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
        equations, stress = self.equations, self.equations.stress
        residuals = equations.residuals()
        stress.linearize()
        if self.tangent_is_stale or not self._keeps_tangent:
            self.linear.linearize()
            self.tangent_is_stale = False
        velocity_step, pressure_step = self.linear.solve(*residuals)
        self.steps += 1
        equations.pressure_unknowns += pressure_step
        equations.remove_mean_pressure()
        length, fraction = self._advance(velocity_step, damped)
        stress.follow_step(fraction)
        residual = float(np.sqrt(length / (stress.dissipation() + self._round_off())))
        if not np.isfinite(residual):
            raise FloatingPointError("the flow is no longer finite")
        return residual

    def _advance(self, step: Array, damped: bool) -> tuple[float, float]:
        """Returns the square of the step in the norm of the tangent, and the part of it taken."""
        equations, stress = self.equations, self.equations.stress
        start, strain, value = equations.velocity_unknowns, stress.strain, stress.value

        def move(fraction: float) -> None:
            equations.velocity_unknowns = start + fraction * step
            equations.update()

        move(fraction := 1.0)
        change = stress.strain - strain
        foretold = abs(stress.power(stress.tangent_times(change), change))
        while damped and fraction > 1e-9:
            if stress.power(stress.value - value, change) <= OVERSHOOT * foretold:
                break
            move(fraction := fraction / 2)
        return foretold, fraction

    def _round_off(self) -> float:
        """A dissipation too small to resolve, which is all that a rigid or resting flow has."""
        equations, stress = self.equations, self.equations.stress
        pressures = (
            equations.pressure.x.array,
            equations.hydrostatic_pressure(equations.space.vertices),
        )
        own = [np.abs(each).max(initial=0.0) for each in (equations.nodal_velocity, *pressures)]
        speed, *levels = np.max(equations.comm.allgather(own), axis=0)
        noise = speed**2 * stress.viscosity + sum(levels) ** 2 / stress.viscosity
        return 1e-12 * stress.integrate(noise) + 1e-300
