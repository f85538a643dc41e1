"""The splines of one pass in time: a grid that lasts while it serves, and a solve on it."""

from collections.abc import Callable
from contextlib import ExitStack
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from mpi4py.MPI import Intracomm

from cutfem_vp.arrays import Array
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.limits import is_load_driven
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.steady.adapt.indicator import Indicator
from cutfem_vp.eb.steady.adapt.layout import Layout
from cutfem_vp.eb.steady.adapt.planning import (
    adaptive_collars,
    check_fixed_grid,
    fixed_collars,
    graded_tree,
)
from cutfem_vp.eb.steady.adapt.resolving import resolving
from cutfem_vp.eb.steady.forms.vectors import Unknowns
from cutfem_vp.eb.steady.options import Options
from cutfem_vp.eb.steady.passes import Pass, Run
from cutfem_vp.eb.steady.problem.frame import Frame
from cutfem_vp.eb.steady.problem.scaled import Problem
from cutfem_vp.eb.steady.report.flow import SplineFlow
from cutfem_vp.eb.transient.forms import first_tree
from cutfem_vp.eb.transient.regridding import Wishes, lattice_of
from cutfem_vp.eb.transient.storing import pack, tree_of, unpack
from cutfem_vp.errors import InputError
from cutfem_vp.formula import depends_on_time
from cutfem_vp.implicit.space import Discretization, Setting, Solved
from cutfem_vp.implicit.stepper import BEND
from cutfem_vp.job import Job
from cutfem_vp.march.stepper import Saved
from cutfem_vp.parallel import stop_requests
from cutfem_vp.results.flow import Sample
from cutfem_vp.results.result import Result
from cutfem_vp.timeline.drives import Drives
from cutfem_vp.timeline.steps import Level, Step

_OF_NEWTON, _OF_GRID = 0.1, 4.0
"""In tolerances: what Newton's method may leave; and the indicator, which overstates an error."""
_OF_LOADS = 0.1
"""Of the first, where loads are the answers. They feel Newton's error more than speeds do."""
_BEARABLE, _UNBEARABLE = 1.5, 4.0
"""Of the second. A grid that errs more is refined for the next step; or for this one, again."""
_LEAST_SHARE = 0.02
_MOST_REFINEMENTS = 8
"""In one step."""


class Splines(Discretization):
    def __init__(self, job: Job, options: Options, frame: Frame, setting: Setting) -> None:
        case, self._tolerance = setting.case, setting.tolerance
        quiet = replace(job, case=case, start=None, progress=lambda _report: None)
        self._run, self._cases = Run(quiet, options, ExitStack()), [case]
        self._cases += [job.start.case] if job.start else []
        self._run.strength.lubrication = True  # which is what a short step's pressure needs too
        self._fixed = None if job.accuracy else job.spacing
        collars = fixed_collars(case, self._fixed) if self._fixed else adaptive_collars(case)
        self._problem = Problem(case, frame, collars).regularized(setting.lowering)
        self._drives_vary, self._is_cut_in_time = Drives(case, 0.1).vary, _is_cut_in_time(case)
        # A pass must differ from the last, even if that one's first grid was good enough.
        reached, most = setting.lessons.get("of_grid", np.inf), _OF_GRID * self._tolerance
        self._of_grid = float(np.clip(reached / 3, most / 16, most))
        self._lessons, self._is_load_driven = setting.lessons, is_load_driven(case)
        self._sums = np.zeros(5)
        """Over time: of one, the stress, the dissipation, its viscous part and the grid's error."""
        self._pass: Pass | None = None
        self._first: Layout | None = None
        """The coarsest that resolves the walls."""
        self._latest: tuple[Layout, SplineFlow] | None = None
        self._wishes: Wishes | None = None
        self._next_wishes: Wishes | None = None
        self._flows: dict[Level, SplineFlow] = {}
        self._warnings: list[str] = []

    def close(self) -> None:
        if self._pass is not None:
            self._pass.close()
        self._pass = None

    def solve(self, step: Step, leniency: float) -> Solved:
        run, self._step = self._run, step
        run.history, run.newton_steps = [], 0
        solved = self._begin(self._problem.later(step.case, step))
        with stop_requests(run.job.comm) as run.stop_requested:
            for _ in range(_MOST_REFINEMENTS):
                result = self._converge(solved)
                if not result.converged:
                    self.close()
                    return Solved(result, *[np.nan] * 6)
                wishes = self._next_wishes = None if self._fixed else self._judge(solved, leniency)
                if wishes is None or wishes.excess < _UNBEARABLE:
                    break
                solved = self._anew(solved.layout.refined(wishes.splits), solved.flow)
            else:
                result = self._converge(solved)
                self._next_wishes = self._judge(solved, leniency)
        return _measured(solved, result.warning(*self._warnings), step, self._tolerance)

    def _converge(self, solved: Pass) -> Result:
        is_given = "tolerance" in self._run.job.options
        own = _OF_NEWTON * self._tolerance * (self._share if self._is_load_driven else _OF_LOADS)
        tolerance = self._run.options.tolerance if is_given else own
        result = solved.solve(tolerance, is_rough=not is_given)
        if result.converged:
            self._latest = solved.layout, solved.flow
        return result

    def _begin(self, problem: Problem) -> Pass:
        """The pass for a step: the last one if it serves, or else one on a grid that does."""
        step, solved, wishes = self._step, self._pass, self._wishes
        if wishes and solved and wishes.tree is not solved.layout.tree:
            wishes = None  # a rejected step has refined it since
        if step.origins or self._first is None:
            self._first, wishes = self._first_layout(problem), self._wishes
        elif self._latest and not (wishes and wishes.is_worth_coarsening):
            layout, earlier = _posed(self._latest[0], problem), self._latest[1]
            if wishes and wishes.excess > _BEARABLE:
                return self._anew(layout.refined(wishes.splits), earlier)
            may_last = solved is not None and not self._is_cut_in_time
            if solved and may_last and solved.advance(layout, self._guess(), self._drives_vary):
                return solved
            return self._anew(layout, earlier)
        layout = _posed(self._first, problem)
        if wishes:
            layout = wishes.layout(layout, self._carry(problem) if step.origins else None)
        has_past = step.levels[0].result or step.case.initial.velocity
        return self._anew(layout, None, _Foreseen(step, layout.comm) if has_past else None)

    def _first_layout(self, problem: Problem) -> Layout:
        run, comm = self._run, self._run.job.comm
        if self._first and not self._fixed:  # all adapted grids have one lattice
            tree = lattice_of(self._first.tree)
        elif spacing := run.job.spacing:
            tree = graded_tree(problem, spacing, run.options.graded, run.memory)
        else:
            tree = first_tree(problem, self._cases, self._tolerance)
        layout = Layout(problem, tree, comm)
        if self._fixed:
            self._warnings = check_fixed_grid(layout, self._fixed, comm)
            return layout
        *_, layout = resolving(layout, run.memory)
        return layout

    def _carry(self, problem: Problem) -> Callable[[Array], Array]:
        step, frame = self._step, problem.frame

        def carry(points: Array) -> Array:
            places = problem.physical(points)
            move = (places - step.places(places, step.levels[0]))[:, frame.along]
            moved = points + move / problem.scales.length
            return np.where(frame.periodic, moved % problem.upper, moved)

        return carry

    def _anew(
        self, layout: Layout, earlier: SplineFlow | None, guess: "_Foreseen | None" = None
    ) -> Pass:
        if layout.memory > self._run.memory:
            problem = f"a finer grid needs more than {self._run.memory / 1e9:.3g} GB"
            raise InputError("", problem)
        self.close()
        self._pass = Pass(self._run, layout, earlier, guess)
        return self._pass

    def _guess(self) -> Unknowns:
        """Along the trend, if the levels are on the latest grid."""
        assert self._latest is not None
        step, last = self._step, self._latest[1]
        flows = [self._flows.get(level) for level in step.levels]
        states = [flow.state for flow in flows if flow and flow.space is last.space]
        if len(states) < len(flows):
            return 1.0 * (states or [last.state])[0]
        guess = 0.0 * states[0]
        for weight, state in zip(step.trend.tolist(), states, strict=True):
            guess += weight * state
        return guess

    def _judge(self, solved: Pass, leniency: float) -> Wishes:
        """The missed strain's work, against the dissipation at this stress or the usual one."""
        norms, state = solved.residual.norms, solved.state
        errors = Indicator(solved.equations, state, solved.plugs).of_dual(state).cells
        usual = self._lessons or self.lessons()
        power = norms.dissipation * max(1.0, usual["stress"] / (norms.stress or 1.0))
        power = self._share * max(power, usual["power"] / 2)
        errors = errors / (np.inf if solved.is_rigid else power * leniency)
        if varying := solved.equations.varying:
            errors = errors + varying.errors_in_time() / leniency
        assert self._first is not None
        wishes = Wishes(solved.layout, errors / self._of_grid, self._first.tree)
        wishes.is_worth_coarsening &= leniency == 1
        return wishes

    def accept(self, level: Level) -> None:
        solved, self._wishes = self._pass, self._next_wishes
        assert solved is not None
        solved.equations.past.remember(level, solved.flow.state)
        self._flows = {level: solved.flow} | dict(list(self._flows.items())[:1])
        stress, _, power = solved.residual.norms
        viscous = power * max(1 - solved.plasticity, 0.0)
        error = power * self._of_grid * (self._wishes.excess if self._wishes else 0.0)
        self._sums += self._step.length * np.array([1, stress, power, viscous, error])

    def lessons(self) -> Saved:
        _, stress, power, *parts = self._sums / (self._sums[0] or 1.0)
        share, error = np.divide(parts, power or 1.0)
        return {"stress": stress, "power": power, "of_grid": error, "share": share}

    @property
    def _share(self) -> float:
        """Of the stress. What the yield stress leaves of a load is all that drives the flow."""
        share = (self._lessons or self.lessons())["share"]
        return max(share, _LEAST_SHARE) if self._is_load_driven else 1.0

    def saved(self, levels: tuple[Level, ...]) -> Saved:
        return {"flows": [pack(self._flows[level]) for level in levels], "sums": self._sums}

    def restored(self, saved: Saved, levels: list[Level], cases: list[Case]) -> list[Level]:
        restored: list[Level] = []
        self._sums, comm = np.array(saved["sums"]), self._run.job.comm
        for packed, level, case in reversed(list(zip(saved["flows"], levels, cases, strict=True))):
            problem = self._problem.later(case, time=level.time)
            self._first = Layout(problem, tree_of(packed, problem), comm)
            solved = self._anew(self._first, None)
            level = replace(level, result=solved.restored(unpack(packed, solved.equations)))
            self._flows, restored = {level: solved.flow} | self._flows, [level, *restored]
        self._latest = solved.layout, solved.flow
        self._first = solved.layout if self._fixed else self._first_layout(problem)
        self._wishes = None if self._fixed else self._judge(solved, 1.0)
        self.close()  # it has no terms in time
        return restored


@dataclass(frozen=True, eq=False)
class _Foreseen:
    """The velocity along a step's trend, as a first guess."""

    step: Step
    comm: Intracomm
    lines = ()

    def sample(self, points: Array) -> Sample:
        step = self.step
        velocity = np.tensordot(
            step.trend, [step.velocity(points, k, self.comm) for k in step.levels], 1
        )
        return replace(Sample.blank(*points.shape), velocity=velocity)


def _posed(layout: Layout, problem: Problem) -> Layout:
    """With the same walls, at another time."""
    layout = copy(layout)
    layout.problem = problem
    return layout


def _is_cut_in_time(case: Case) -> bool:
    """Whether a velocity varies that is laid down with the quadrature."""
    given = [b.condition.value for b in case.borders if case.ports or getattr(b, "slip", None)]
    given += [body.wall_velocity for body in case.bodies]
    has_lids = bool(case.ports) and any(body.formulas for body in case.bodies)
    return has_lids or any(depends_on_time(field) for field in given if field)


def _measured(solved: Pass, result: Result, step: Step, tolerance: float) -> Solved:
    equations, problem, comm = solved.equations, solved.layout.problem, result.comm
    sums, fastest = np.zeros(3), 0.0
    both = equations.past.values(solved.state), equations.past.combined(step.trend)
    for batch, now, foreseen in zip(equations.cutting.batches, *both, strict=True):
        square, missed = (np.einsum("pil,pil->pl", each, each) for each in (now, now - foreseen))
        sums += [np.vdot(batch.volumes, each) for each in (square**2, missed**2, square)]
        fastest = max(fastest, square.max(where=batch.volumes > 0, initial=0.0) ** 0.5)
    sums, volume, speed = total(comm, sums), equations.cutting.volume, problem.scales.speed
    size, bend = speed * (sums[:2] / volume) ** 0.25
    whole = problem.area_scale * problem.scales.length * 2 ** len(problem.frame.mirrors)
    energy = problem.fluid.density * speed**2 * whole * sums[2] / 2
    fastest = speed * max(comm.allgather(fastest))
    fields = equations.varying and equations.varying.fields
    other = fields.bend(BEND * tolerance) if fields else 0.0
    return Solved(result, size, bend, fastest, energy, whole * volume, solved.plasticity, other)
