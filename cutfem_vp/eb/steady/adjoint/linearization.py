"""The equations about a finished solve, and their change with its case.

With R(u, k) = 0 the equations, an answer A(u, k) changes with a number k of the case by

    dA/dk = A_k + z . R_k,    where    R_u^T z = -A_u.

A_k and R_k come from posing the problem again with k nudged, at the same coefficients u. So every
term, shape and answer has its derivative without a line of its own.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.drivers.frames import in_box
from cutfem_vp.eb.steady.adapt.layout import Layout
from cutfem_vp.eb.steady.adjoint.following import Follower, jittered
from cutfem_vp.eb.steady.adjoint.posing import differs_in_law_alone
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.forms.equations import Residual
from cutfem_vp.eb.steady.forms.inertia import Conservation
from cutfem_vp.eb.steady.forms.term import Stage
from cutfem_vp.eb.steady.forms.vectors import Unknowns
from cutfem_vp.eb.steady.linear.preconditioner import Drift
from cutfem_vp.eb.steady.passes import Pass, Run
from cutfem_vp.eb.steady.problem.scaled import Problem
from cutfem_vp.eb.steady.report.flow import SplineFlow
from cutfem_vp.errors import InputError
from cutfem_vp.results.answers.gauge import Gauge
from cutfem_vp.results.result import Result

_MOST_STEPS = 20
_NUDGE, _MOST_NUDGES = 1e-8, 6
_UNBALANCE = 1e-11, 1e-4
"""What a nudge may do to the residual. Less is round-off, and more is not linear in a plug."""
_FIRST_SOLVE, _LATER_SOLVES, _MOST_SOLVES = 1e-4, 3e-2, 8
_SETTLED = 1e-3
"""A dual flow is solved for until the derivatives change by this part of the largest."""


@dataclass(frozen=True, eq=False)
class Change:
    """Per unit of a number of the case, while the coefficients stay as they are."""

    answers: Array
    residual: Residual


class Linearization:
    """All of it is collective. `read` gives a result's answers, and `tolerance` is Newton's."""

    def __init__(
        self, run: Run, flow: SplineFlow, read: Callable[[Result], Array], tolerance: float
    ) -> None:
        self._run, self._read, self._has_transpose = run, read, False
        layout = jittered(Layout(flow.problem, flow.space.grid.tree, run.job.comm))
        self._follower, self._pass = Follower(layout), self._posed(layout)
        run.exits.callback(self._pass.close)
        equations = self._pass.equations
        self._state = equations.complete(1.0 * flow.state)
        if flow.problem.finds_load_factor:
            equations.drives[0].power = float(equations.drives.powers(self._state)[0])
        self.is_converged = self._polish(tolerance)
        self.result = in_box(self._pass.measured(1.0 * self._state))
        self._answers, self._residual = read(self.result), self._pass.residual

    def _posed(self, layout: Layout) -> Pass:
        """Without the term that lags: it is of higher order, and the tangent lacks it."""
        posed = Pass(self._run, layout)
        terms = posed.equations.terms
        terms[:] = [term for term in terms if not isinstance(term, Conservation)]
        return posed

    def _polish(self, tolerance: float) -> bool:
        """Finish Newton's method, and leave it the exact tangent."""
        equations, linear = self._pass.equations, self._pass.linear
        stage = Stage(reynolds=equations.problem.reynolds, predicts=True)
        equations.linearize(self._state, stage)
        for step in range(_MOST_STEPS):
            residual = equations.linearize(self._state, stage)
            if not residual.size > tolerance:
                break
            if self._run.stop_requested():
                raise KeyboardInterrupt
            linear.update(Drift.LARGE if step else Drift.NEW_STAGE)
            self._state += linear.solve(residual.vector, _LATER_SOLVES)[0]
            equations.complete(self._state)
        return equations.linearize(self._state, stage).size <= tolerance

    def change(self, problem_at: Callable[[float], Problem]) -> Change | None:
        """With a parameter of the problem that is of order one. None if that is not smooth."""
        change: Change | None
        step, least, most = _NUDGE, *_UNBALANCE
        for _ in range(_MOST_NUDGES):
            if self._run.stop_requested():
                raise KeyboardInterrupt
            try:
                problem = problem_at(step)
            except InputError:  # it is at the end of its range
                step = -step
                continue
            if differs_in_law_alone(problem.case, self._pass.layout.problem.case):
                change = self._change_of_law(problem, step)
            else:
                layout, follows = self._follower.layout(problem)
                if not follows:
                    return None
                with closing(self._posed(layout)) as nudged:
                    change = self._change_to(nudged, step)
            if change is None:
                step = -step / 2
                continue
            size = change.residual.size * abs(step)
            if size > most:
                step *= most / size / 10
            elif size < least and abs(step) < 1e-4 and (size or not change.answers.any()):
                step *= 1e3
            else:
                return change
        return None

    def _change_to(self, nudged: Pass, step: float) -> Change | None:
        old, new = self._pass.equations, nudged.equations
        is_alike = len(new.drives) == len(old.drives) and _are_alike(old.cutting, new.cutting)
        is_alike = is_alike and not np.any(new.jacobian.free.any(1) > old.jacobian.free.any(1))
        if self._run.job.comm.allreduce(int(not is_alike)):
            return None
        state = 1.0 * self._state
        state.motions += new.motions.given - old.motions.given
        new.pockets.remove_means(state.pressure)
        if old.problem.finds_load_factor:
            new.drives[0].power = old.drives[0].power
        return self._difference(nudged, state, step)

    def _change_of_law(self, problem: Problem, step: float) -> Change:
        """The cells need no cutting again, which is most of the cost of any other change."""
        cutting, motions = self._pass.equations.cutting, self._pass.equations.motions
        kept = cutting.problem, motions.case
        cutting.problem, motions.case = problem, problem.solved_case
        change = self._difference(self._pass, 1.0 * self._state, step)
        cutting.problem, motions.case = kept
        return change

    def _difference(self, nudged: Pass, state: Unknowns, step: float) -> Change:
        answers = self._read(in_box(nudged.measured(state)))
        before, vector = self._residual, (1 / step) * nudged.residual.vector
        vector += (-1 / step) * before.vector
        size = self._pass.equations._measure(vector, before.norms)
        return Change((answers - self._answers) / step, replace(before, vector=vector, size=size))

    def responses(
        self, gauge: Gauge, changes: Sequence[Change], direct: Array, least: float
    ) -> Array | None:
        """z . R_k for each change, if the dual flow converges.

        They are judged by their sums with the `direct` parts A_k, or if those vanish, by `least`.
        """
        found, equations = np.full(len(changes), np.inf), self._pass.equations
        for dual, is_sound in self._duals(gauge):
            last = found
            found = np.array([equations.unbalanced_work(each.residual, dual) for each in changes])
            size = abs(direct + found).max(initial=least)
            if is_sound and abs(found - last).max() <= _SETTLED * size:
                return found
        return None

    def _duals(self, gauge: Gauge) -> Iterator[tuple[Unknowns, bool]]:
        """Ever closer ones, without their lift. A residual says little of their error, since
        nearly all of the first is in the plugs."""
        solved = self._pass
        jacobian, linear = solved.equations.jacobian, solved.linear
        if not self._has_transpose:
            solved.measured(1.0 * self._state)  # a change of law has left its own tangent
            linear.update(Drift.NEW_STAGE, transposed=True)
            self._has_transpose = True
        load, lift = solved.derivative(gauge)
        load.drives[:1] += gauge.weight("load_factor")
        source, dual = jacobian.assembled(load), jacobian.no_change()
        source += jacobian.assembled(jacobian(lift, transposed=True))
        for number in range(_MOST_SOLVES):
            left = jacobian.assembled(jacobian(dual, transposed=True))
            left += source
            dual += linear.solve(left, _LATER_SOLVES if number else _FIRST_SOLVE)[0]
            yield dual, linear.has_converged
            if not linear.has_converged:  # the preconditioner grows stronger after a long solve
                linear.update(Drift.LARGE, transposed=True)


def _are_alike(first: Cutting, second: Cutting) -> bool:
    """Whether this rank's quadrature points have only moved. A switch of rule is a jump."""

    def points(cutting: Cutting) -> Array:
        sides = [batch for side in cutting.sides.values() for batch in side]
        sides += [port.batch for port in cutting.ports]
        rows = [batch.points() for batch in [*cutting.cut_batches, *sides, *cutting.body_layers]]
        return np.concatenate([np.zeros((0, cutting.problem.dimension)), *rows])

    old, new, cell = points(first), points(second), first.space.grid.widths.min(initial=np.inf)
    return old.shape == new.shape and bool(abs(new - old).max(initial=0.0) < 0.01 * cell)
