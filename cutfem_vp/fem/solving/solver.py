"""The solve on one mesh, of a steady flow or of one step in time, and its result."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from cutfem_vp.arrays import AXES, Array
from cutfem_vp.cases.case import unchecked
from cutfem_vp.cases.limits import is_load_driven
from cutfem_vp.drivers.continuation import WARM
from cutfem_vp.errors import Interrupted
from cutfem_vp.fem.forms.carried import Varying
from cutfem_vp.fem.forms.equations import Equations
from cutfem_vp.fem.forms.space import TaylorHood
from cutfem_vp.fem.forms.stepping import SteppedEquations
from cutfem_vp.fem.mesh.cells import Cells
from cutfem_vp.fem.mesh.frame import Frame
from cutfem_vp.fem.mesh.grading import Grading
from cutfem_vp.fem.mesh.layers import flatten
from cutfem_vp.fem.mesh.meshing import mesh_case
from cutfem_vp.fem.output.balances import Budget
from cutfem_vp.fem.output.flow import MeshFlow, WallStress
from cutfem_vp.fem.output.loads import Loads
from cutfem_vp.fem.output.result import FemResult
from cutfem_vp.fem.requirements import require_compiler
from cutfem_vp.fem.solving.case_newton import CaseNewton
from cutfem_vp.fem.solving.cautions import cautions
from cutfem_vp.fem.solving.coupled import CoupledNewton
from cutfem_vp.fem.solving.linear import LinearSolveError, LinearSolver
from cutfem_vp.fem.solving.newton import Step
from cutfem_vp.fem.solving.planning import Plan
from cutfem_vp.fem.solving.starting import take_start
from cutfem_vp.job import Job, Progress
from cutfem_vp.parallel import together
from cutfem_vp.results.flow import MirroredFlow
from cutfem_vp.results.loads import BodyResult
from cutfem_vp.timeline.steps import Step as TimeStep


class _GivingUp(Exception):
    """The message says why the solve did not converge."""


def first_mesh(job: Job, plan: Plan) -> Cells | None:
    """The user's mesh, or else one of the plan's spacing, on the first rank."""
    job.progress(Progress("meshing"))
    with together(job.comm):
        require_compiler()
        if (given := job.case.domain.mesh) is not None:
            return as_cells(plan.frame, given.points, given.nodes) if job.comm.rank == 0 else None
        resolution = plan.frame.length / plan.spacing
        return mesh_case(plan.frame, resolution, plan.check_size) if job.comm.rank == 0 else None


def as_cells(frame: Frame, points: Array, nodes: Array) -> Cells:
    return Cells((points - frame.origin) / frame.length, nodes)


class Solver:
    def __init__(self, job: Job, plan: Plan, cells: Cells | None) -> None:
        """The job's case may have a lower regularization than the plan's."""
        self.job, self.plan, self.case, self.comm = job, plan, job.case, job.comm
        self.options, self.frame, self.unflattened = plan.options, plan.frame, cells
        self._finds_factor = job.limit and is_load_driven(self.case)
        if (given := self.case.domain.mesh) is not None:
            self.space = TaylorHood(self.frame, self.comm, cells, given.reference, given.degree)
        else:
            with together(self.comm):
                cells = cells and flatten(cells, self.frame, Grading(self.frame).flatness)
            self.space = TaylorHood(self.frame, self.comm, cells)
        job.progress(Progress("preparing the forms (compiled on first use)"))
        self.equations = (SteppedEquations if self.case.time or job.step else Equations)(self.space)
        self.locator = self.equations.constraints.locator
        self.varying = Varying(self.equations, job.limit) if self.case.varies else None
        self._take_regularization()
        self.loads, self.budget = Loads(self.equations), Budget(self.equations)
        self.cells = self.comm.allreduce(len(self.space.cells))
        self.linear = LinearSolver(
            self.equations, job, direct=plan.direct, may_fall_back=plan.may_fall_back(self.cells)
        )
        parts = self.equations, self.linear, plan.tolerance
        self.newton = CoupledNewton(*parts, self.varying) if self.varying else CaseNewton(*parts)
        self.linear = self.newton.linear
        self.history: list[dict[str, float]] = []
        self.warnings = cautions(self.equations)
        self._is_transposed = False
        if job.step and not job.limit and isinstance(self.equations, SteppedEquations):
            self.equations.take(job.step, self.nodal_past(job.step))
            self.equations.update()

    def nodal_past(self, step: TimeStep) -> list[Array]:
        """Collective: each level's velocity at every node."""
        frame, points = self.frame, self.frame.to_case(self.space.nodes)
        found = (step.velocity(points, level, self.comm) for level in step.levels)
        return [each @ frame.components.T / frame.case.scales.speed for each in found]

    def run(
        self, stop_requested: Callable[[], bool], steps: Iterator[Step] | None = None
    ) -> FemResult:
        """Take Newton's steps: by default, those from the job's start."""
        self._is_transposed = False
        try:
            self._solve_steady(steps or self._steady_steps(), stop_requested)
        except (_GivingUp, LinearSolveError, FloatingPointError) as error:
            return self.result(str(error))
        return self.result()

    def close(self) -> None:
        self.linear.close()
        if self.varying:
            self.varying.close()

    def plasticity(self) -> float:
        """See `Threshold.judged`."""
        whole, plastic = self.budget.dissipations()
        return plastic / whole if whole else 1.0

    def linearize_transposed(self) -> None:
        """Make the linear solver that of the dual flows. Without inertia it is that already."""
        if (self.equations.reynolds or self.case.fields) and not self._is_transposed:
            self.equations.newton_convection.value = 1.0
            self.linear.linearize(transposed=True)
            self.newton.targets.forget_responses()
            self.newton.tangent_is_stale = self._is_transposed = True

    def lower_regularization(self, lowering: float) -> None:
        given, self.plan = self.frame.case, replace(self.plan, lowering=lowering)
        if (
            fluid := given.fluid.with_defaults(lowering * given.scales.small_rate)
        ) != given.resolved_fluid:
            with unchecked():
                self.case = given.replace(fluid=fluid)
        self._take_regularization()

    def _take_regularization(self) -> None:
        self.equations.stress.soften(0.0, fluid := self.case.resolved_fluid)
        if self.varying:
            self.varying.regularize(fluid)
        if friction := self.equations.friction:
            own = self.frame.case.scales.small_rate * self.plan.lowering
            friction.small_rate = min(own, getattr(fluid, "regularization", None) or own)
            friction.soften(0.0)

    def _limited(self, steps: Iterator[Step]) -> Iterator[Step]:
        limit = self.options.max_newton_steps
        for number, step in enumerate(steps, start=1):
            yield step
            if number == limit and not step.converged:
                cure = (
                    "shorten time.step" if self.case.time else "start from an easier case's result"
                )
                raise _GivingUp(
                    f"the residual is {step.residual:.1e} after {limit} Newton steps "
                    f"(raise max_newton_steps, or {cure})"
                )

    def _solve_steady(self, steps: Iterator[Step], stop_requested: Callable[[], bool]) -> None:
        for number, step in enumerate(self._limited(steps), start=len(self.history) + 1):
            row = {"step": number, "residual": step.residual, "softening": step.softening}
            drag = self._record(row, self.loads.bodies())
            stage = f"Newton, softened by {step.softening:.0e}" if step.softening else "Newton"
            stage = "Newtonian start" if step.softening == 1 else stage
            self.job.progress(Progress(stage, number, step.residual, drag))
            if stop_requested() and not step.converged:
                raise Interrupted(self.result().interrupted())

    def _steady_steps(self) -> Iterator[Step]:
        start = self.job.start
        if self._finds_factor:
            # Only an earlier pass has this case. Other loads' mechanism may take power from these.
            if not (start and start.load_factor and start.case is self.case):
                return self.newton.to_limit()
            self.equations.loading.size = start.load_factor
            take_start(self.equations, start)
            self.equations.hold_power()
            return self.newton.iterate(WARM)
        if start is None:
            return self.newton.from_rest()
        take_start(self.equations, start)
        if self.varying:
            self.varying.start_from(start)
        if start.converged and start.unknowns == self.space.unknowns and start.case == self.case:
            for law in self.equations.laws:
                law.variable = law.value
            return self.newton.iterate(0.0)
        return self.newton.iterate(WARM)

    def _record(self, row: dict[str, float], bodies: dict[str, BodyResult]) -> float | None:
        """Add a row to the history, with the drag coefficient if there is one, and return that."""
        if drag := self.case.drag:
            row["drag_coefficient"] = drag.coefficient(bodies[drag.body].force)
        self.history.append(row)
        return row.get("drag_coefficient")

    def _load_factor(self) -> float | None:
        if not self._finds_factor:
            return None
        loading = self.equations.loading
        return float(loading.size) if loading in self.equations.drives else np.inf

    def result(self, message: str = "") -> FemResult:
        frame, part = self.frame, MeshFlow.of(self.equations, self.locator)
        if self.varying:
            part = replace(part, carried=self.varying.carried, time=self.varying.time)
        statistics: dict[str, float] = {"cells": self.cells, "newton_steps": self.newton.steps}
        if self.linear.krylov_steps:
            statistics["krylov_steps"] = self.linear.krylov_steps
        has_plugs = self.case.fluid.yield_limit and not self.job.limit
        result = FemResult(
            case=self.case,
            comm=self.comm,
            converged=not message,
            message=message,
            warnings=list(self.warnings),
            unknowns=self.space.unknowns,
            spacing=self.plan.spacing,
            bodies=self.loads.with_parts(self.loads.bodies()),
            faces=self.loads.faces(),
            flow=MirroredFlow(part, frame.mirrors),
            part=part,
            wall_stress=WallStress(self.locator, *self.loads.wall_stress()),
            yielded_volume=self.budget.yielded_volume() if has_plugs else None,
            balances=self.budget.balances(),
            dissipation=self.budget.dissipations()[0],
            pressure_gradient=self.loads.pressure_gradient(),
            is_limit=self.job.limit,
            load_factor=self._load_factor(),
            history=list(self.history),
            settings={
                "form": frame.form,
                "mirrors": [AXES[mirror.axis] for mirror in frame.mirrors],
                "tolerance": self.newton.tolerance,
                "max_newton_steps": self.options.max_newton_steps,
                "linear_solver": "direct" if self.linear.is_direct else "multigrid",
            }
            | ({} if self.case.domain.mesh is None else {"mesh": "given"})
            | ({} if self.case.fluid == frame.case.fluid else {"regularization_chosen": True}),
            statistics=statistics,
            solver=self.job.solver,
        )
        return self.varying.reported(result) if self.varying else result
