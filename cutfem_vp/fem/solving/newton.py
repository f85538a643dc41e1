"""The primal-dual Newton method with continuation, from rest or from a guess."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from cutfem_vp.arrays import Array
from cutfem_vp.drivers.continuation import COLD, Continuation, Pace
from cutfem_vp.fem.forms.primal_dual import PrimalDual
from cutfem_vp.fem.forms.stress import Stress

PACE = Pace(sharpening=10.0, keeping_up=0.1, negligible=0.5)
"""Inertia needs no stages here, since Picard's method takes it up from rest."""
PICARD_UNTIL = 0.1
"""Convection is linearized fully only once the steps are this small."""
OVERSHOOT = 4.0
"""A step is shortened if the stress grows this many times faster than the tangent foretold."""


@dataclass(frozen=True)
class Step:
    softening: float
    residual: float
    """The length of the step relative to the flow, in the norm of the dissipation."""
    converged: bool = False


class Newton:
    """A subclass gives the linear step of its equations.

    Softenings are multiples of the flow's usual strain rate; see `Fluid.law`.
    """

    def __init__(
        self, stress: Stress, laws: list[PrimalDual], convection: fem.Constant, tolerance: float
    ) -> None:
        """`convection` is one where the tangent has all of it, and zero for Picard's method."""
        self._stress, self._laws, self._convection = stress, laws, convection
        self.tolerance, self.steps = tolerance, 0
        viscosities, _ = stress.fluid.law()(stress.rate * np.logspace(-9, 9, 19))
        self._is_newtonian = bool(np.ptp(viscosities) == 0)

    def _direction(self) -> Callable[[float], None]:
        """Solve for a step, and return what goes a fraction of it and evaluates the laws there."""
        raise NotImplementedError

    def _levels(self) -> tuple[float, float]:
        """Collective: the largest velocity per length, and the largest pressure."""
        raise NotImplementedError

    def from_rest(self) -> Iterator[Step]:
        """A Newtonian flow first, which also makes the velocity free of divergence."""
        yield self._newtonian_step()
        yield from self.iterate(COLD)

    def _newtonian_step(self) -> Step:
        self._convection.value = 0.0
        for law in self._laws:
            law.soften(1.0)
            law.make_newtonian()
        residual = self._step(damped=False)
        for law in self._laws:
            law.variable[:] = 0
        return Step(1.0, residual)

    def iterate(self, softening: float) -> Iterator[Step]:
        """Steps towards the true law, by way of softened ones, until it is solved."""
        stages = Continuation(self._stress.fluid, self._stress.rate, softening, pace=PACE)
        while True:
            for law in self._laws:
                law.soften(stages.softening)
            residual = self._step(damped=not self._is_newtonian)
            self._convection.value = float(residual < PICARD_UNTIL)
            converged = stages.is_finished and residual < self.tolerance
            yield Step(stages.softening, residual, converged)
            if converged:
                return
            stages.advance(residual)

    def _step(self, damped: bool) -> float:
        """Take one step, and return its relative length."""
        for law in self._laws:
            law.linearize()
        move = self._direction()
        self.steps += 1
        length, fraction = self._advance(move, damped)
        for law in self._laws:
            law.follow_step(fraction)
        dissipation = sum(law.dissipation() for law in self._laws)
        residual = float(np.sqrt(length / (dissipation + self._round_off())))
        if not np.isfinite(residual):
            raise FloatingPointError("the flow is no longer finite")
        return residual

    def _advance(self, move: Callable[[float], None], damped: bool) -> tuple[float, float]:
        """Returns the square of the step in the norm of the tangent, and the part of it taken."""

        def powers(fraction: float) -> Array:
            move(fraction)
            return np.sum([law.step_powers() for law in self._laws], axis=0)

        foretold, found = powers(fraction := 1.0)
        while damped and fraction > 1e-9 and not found / fraction <= OVERSHOOT * abs(foretold):
            _, found = powers(fraction := fraction / 2)
        return abs(foretold), fraction

    def _round_off(self) -> float:
        """A dissipation too small to resolve, which is all that a rigid or resting flow has."""
        (rate, pressure), viscosity = self._levels(), self._stress.viscosity
        return (
            1e-12 * self._stress.integrate(rate**2 * viscosity + pressure**2 / viscosity) + 1e-300
        )
