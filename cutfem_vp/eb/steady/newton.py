"""Newton's method on one grid: its steps, the accuracy of their linear solves, and when to stop."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from cutfem_vp.drivers.continuation import NEWTONIAN, STRONG_INERTIA, Continuation
from cutfem_vp.eb.steady.forms.equations import Equations, Residual
from cutfem_vp.eb.steady.forms.term import Stage
from cutfem_vp.eb.steady.forms.vectors import Unknowns
from cutfem_vp.eb.steady.linear.krylov import LinearSolver
from cutfem_vp.eb.steady.linear.preconditioner import Drift
from cutfem_vp.eb.steady.report.balances import mass_balance

_LOOSEST_SOLVE, _TIGHTEST_SOLVE = 0.2, 1e-3
_POOR_PROGRESS, _GOOD_PROGRESS = 0.7, 0.3
"""A step that cuts the residual by less makes the linear solves tighter; by more, looser again.

They control energy, in which a large stress error in a stiff plug counts for little.
"""
_LEAK = 5e-3
"""As a part of the tolerance: how far outflow may differ from inflow."""
_AGAINST_LEAKS = 0.05
"""The forcing term of a step that has only that left to do."""
_MOST_HALVINGS = 4
_SETTLED = 0.02
"""A step from a smaller residual hardly changes the tangent."""


@dataclass(frozen=True, eq=False)
class Iterate:
    residual: Residual
    stage: str
    is_converged: bool
    krylov_steps: int
    """Spent on the step that led here."""


def iterates(
    equations: Equations,
    linear: LinearSolver,
    state: Unknowns,
    softening: float,
    tolerance: float,
) -> Iterator[Iterate]:
    """Improve `state` in place without end, reporting before each step."""
    problem = equations.problem
    continuation = Continuation(problem.fluid, problem.scales.rate, softening, problem.reynolds)
    is_inertial = problem.reynolds > STRONG_INERTIA
    forcing, change, krylov_steps, bearable = _Forcing(is_inertial), None, 0, np.inf
    drift = Drift.NEW_STAGE

    def linearized(predicts: bool = False) -> Residual:
        return equations.linearize(
            state, Stage(continuation.softening, continuation.reynolds, predicts)
        )

    if problem.finds_load_factor and softening:
        if softening == NEWTONIAN:
            _answer_loads(equations, linear, state, linearized)
        equations.hold_power(state)
    if is_guess := 0 < softening < NEWTONIAN:  # it starts with its own stress
        linearized()
    while True:
        residual = linearized(predicts=is_guess or change is not None)
        for halving in range(1, _MOST_HALVINGS + 1):  # convection can throw a step far off
            if change is None or not is_inertial or residual.size <= bearable:
                break
            state += -(0.5**halving) * change
            equations.complete(state)
            residual = linearized()
        # Without a step, a finer grid would seem to agree with the last.
        has_moved = change is not None or not softening
        is_small = continuation.is_finished and residual.size < tolerance and has_moved
        leaks = is_small and _leaks(equations, state, tolerance)
        yield Iterate(residual, continuation.stage, is_small and not leaks, krylov_steps)
        if continuation.is_finished:
            forcing.follow(residual.size)
        if leaks:  # never looser than the steps before it, or it undoes their work in plugs
            term = min(_AGAINST_LEAKS, forcing.for_reduction(0.0))
        else:
            term = forcing.for_reduction(tolerance / max(residual.size, tolerance))
        linear.update(drift)
        change, krylov_steps = linear.solve(residual.vector, term)
        if continuation.is_finished:
            drift = Drift.SLIGHT if residual.size < _SETTLED else Drift.LARGE
        state += change
        equations.complete(state)
        continuation.advance(residual.size * (2 if is_inertial else 1))
        bearable = max(1.0, 3 * residual.size)


def _answer_loads(
    equations: Equations, linear: LinearSolver, state: Unknowns, linearized: Callable[[], Residual]
) -> None:
    """Any Newtonian flow under the loads. It shows what power goes with a speed of one."""
    residual = linearized().vector
    residual.drives[:] = 1
    linear.update()
    state += linear.solve(residual, _AGAINST_LEAKS)[0]
    equations.complete(state)
    state.pressure[:], state.drives[:] = 0, 0


def _leaks(equations: Equations, state: Unknowns, tolerance: float) -> bool:
    """A residual that is small everywhere can still add up to a loss of fluid."""
    return equations.has_outlet and mass_balance(equations, state) > _LEAK * tolerance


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
            self._loosest = max(self._term / 4, _TIGHTEST_SOLVE)
        if size > _POOR_PROGRESS * before:
            self._term = max(self._term / 4, _TIGHTEST_SOLVE)
        elif size < _GOOD_PROGRESS * before:
            self._term = min(self._term * 4, self._loosest)
