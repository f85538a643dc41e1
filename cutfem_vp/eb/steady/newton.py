"""Newton's method, from a Newtonian fluid through ever less softened laws to the true one."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cutfem_vp.eb.steady.equations import Equations, Residual, Unknowns
from cutfem_vp.eb.steady.linear import LinearSolver
from cutfem_vp.eb.steady.problem import Problem

_FIRST_SOFTENING = 0.1
_WARM_SOFTENING = 0.01
_SHARPENING = 4.0
STRONG_INERTIA = 25.0
"""Higher Reynolds numbers are approached in stages."""
_INERTIA_GROWTH = 2.0
_KEEPING_UP = 0.5
"""The problem is made harder only while the residual is less than this."""
_LOOSEST_SOLVE, _TIGHTEST_SOLVE = 0.2, 1e-3
_POOR_PROGRESS, _GOOD_PROGRESS = 0.7, 0.3
"""A step that cuts the residual by less makes the linear solves tighter; by more, looser again.

They control energy, in which a large stress error in a stiff plug counts for little.
"""


@dataclass(frozen=True, eq=False)
class Iterate:
    residual: Residual
    softening: float
    """In reference strain rates; infinite for the Newtonian start."""
    inertia: float
    """The share of the fluid's density that counts so far."""
    krylov_steps: int
    """Spent on the step that led here."""

    @property
    def is_true_problem(self) -> bool:
        return self.softening == 0 and self.inertia == 1


def iterates(
    equations: Equations, linear: LinearSolver, state: Unknowns, warm: bool
) -> Iterator[Iterate]:
    """Improve `state` in place without end, reporting before each step."""
    problem = equations.problem
    softening = _useful(problem, _WARM_SOFTENING) if warm else np.inf
    density, krylov_steps = problem.density if warm else 0.0, 0
    tolerance, sizes = _LOOSEST_SOLVE, []
    if warm:  # so that the stress starts as the guess's own
        equations.residual(state, problem.law(softening), density)
    while True:
        residual = equations.residual(state, problem.law(softening), density)
        yield Iterate(
            residual, softening, density / problem.density if problem.density else 1.0, krylov_steps
        )
        if softening == 0 and density == problem.density:
            sizes.append(residual.size)
        if len(sizes) > 2:  # the first step on the true problem only moves the stress on to it
            tolerance = _next_tolerance(tolerance, *sizes[-2:])
        change, krylov_steps = linear.solve(residual.vector, tolerance)
        state += change
        equations.faces.hold(state.field, state.motions)
        if softening == np.inf:
            softening, density = (
                _useful(problem, _FIRST_SOFTENING),
                min(problem.density, STRONG_INERTIA),
            )
        elif residual.size < _KEEPING_UP:
            softening = softening and _useful(problem, softening / _SHARPENING)
            density = min(problem.density, _INERTIA_GROWTH * density)


def _next_tolerance(tolerance: float, before: float, after: float) -> float:
    if after > _POOR_PROGRESS * before:
        return max(tolerance / 4, _TIGHTEST_SOLVE)
    return min(tolerance * 4, _LOOSEST_SOLVE) if after < _GOOD_PROGRESS * before else tolerance


def _useful(problem: Problem, softening: float) -> float:
    """The softening, or zero if it hardly changes the viscosity at rest."""
    at_rest, softened = problem.law(0.0)(np.array([0.0, softening]))[0]
    return softening if not 0.6 < softened / at_rest < 1 / 0.6 else 0.0
