"""The dual flow, which says how an error in each place bears on the loads.

By reciprocity, the error of a load is the work that the error of the stress does on the flow which
moving the body would add. In a gap or a plug that flow is strong, however little the true one
dissipates there. One flow serves for all the loads: every body moves in every way at once.
"""

from dataclasses import dataclass

import numpy as np

from cutfem_vp.arrays import Array, in_space, norm
from cutfem_vp.eb.steady.forms.equations import Equations
from cutfem_vp.eb.steady.forms.vectors import Unknowns
from cutfem_vp.eb.steady.linear.krylov import LinearSolver
from cutfem_vp.eb.steady.linear.preconditioner import Drift

_TOLERANCE = {False: 0.1, True: 1e-3}
"""Where a body slips, nearly all of the first residual is that of its seals."""


@dataclass(frozen=True, eq=False)
class Dual:
    field: Array
    """Its coefficients, for motions of one over the largest load."""
    motions: Array
    bodies: Array
    """The nearest moved body to each tile."""


def dual_flow(
    equations: Equations, linear: LinearSolver, loads: Array, loosest: float
) -> Dual | None:
    """Collective. None if no load is wanted but a vessel's, or one that the flow's energy gives."""
    problem, motions, jacobian = equations.problem, equations.motions, equations.jacobian
    walls, grid = problem.case.walls, equations.space.grid
    levers = np.array(
        [
            wall.girth
            / (2 if wall.body.spin.any() or any(wall.body.torque or ()) else 1)
            / problem.scales.length
            for wall in walls
        ]
    )
    per_force = np.repeat(np.column_stack([np.ones_like(levers), 1 / levers]), 3, axis=1)
    is_moved = np.array([not wall.body.fluid_inside for wall in walls], bool)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], per_force.shape)
    moved = (is_moved[:, None] * signs * per_force).ravel()
    moved = motions.modes @ (moved @ motions.modes) - motions.free @ (moved @ motions.free)
    moved = moved.reshape(-1, 6) * motions.possible
    speed = norm((moved / per_force).reshape(-1, 3)).max(initial=0.0)
    if speed < 1e-9 or _drives_the_flow(equations, moved):
        return None
    largest = norm((motions.unfolded(loads) * per_force).reshape(-1, 3)).max()
    largest /= 2 ** len(problem.frame.mirrors)

    lift = Unknowns(jacobian.no_local().field, equations.nodes.zeros(1), moved / speed)
    lift.drives = np.zeros(len(equations.drives))
    equations.dirichlet.impose(lift.field, lift.motions, homogeneous=True)
    local = jacobian.no_local()
    equations.momentum.respond_near_walls(lift.field, motions.velocities(lift.motions), local)
    tolerance = min(_TOLERANCE[not problem.sticks.all()], loosest)
    change, _ = linear.solve(jacobian.constrained(local, lift), tolerance, Drift.SLIGHT)
    centres = grid.lower + grid.widths / 2
    distances = [problem.distance(centres, [body]) for body in np.flatnonzero(is_moved).tolist()]
    parts = lift.field + change.field, lift.motions + change.motions
    field, sixes = (part / max(largest, 1e-9) for part in parts)
    return Dual(field, sixes, np.argmin(distances, axis=0))


def _drives_the_flow(equations: Equations, motions: Array) -> bool:
    """Whether nothing else does, as where mirrors leave a body in a stream only its drag."""
    problem, stream = equations.problem, equations.problem.case.stream
    if stream is None or problem.has_loads:
        return False
    own = equations.motions.given - np.append(in_space(stream), np.zeros(3)) / problem.scales.speed
    along = abs(np.vdot(own, motions))
    return bool(along > (1 - 1e-6) * np.linalg.norm(own) * np.linalg.norm(motions))
