"""One pass: the flow solved on one grid, and its result."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.typing import DTypeLike

from cutfem_vp.arrays import AXES, Array
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.steady.adapt.duals import DualSolution, derivative, dual_flow
from cutfem_vp.eb.steady.adapt.layout import Layout, choose_precision
from cutfem_vp.eb.steady.adapt.starting import prolonged, sampled
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.forms.equations import Equations
from cutfem_vp.eb.steady.forms.term import Stage
from cutfem_vp.eb.steady.forms.vectors import Sums, Unknowns
from cutfem_vp.eb.steady.linear.krylov import LinearSolver
from cutfem_vp.eb.steady.linear.preconditioner import Drift, Strength
from cutfem_vp.eb.steady.newton import Iterate, Newton
from cutfem_vp.eb.steady.options import Options
from cutfem_vp.eb.steady.problem.motions import Motions
from cutfem_vp.eb.steady.report.balances import balances
from cutfem_vp.eb.steady.report.faces import Faces
from cutfem_vp.eb.steady.report.flow import SplineFlow
from cutfem_vp.eb.steady.report.plugs import Plugs
from cutfem_vp.errors import InputError, Interrupted
from cutfem_vp.job import Job, Progress
from cutfem_vp.memory import HEADROOM
from cutfem_vp.parallel import available_memory, stop_requests, together
from cutfem_vp.results.answers.gauge import Gauge
from cutfem_vp.results.flow import Flow, MirroredFlow
from cutfem_vp.results.loads import BodyResult
from cutfem_vp.results.result import Result

_FACTORIZED, _FACTORIZED_IF_HARD = 12_000, 200_000
"""The most cells on which a direct solve is the sooner: as a rule, and where multigrid labours."""
_FACTOR_BYTES = 5_000
"""For a cell and a pair of components, with the matrices and all else."""
_LONG_TO_CUT = 100_000
_RIGID = 1e-12
"""A dissipation under this is round-off."""
_SLIDING = 1e-5
"""In yield stresses. A mechanism that dissipates less slides as one on walls with no threshold."""


@dataclass(eq=False)
class Run:
    """What the passes of one solve share. Their `history` runs on from one to the next."""

    job: Job
    options: Options
    exits: ExitStack
    """It lasts as long as the solve."""
    history: list[dict[str, float]] = field(default_factory=list)
    newton_steps: int = 0
    strength: Strength = field(default_factory=Strength)
    precision: DTypeLike | None = None
    """Of the tangent. By default the least that serves."""

    def factorizes(self, layout: Layout, is_glimpse: bool) -> bool:
        """Whether a direct solve is possible on this grid, and asked for or the sooner."""
        chosen = self.options.linear_solver
        if layout.tree.dimension == 3:
            if chosen == "direct":
                raise InputError("solvers.steady.linear_solver", "'direct' needs a form in a plane")
            return False
        is_hard = layout.problem.has_strong_inertia or self.strength.bottom > 0
        is_hard |= choose_precision(layout.problem) == np.float64  # its plugs are very stiff
        is_hard |= layout.problem.step is not None  # and one analysis serves many steps
        is_hard |= is_glimpse  # its one step would not repay multigrid's set-up, or its compiling
        fitting = self.memory / (_FACTOR_BYTES * layout.problem.components**2)
        most = min(_FACTORIZED_IF_HARD if is_hard else _FACTORIZED, fitting)
        return chosen == "direct" or (chosen == "auto" and bool(layout.cells <= most))

    @cached_property
    def memory(self) -> float:
        """The bytes that the solve may take, over all ranks."""
        limit = 1e9 * (self.options.max_memory or np.inf)
        return min(HEADROOM * available_memory(self.job.comm), limit)

    @cached_property
    def stop_requested(self) -> Callable[[], bool]:
        """Requests are held back from its first use on. Before that there is nothing to lose."""
        return self.exits.enter_context(stop_requests(self.job.comm))


class Pass:
    """It starts from an earlier grid's flow, or else from a `guess`, the job's start or rest."""

    def __init__(
        self,
        run: Run,
        layout: Layout,
        earlier: SplineFlow | None = None,
        guess: Flow | None = None,
        is_glimpse: bool = False,
    ) -> None:
        self._run, self.layout, job, problem = run, layout, run.job, layout.problem
        job.progress(Progress(stage := f"cutting {layout.cells:,} cells"))

        def report(percent: int) -> None:
            if layout.cells > _LONG_TO_CUT:
                job.progress(Progress(f"{stage}: {percent}%"))

        space = Space(layout.grid(), degree=2)
        with together(job.comm):  # a user's functions run here
            cutting = Cutting(problem, space, report)
        self._is_direct = run.factorizes(layout, is_glimpse)
        precision = run.precision or (float if self._is_direct else choose_precision(problem))
        self.equations = equations = Equations(cutting, Motions(problem), precision)
        guess = guess or (job.start.flow if job.start else None)
        if earlier:
            self.state = prolonged(earlier, equations)
        else:
            self.state = sampled(guess, equations) if guess else equations.at_rest()
        self._is_guess, self._is_rough, self._has_transpose = bool(earlier or guess), False, False
        self.faces, self._exits = Faces(equations), ExitStack()
        if equations.varying:
            self._exits.enter_context(closing(equations.varying)).start_from(earlier, job.start)

    @cached_property
    def linear(self) -> LinearSolver:
        equations, run = self.equations, self._run
        prefix, strength = run.job.petsc_options_prefix, None if self._is_direct else run.strength
        linear = LinearSolver(equations.jacobian, equations.cutting, prefix, strength)
        return self._exits.enter_context(closing(linear))

    @cached_property
    def _newton(self) -> Newton:
        return Newton(self.equations, self.linear, self.state, self._is_guess)

    def close(self) -> None:
        self._exits.close()

    def advance(self, layout: Layout, guess: Unknowns, drives_vary: bool) -> bool:
        """Take up another step in time, if the unknowns serve it. The stress stays as it is."""
        self.layout = layout
        if not self.equations.advance(layout.problem, drives_vary):
            return False
        motions = self.equations.motions
        is_free = abs(motions.free).sum(axis=1).reshape(-1, 6) > 1e-9
        vars(self.state).update(
            vars(guess), motions=np.where(is_free, guess.motions, motions.given)
        )
        self.equations.complete(self.state)
        return True

    def measured(self, state: Unknowns) -> Result:
        """The loads and the flow of any state, without its plugs and balances."""
        self.state, stage = self.equations.complete(state), Stage(0.0, self.layout.problem.reynolds)
        self.residual = self.equations.linearize(state, stage)
        return self._result(is_whole=False)

    def restored(self, state: Unknowns) -> Result:
        """The whole result of a state that was solved before."""
        self.state, stage = state, Stage(0.0, self.layout.problem.reynolds)
        self.residual = self.equations.linearize(state, stage)
        return self._result()

    def solve(self, tolerance: float, is_rough: bool = False) -> Result:
        """Take Newton's steps, or go on with them."""
        stop_requested, self._is_rough = self._run.stop_requested, is_rough
        self._has_transpose = False
        for step, iterate in enumerate(self._newton.iterates(tolerance, is_rough)):
            self.error = iterate.error
            self.residual, size = iterate.residual, iterate.residual.size
            self._record(step, iterate)
            if iterate.is_converged or (self.equations.varying and self.equations.varying.failure):
                break
            if not np.isfinite(size):
                return self._result(
                    f"step {step} overflowed; is the viscosity finite at every rate?"
                )
            if stop_requested():
                raise Interrupted(self._result().interrupted())
            if step == self._run.options.max_steps:
                return self._result(
                    f"the residual is {size:.2g} after {step} Newton steps ({iterate.stage}), "
                    f"not under {tolerance:.2g}; try a larger regularization or max_steps"
                )
        return self._result()

    def glimpse(self) -> Result | None:
        """After one step of Newton's method, which the history does not record."""
        _, iterate = islice(self._newton.iterates(tolerance=0.0), 2)
        self.residual = iterate.residual
        if not np.isfinite(iterate.residual.size):
            return None
        self._follow_transpose(Drift.LARGE)  # that step was Picard's, whose factors serve no dual
        return self._result()

    def _follow_transpose(self, drift: Drift) -> None:
        if not self._has_transpose:
            self.linear.update(drift, transposed=True)
            self._has_transpose = True

    def derivative(self, gauge: Gauge) -> tuple[Sums, Unknowns]:
        """Collective: a gauge's g and its lift at the last result. See `adapt/duals`."""
        load, lift = derivative(self.equations, self.flow, gauge)
        weights = gauge.on_faces(self.face_parts, self.faces.unfolded)
        self.faces.add_derivative(weights, load, on_faces := np.zeros_like(lift.field))
        lift.field += self.equations.space.constrain(on_faces)
        return load, lift

    def dual(self, gauge: Gauge) -> DualSolution:
        """Collective: at the last result."""
        equations, is_tight = self.equations, "tolerance" in self._run.job.options
        self._follow_transpose(Drift.SLIGHT)
        load, lift = self.derivative(gauge)
        of_fields = equations.varying.dual(gauge, load) if equations.varying else None
        of_lift = equations.unbalanced_work(self.residual, lift)
        flow = dual_flow(equations, self.linear, load, lift, is_tight)
        work = equations.unbalanced_work(self.residual, flow)
        return DualSolution(flow, of_fields, work, work - of_lift)

    @property
    def is_rigid(self) -> bool:
        """Whether the fluid moves as one, which any grid represents exactly."""
        problem = self.layout.problem
        least = _SLIDING * problem.yield_stress if problem.is_limit else _RIGID
        return bool(self.residual.norms.dissipation <= least)

    @property
    def plasticity(self) -> float:
        """See `Threshold.judged`."""
        return (
            (self.plugs.plastic if self.plugs else 0.0) / self.residual.norms.dissipation
            if not self.is_rigid
            else 1.0
        )

    def _record(self, step: int, iterate: Iterate) -> None:
        run, size = self._run, iterate.residual.size
        run.newton_steps += step > 0
        row = {"step": len(run.history), "residual": size, "krylov_steps": iterate.krylov_steps}
        if drag := run.job.case.drag:
            row["drag_coefficient"] = drag.coefficient(self._bodies()[drag.body].force)
        run.history.append(row)
        run.job.progress(Progress(iterate.stage, step, size, row.get("drag_coefficient")))

    def _bodies(self) -> dict[str, BodyResult]:
        equations, state = self.equations, self.state
        of_pressure = equations.pressure_loads(state.pressure) + equations.pushes(state)
        loads, free = self.residual.loads, equations.motions.free
        if self._is_rough:  # what is left in a free motion's equation would pass for a grid's error
            loads = loads + (free @ (self.residual.vector.motions.ravel() @ free)).reshape(-1, 6)
        return equations.motions.results(state.motions, loads, of_pressure)

    def _pressure_gradient(self) -> Array | None:
        problem = self.layout.problem
        if problem.case.fluid.flow_rate is None:
            return None
        gradient = np.zeros(problem.components)
        for component, force in zip(problem.rated_components, self.state.drives, strict=False):
            gradient[problem.frame.order[component]] = -force
        return gradient * problem.scales.stress / problem.scales.length

    def _load_factor(self) -> float | None:
        problem = self.layout.problem
        if not problem.finds_load_factor:
            return np.inf if problem.is_idle else None
        return 0.0 if self.is_rigid else problem.load_factor(self.state.drives)

    def _result(self, message: str = "", is_whole: bool = True) -> Result:
        run, layout, equations, state = self._run, self.layout, self.equations, 1.0 * self.state
        problem, tree, frame, scales = (
            layout.problem,
            layout.tree,
            layout.problem.frame,
            layout.problem.scales,
        )
        finest = max(float(np.diff(line).min()) for line in tree.edges) / 2**tree.depth
        whole, volume = problem.area_scale * 2 ** len(frame.mirrors), None
        has_plugs = is_whole and problem.yield_stress and not problem.is_limit
        if equations.varying:
            equations.varying.finish(state)
        self.plugs = Plugs(equations, state) if has_plugs else None
        if self.plugs:
            volume = whole * scales.length * total(run.job.comm, float(self.plugs.yielded.sum()))
        self.flow = SplineFlow(
            equations, state, layout.owners, self.plugs.mean_stress if self.plugs else []
        )
        self.face_parts = self.faces.parts(state, self.residual)
        settings = run.options.model_dump() | {
            "form": frame.form,
            "mirrors": [AXES[mirror.axis] for mirror in frame.mirrors if len(mirror.planes) == 1],
            "half_turn": frame.seam and AXES[3 - sum(frame.seam)],
            "cells": (2 * tree.tiles).tolist(),
            "levels": tree.depth + 1,
        }
        if equations.motions.case is not run.job.case:
            settings["regularization_chosen"] = True
        result = Result(
            case=equations.motions.case,
            comm=run.job.comm,
            converged=not message,
            message=message,
            unknowns=equations.count,
            spacing=scales.length * finest,
            bodies=self._bodies(),
            flow=MirroredFlow(self.flow, frame.mirrors),
            faces=self.faces.unfolded(self.face_parts),
            balances=balances(equations, state, self.residual) if is_whole else None,
            dissipation=float(
                whole * scales.speed * scales.stress * self.residual.norms.dissipation
            ),
            yielded_volume=volume,
            pressure_gradient=self._pressure_gradient(),
            is_limit=problem.is_limit,
            load_factor=self._load_factor(),
            history=list(run.history),
            settings=settings,
            statistics={
                "cells": layout.cells,
                "newton_steps": run.newton_steps,
                "krylov_steps": sum(row["krylov_steps"] for row in run.history),
            },
        )
        return equations.varying.reported(result) if equations.varying else result
