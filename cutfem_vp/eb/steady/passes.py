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
from cutfem_vp.eb.steady.forms.equations import Equations
from cutfem_vp.eb.steady.linear.krylov import LinearSolver
from cutfem_vp.eb.steady.linear.preconditioner import Strength
from cutfem_vp.eb.steady.newton import Iterate, iterates
from cutfem_vp.eb.steady.options import Options
from cutfem_vp.eb.steady.problem.motions import Motions
from cutfem_vp.eb.steady.report.balances import balances
from cutfem_vp.eb.steady.report.faces import Faces
from cutfem_vp.eb.steady.report.flow import SplineFlow
from cutfem_vp.eb.steady.report.plugs import Plugs
from cutfem_vp.errors import Interrupted
from cutfem_vp.job import Job, Progress
from cutfem_vp.parallel import stop_requests, together
from cutfem_vp.results.flow import MirroredFlow
from cutfem_vp.results.loads import BodyResult
from cutfem_vp.results.result import Result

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

    @cached_property
    def stop_requested(self) -> Callable[[], bool]:
        """Requests are held back from its first use on. Before that there is nothing to lose."""
        return self.exits.enter_context(stop_requests(self.job.comm))


class Pass:
    """It starts from an earlier grid's flow, or else from the job's start or from rest."""

    def __init__(self, run: Run, layout: Layout, earlier: SplineFlow | None = None) -> None:
        self._run, self.layout, job, problem = run, layout, run.job, layout.problem
        job.progress(Progress(f"cutting {layout.cells:,} cells"))
        space = Space(layout.grid(), degree=2)
        with together(job.comm):  # a user's functions run here
            cutting = Cutting(problem, space)
        self.equations = equations = Equations(cutting, Motions(problem), choose_precision(problem))
        if earlier:
            self.state, self._softening = prolonged(earlier, equations), WARM / 4
        elif job.start:
            self.state, self._softening = sampled(job.start.flow, equations), WARM
        else:
            self.state, self._softening = equations.at_rest(), NEWTONIAN
        self.linear = LinearSolver(
            equations.jacobian, cutting, job.petsc_options_prefix, run.strength
        )
        self.faces, self.tolerance = Faces(equations), np.inf

    def close(self) -> None:
        self.linear.close()

    def solve(self, tolerance: float) -> Result:
        """Take Newton's steps, or go on with them."""
        steps = iterates(self.equations, self.linear, self.state, self._softening, tolerance)
        self._softening, self.tolerance, stop_requested = 0.0, tolerance, self._run.stop_requested
        for step, iterate in enumerate(steps):
            self.residual, size = iterate.residual, iterate.residual.size
            self._record(step, iterate)
            if iterate.is_converged:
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
        return equations.motions.results(state.motions, self.residual.loads, of_pressure)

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

    def _result(self, message: str = "") -> Result:
        run, layout, equations, state = self._run, self.layout, self.equations, 1.0 * self.state
        problem, tree, frame, scales = (
            layout.problem,
            layout.tree,
            layout.problem.frame,
            layout.problem.scales,
        )
        finest = max(float(np.diff(line).min()) for line in tree.edges) / 2**tree.depth
        whole, volume = problem.area_scale * 2 ** len(frame.mirrors), None
        self.plugs = (
            Plugs(equations, state) if problem.yield_stress and not problem.is_limit else None
        )
        if self.plugs:
            volume = whole * scales.length * total(run.job.comm, float(self.plugs.yielded.sum()))
        self.flow = SplineFlow(
            equations, state, layout.owners, self.plugs.mean_stress if self.plugs else []
        )
        self.face_parts = self.faces.parts(state, self.residual)
        settings = run.options.model_dump() | {
            "form": frame.form,
            "mirrors": [AXES[mirror.axis] for mirror in frame.mirrors],
            "cells": (2 * tree.tiles).tolist(),
            "levels": tree.depth + 1,
        }
        if equations.motions.case is not run.job.case:
            settings["regularization_chosen"] = True
        return Result(
            case=equations.motions.case,
            comm=run.job.comm,
            converged=not message,
            message=message,
            unknowns=equations.count,
            spacing=scales.length * finest,
            bodies=self._bodies(),
            flow=MirroredFlow(self.flow, frame.mirrors),
            faces=self.faces.unfolded(self.face_parts),
            balances=balances(equations, state, self.residual),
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
