"""Newton's method on one grid: its steps, the accuracy of their linear solves, and when to stop."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cutfem_vp.drivers.continuation import NEWTONIAN, STRONG_INERTIA, Continuation, Pace
from cutfem_vp.eb.steady.forms.equations import Equations, Residual
from cutfem_vp.eb.steady.forms.term import Stage
from cutfem_vp.eb.steady.forms.vectors import Unknowns
from cutfem_vp.eb.steady.linear.krylov import TIGHT, LinearSolver
from cutfem_vp.eb.steady.linear.preconditioner import Drift
from cutfem_vp.eb.steady.options import Options
from cutfem_vp.eb.steady.report.balances import mass_balance

_PACE = Pace(sharpening=16.0)
_LOOSEST_SOLVE = 0.2
_POOR_PROGRESS, _GOOD_PROGRESS = 0.7, 0.3
"""A step that cuts the residual by less makes the linear solves tighter; by more, looser again.

They control energy, in which a large stress error in a stiff plug counts for little.
"""
_LEAK = 5e-3
"""How far outflow may differ from inflow, over the lesser of the tolerance and its default."""
_AGAINST_LEAKS = 0.05
"""The forcing term of a step that has only that left to do."""
_MOST_HALVINGS = 4
_NEAR = 0.15
"""From a larger residual, as in Picard's step, a stiff tangent makes the decrement too small."""
_SETTLED = 0.02
"""A step from a smaller residual hardly changes the tangent."""


@dataclass(frozen=True, eq=False)
class Iterate:
    residual: Residual
    stage: str
    error: float
    """The residual's size; or if the iteration is rough, the last decrement if that is less."""
    is_converged: bool
    krylov_steps: int
    """Spent on the step that led here."""


class Newton:
    """It improves `state` in place.

    The stress variable starts at zero, so the first step is Picard's. A guess's own stress would
    be noise in its plugs, and throw the step far off.
    """

    def __init__(
        self, equations: Equations, linear: LinearSolver, state: Unknowns, is_guess: bool
    ) -> None:
        self._equations, self._linear, self._state = equations, linear, state
        problem, softening = equations.problem, 0.0 if is_guess else NEWTONIAN
        is_staged = problem.has_strong_inertia and not problem.step  # in a step, mass tames it
        first = STRONG_INERTIA * problem.reynolds / problem.flow_reynolds if is_staged else np.inf
        pace = replace(_PACE, first_reynolds=first)
        self._stages = Continuation(
            problem.fluid, problem.scales.rate, softening, problem.reynolds, pace
        )
        self._is_inertial = problem.has_strong_inertia
        self._forcing, self._drift = _Forcing(self._is_inertial), Drift.NEW_STAGE
        self._has_moved = False
        if problem.finds_load_factor:
            if not is_guess:
                self._answer_loads()
            equations.hold_power(state)

    def iterates(self, tolerance: float, is_rough: bool = False) -> Iterator[Iterate]:
        """Report before each step, without end. A later call goes on from there.

        A rough iteration stops on the decrement too: the last step's energy over the dissipation.
        That bounds the error of the answers, long before the stress in plugs has settled.
        """
        residual, decrement, krylov_steps = self._linearized(), np.inf, 0
        while True:
            # Without a step, a finer grid would seem to agree with the last.
            error = min(residual.size, decrement) if np.isfinite(residual.size) else np.inf
            error = max(error, varying.unsettled if (varying := self._equations.varying) else 0)
            is_small = self._stages.is_finished and self._has_moved and error < tolerance
            leaks = is_small and not is_rough and self._leaks(tolerance)
            yield Iterate(residual, self._stages.stage, error, is_small and not leaks, krylov_steps)
            change, krylov_steps = self._step(residual, tolerance, leaks)
            change, decrement = varying.follow(change) if varying else change, np.inf
            if is_rough and self._stages.is_finished and self._has_moved and residual.size < _NEAR:
                decrement = self._energy(residual, change) / (residual.norms.dissipation + 1e-300)
            self._stages.advance(residual.size * (2 if self._is_inertial else 1))
            is_last = decrement < tolerance
            # A step in time has no dual flow to correct its loads by.
            model = is_last and self._equations.problem.step
            foretold = self._equations.foretold(residual, change) if model else {}
            residual = replace(self._moved(change, residual, holds_tangent=is_last), **foretold)
            if is_last and varying and varying.unsettled >= tolerance:  # so the law has moved on
                residual, decrement = self._linearized(), np.inf

    def _linearized(self, holds_tangent: bool = False) -> Residual:
        stage = Stage(self._stages.softening, self._stages.reynolds, self._has_moved)
        self._equations.stress.holds_tangent = holds_tangent
        return self._equations.linearize(self._state, stage)

    def _step(self, residual: Residual, tolerance: float, leaks: bool) -> tuple[Unknowns, int]:
        if self._stages.is_finished:
            self._forcing.follow(residual.size)
        if leaks:  # never looser than the steps before it, or it undoes their work in plugs
            term = min(_AGAINST_LEAKS, self._forcing.for_reduction(0.0))
        else:
            term = self._forcing.for_reduction(tolerance / max(residual.size, tolerance, 1e-300))
        self._linear.update(self._drift)
        if self._stages.is_finished:
            self._drift = Drift.SLIGHT if residual.size < _SETTLED else Drift.LARGE
        return self._linear.solve(residual.vector, term)

    def _moved(self, change: Unknowns, before: Residual, holds_tangent: bool) -> Residual:
        """Take a step, or a part of it: convection can throw one far off."""
        self._has_moved, bearable = True, max(1.0, 3 * before.size)
        for part in [1.0, *-(0.5 ** np.arange(1, 1 + _MOST_HALVINGS * self._is_inertial))]:
            self._state += float(part) * change
            self._equations.complete(self._state)
            if (residual := self._linearized(holds_tangent)).size <= bearable:
                break
        return residual

    def _energy(self, residual: Residual, change: Unknowns) -> float:
        """The residual's work on a step, and that of the constraints' multipliers."""
        none = 0 * change.pressure, change.motions, 0 * change.drives
        of_flow = self._equations.unbalanced_work(residual, Unknowns(change.field, *none))
        return abs(of_flow) + abs(self._equations.unbalanced_work(residual, change) - of_flow)

    def _answer_loads(self) -> None:
        """Any Newtonian flow under the loads. It shows what power goes with a speed of one."""
        residual, state = self._linearized().vector, self._state
        residual.drives[0] = 1
        self._linear.update()
        state += self._linear.solve(residual, _AGAINST_LEAKS)[0]
        self._equations.complete(state)
        state.pressure[:], state.drives[:] = 0, 0

    def _leaks(self, tolerance: float) -> bool:
        """A residual that is small everywhere can still add up to a loss of fluid."""
        equations = self._equations
        allowed = _LEAK * min(tolerance, Options().tolerance)
        return equations.has_outlet and mass_balance(equations, self._state) > allowed


class _Forcing:
    """The forcing term of an inexact Newton method: the linear solves' relative tolerance."""

    def __init__(self, is_inertial: bool) -> None:
        self._loosest = _LOOSEST_SOLVE / (4 if is_inertial else 1)
        self._term, self._sizes = self._loosest, [np.nan, np.nan]

    def for_reduction(self, wanted: float) -> float:
        """No tighter than the last step needs."""
        return max(self._term, 0.3 * wanted)

    def follow(self, size: float) -> None:
        """The first step on the true problem only moves the stress on to it, and is not judged."""
        self._sizes.append(size)
        before = np.nan if np.isnan(self._sizes[-3]) else self._sizes[-2]
        if size > 2 * before:  # so loose a solve undoes the last steps' work: never again
            self._loosest = max(self._term / 4, TIGHT)
        if size > _POOR_PROGRESS * before:
            self._term = max(self._term / 4, TIGHT)
        elif size < _GOOD_PROGRESS * before:
            self._term = min(self._term * 4, self._loosest)
