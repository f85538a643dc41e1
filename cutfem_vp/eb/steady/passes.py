"""One pass: the flow solved on one grid, and its result."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cutfem_vp.arrays import AXES, Array
from cutfem_vp.drivers.continuation import NEWTONIAN, WARM
from cutfem_vp.eb.hierarchy.halo import total
from cutfem_vp.eb.steady.adapt.layout import Layout, choose_precision
from cutfem_vp.eb.steady.adapt.starting import prolonged, sampled
from cutfem_vp.eb.steady.basis.spaces import Space
from cutfem_vp.eb.steady.cut.cutting import Cutting
from cutfem_vp.eb.steady.forms.equations import Equations, Residual
from cutfem_vp.eb.steady.forms.vectors import Unknowns
from cutfem_vp.eb.steady.linear.krylov import LinearSolver
from cutfem_vp.eb.steady.linear.preconditioner import Strength
from cutfem_vp.eb.steady.newton import iterates
from cutfem_vp.eb.steady.options import Options
from cutfem_vp.eb.steady.problem.motions import Motions
from cutfem_vp.eb.steady.report.balances import balances, face_results, pressure_gradient
from cutfem_vp.eb.steady.report.flow import SplineFlow
from cutfem_vp.job import Job, Progress
from cutfem_vp.parallel import stop_requests, together
from cutfem_vp.results.flow import MirroredFlow
from cutfem_vp.results.loads import BodyResult, unfold_faces
from cutfem_vp.results.result import Result

INTERRUPTED = "interrupted"


@dataclass(frozen=True, eq=False)
class Pass:
    equations: Equations
    flow: SplineFlow
    result: Result
    layout: Layout
    tolerance: float
    stress: Array
    linear: LinearSolver
    loads: Array
    guess: Array
    """The coefficients that it started from."""

    def velocity_change(self) -> float:
        """The root mean square of the change from its guess, over that of the velocity."""
        state, sums = self.flow.state, np.zeros(2)
        rigid = self.equations.motions.velocities(state.motions)
        for batch in self.equations.cutting.batches:
            now, before = (
                batch.velocity(each, rigid)[:, :, 0] for each in (state.field, self.guess)
            )
            sums += [np.sum(batch.volumes[:, None] * each**2) for each in (now - before, now)]
        change, size = np.sqrt(total(self.layout.comm, sums))
        return float(change / max(size, 1e-9))


@dataclass(eq=False)
class Passes:
    """What the passes of one solve share. Their `history` runs on from one to the next."""

    job: Job
    options: Options
    exits: ExitStack
    """It lasts as long as the solve."""
    history: list[dict[str, float]] = field(default_factory=list)
    newton_steps: int = 0
    strength: Strength = field(default_factory=Strength)

    @cached_property
    def stop_requested(self) -> Callable[[], bool]:
        """Requests are held back from its first use on. Before that there is nothing to lose."""
        return self.exits.enter_context(stop_requests(self.job.comm))

    @cached_property
    def _open_solver(self) -> ExitStack:
        """A pass's linear solver lasts until the next pass, in case it is polished."""
        return self.exits.enter_context(ExitStack())

    def solve_on(self, layout: Layout, coarser: SplineFlow | None, tolerance: float) -> Pass:
        """From a coarser grid's flow, or else from the job's start or from rest."""
        job, problem = self.job, layout.problem
        self._open_solver.close()
        job.progress(Progress(f"cutting {layout.cells:,} cells"))
        space = Space(layout.grid(), degree=2)
        with together(job.comm):  # a user's functions run here
            cutting = Cutting(problem, space)
        equations = Equations(cutting, Motions(problem), choose_precision(problem))
        if coarser:
            state, softening = prolonged(coarser, equations), WARM / 4
        elif job.start:
            state, softening = sampled(job.start.flow, equations), WARM
        else:
            state, softening = equations.at_rest(), NEWTONIAN
        guess, flow = state.field.copy(), SplineFlow(equations, state, layout.owners)
        stress = equations.momentum.no_stress()
        prefix = job.petsc_options_prefix
        linear = LinearSolver(equations.jacobian, cutting, prefix, self.strength)
        self._open_solver.callback(linear.close)
        residual, message = self._iterate(equations, linear, state, stress, softening, tolerance)
        return Pass(
            equations,
            flow,
            self._result(layout, equations, flow, residual, message),
            layout,
            tolerance,
            stress,
            linear,
            residual.loads,
            guess,
        )

    def polish(self, solved: Pass, tolerance: float) -> Result:
        """Go on with Newton's method on the same grid, if that stopped at a looser tolerance."""
        if tolerance > solved.tolerance / 2:
            return solved.result
        residual, message = self._iterate(
            solved.equations, solved.linear, solved.flow.state, solved.stress, 0.0, tolerance
        )
        return self._result(solved.layout, solved.equations, solved.flow, residual, message)

    def _iterate(
        self,
        equations: Equations,
        linear: LinearSolver,
        state: Unknowns,
        stress: Array,
        softening: float,
        tolerance: float,
    ) -> tuple[Residual, str]:
        """The last residual, and why it is not small enough if it is not."""
        job, options, drag = self.job, self.options, self.job.case.drag
        stop_requested = self.stop_requested
        for step, iterate in enumerate(
            iterates(equations, linear, state, stress, softening, tolerance)
        ):
            self.newton_steps += step > 0
            size = iterate.residual.size
            row = {
                "step": len(self.history),
                "residual": size,
                "krylov_steps": iterate.krylov_steps,
            }
            if drag:
                row["drag_coefficient"] = drag.coefficient(
                    _bodies(equations, state, iterate.residual)[drag.body].force
                )
            self.history.append(row)
            job.progress(Progress(iterate.stage, step, size, row.get("drag_coefficient")))
            if iterate.is_converged:
                message = ""
            elif not np.isfinite(size):
                message = f"step {step} overflowed; is the viscosity finite at every rate?"
            elif stop_requested():
                message = INTERRUPTED
            elif step == options.max_steps:
                message = (
                    f"the residual is {size:.2g} after {step} Newton steps ({iterate.stage}), "
                    f"not under {tolerance:.2g}; try a larger regularization or max_steps"
                )
            else:
                continue
            break
        return iterate.residual, message

    def _result(
        self,
        layout: Layout,
        equations: Equations,
        flow: SplineFlow,
        residual: Residual,
        message: str,
    ) -> Result:
        problem, tree, state = layout.problem, layout.tree, flow.state
        frame, scales = problem.frame, problem.scales
        finest = max(float(np.diff(line).min()) for line in tree.edges) / 2**tree.depth
        power = scales.speed * problem.force_scale * 2 ** len(frame.mirrors)
        return Result(
            case=equations.motions.case,
            comm=self.job.comm,
            converged=not message,
            message=message,
            unknowns=equations.count,
            spacing=scales.length * finest,
            bodies=_bodies(equations, state, residual),
            flow=MirroredFlow(flow, frame.mirrors),
            faces=unfold_faces(
                self.job.case, frame.mirrors, face_results(equations, state, residual)
            ),
            balances=balances(equations, state, residual),
            dissipation=float(power * residual.norms.dissipation),
            pressure_gradient=pressure_gradient(equations, state),
            is_limit=problem.is_limit,
            load_factor=problem.load_factor(state.drives) if problem.finds_load_factor else None,
            history=list(self.history),
            settings=self.options.model_dump()
            | {
                "form": frame.form,
                "mirrors": [AXES[mirror.axis] for mirror in frame.mirrors],
                "cells": (2 * tree.tiles).tolist(),
                "levels": tree.depth + 1,
            }
            | ({} if equations.motions.case is self.job.case else {"regularization_chosen": True}),
            statistics={
                "cells": layout.cells,
                "newton_steps": self.newton_steps,
                "krylov_steps": sum(row["krylov_steps"] for row in self.history),
            },
        )


def _bodies(equations: Equations, state: Unknowns, residual: Residual) -> dict[str, BodyResult]:
    buoyancy = equations.problem.load_factor(state.drives) * equations.buoyancy
    of_pressure = equations.pressure_loads(state.pressure) + buoyancy
    return equations.motions.results(state.motions, residual.loads, of_pressure)
