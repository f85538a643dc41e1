"""One run of the solver: mesh the case, solve it, and gather the result."""

import time
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from cutfem_vp.arrays import AXES
from cutfem_vp.continuation import WARM
from cutfem_vp.errors import Interrupted
from cutfem_vp.fem.forms.equations import Equations
from cutfem_vp.fem.forms.space import TaylorHood
from cutfem_vp.fem.mesh.meshing import mesh_case
from cutfem_vp.fem.options import Options
from cutfem_vp.fem.output.flow import Locator, MeshFlow
from cutfem_vp.fem.output.loads import Loads
from cutfem_vp.fem.output.result import FemResult
from cutfem_vp.fem.requirements import require_compiler
from cutfem_vp.fem.solving import planning
from cutfem_vp.fem.solving.cautions import cautions
from cutfem_vp.fem.solving.linear import LinearSolveError, LinearSolver
from cutfem_vp.fem.solving.newton import Newton, Step
from cutfem_vp.fem.solving.starting import take_start
from cutfem_vp.fem.solving.stepping import Schedule, Stepper
from cutfem_vp.job import Job, Progress
from cutfem_vp.parallel import available_memory, stop_requests, together
from cutfem_vp.results.flow import MirroredFlow
from cutfem_vp.results.loads import BodyResult


class _GivingUp(Exception):
    """The message says why the solve did not converge."""


class Solver:
    def __init__(self, job: Job) -> None:
        self.job, self.case, self.comm = job, job.case, job.comm
        self.options = options = job.parse_options(Options)
        planning.check_supported(self.case, options)
        with together(self.comm):
            require_compiler()
        self.frame = frame = planning.choose_frame(self.case, options)
        self.spacing = job.spacing or planning.default_spacing(frame)
        automatic, direct = options.linear_solver == "auto", options.linear_solver == "direct"
        if automatic:
            # A preconditioner of the user's own gets the whole matrix, as the direct solver does.
            own = job.petsc_options.get("pc_type", "fieldsplit") != "fieldsplit"
            direct = own or planning.prefers_direct(frame)
        memory = available_memory(self.comm)

        job.progress(Progress("meshing"))
        self.space = self._mesh(direct, memory)
        job.progress(Progress("preparing the forms (compiled on first use)"))
        self.equations = Equations(self.space)
        self.loads = Loads(self.equations)
        self.cells = self.comm.allreduce(len(self.space.cells))
        self.linear = LinearSolver(
            self.equations,
            job,
            direct=direct,
            may_fall_back=automatic and planning.memory_needed(frame, self.cells, True) < memory,
        )
        tolerance = options.tolerance or (1e-4 if self.case.time else 1e-6)
        self.newton = Newton(self.equations, self.linear, tolerance)
        self.history: list[dict[str, float]] = []
        self.warnings = cautions(self.equations)
        self.step_seconds: list[float] = []
        self.time = 0.0 if self.case.time else None

    def _mesh(self, direct: bool, memory: float) -> TaylorHood:
        frame, comm = self.frame, self.comm
        resolution = frame.length / self.spacing

        def check_size(count: float) -> None:
            planning.check_memory(frame, count, direct, resolution, memory)

        with together(comm):
            cells = mesh_case(frame, resolution, check_size) if comm.rank == 0 else None
        return TaylorHood(frame, comm, cells)

    def run(self) -> FemResult:
        try:
            with stop_requests(self.comm) as stop_requested:
                (self._march if self.case.time else self._solve_steady)(stop_requested)
        except (_GivingUp, LinearSolveError, FloatingPointError) as error:
            when = f" in the step from time {self.time:.6g}" if self.case.time else ""
            return self.result(f"{error}{when}")
        finally:
            self.linear.close()
        return self.result()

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

    def _solve_steady(self, stop_requested: Callable[[], bool]) -> None:
        for number, step in enumerate(self._limited(self._steady_steps()), start=1):
            row = {"step": number, "residual": step.residual, "softening": step.softening}
            drag = self._record(row, self.loads.bodies())
            stage = f"Newton, softened by {step.softening:.0e}" if step.softening else "Newton"
            stage = "Newtonian start" if step.softening == 1 else stage
            self.job.progress(Progress(stage, number, step.residual, drag))
            if stop_requested() and not step.converged:
                raise Interrupted(self.result("interrupted"))

    def _steady_steps(self) -> Iterator[Step]:
        start, stress = self.job.start, self.equations.stress
        if start is None:
            return self.newton.from_rest()
        take_start(self.equations, start)
        if start.converged and start.unknowns == self.space.unknowns and start.case == self.case:
            stress.variable = stress.value
            return self.newton.iterate(0.0)
        return self.newton.iterate(WARM)

    def _march(self, stop_requested: Callable[[], bool]) -> None:
        assert self.case.time is not None
        stepper = Stepper(self.newton, self.spacing, take_start(self.equations, self.job.start))
        schedule = Schedule(self.options.callbacks, stepper.end)
        while True:
            is_last = stepper.time == stepper.end or stepper.steps == self.case.time.max_steps
            if due := schedule.due(stepper.time, stepper.steps, is_last):
                snapshot = self.result()
                for callback in due:
                    callback.function(snapshot)
            if is_last:
                if stepper.time < stepper.end:
                    self.warnings.append(
                        f"time.max_steps ended the run at time {stepper.time:.6g} "
                        f"of {stepper.end:.6g}"
                    )
                return
            if stop_requested():
                raise Interrupted(self.result("interrupted"))
            self._time_step(stepper, stepper.next_time(schedule.next_stop(stepper.time)))

    def _time_step(self, stepper: Stepper, until: float) -> None:
        began, length = time.perf_counter(), until - stepper.time
        *_, last = self._limited(stepper.advance(until))
        self.time, bodies = until, self.loads.bodies()
        row = {"step": stepper.steps, "time": until}
        for name, body in bodies.items():
            for kind, values in ("force", body.force), ("torque", body.torque):
                row |= {f"{name}.{kind}_{a}": float(v) for a, v in zip(AXES, values, strict=False)}
        drag = self._record(row, bodies)
        self.step_seconds.append(self.comm.bcast(time.perf_counter() - began))
        left = float(np.mean(self.step_seconds[-20:])) * (stepper.end - until) / length
        self.job.progress(Progress("time steps", stepper.steps, last.residual, drag, until, left))

    def _record(self, row: dict[str, float], bodies: dict[str, BodyResult]) -> float | None:
        """Add a row to the history, with the drag coefficient if there is one, and return that."""
        if drag := self.case.drag:
            row["drag_coefficient"] = drag.coefficient(bodies[drag.body].force)
        self.history.append(row)
        return row.get("drag_coefficient")

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.space)

    def result(self, message: str = "") -> FemResult:
        frame, part = self.frame, MeshFlow(self.equations, self._locator)
        statistics: dict[str, float] = {"cells": self.cells, "newton_steps": self.newton.steps}
        if self.linear.krylov_steps:
            statistics["krylov_steps"] = self.linear.krylov_steps
        if self.case.time:
            statistics["steps"] = len(self.step_seconds)
            statistics["seconds_per_step"] = float(np.median(self.step_seconds or [0.0]))
        return FemResult(
            case=self.case,
            comm=self.comm,
            converged=not message,
            message=message,
            warnings=list(self.warnings),
            unknowns=self.space.unknowns,
            spacing=self.spacing,
            bodies=self.loads.bodies(),
            faces=self.loads.faces(),
            flow=MirroredFlow(part, frame.mirrors),
            part=part,
            history=list(self.history),
            time=self.time,
            settings={
                "form": frame.form,
                "mirrors": [AXES[mirror.axis] for mirror in frame.mirrors],
                "tolerance": self.newton.tolerance,
                "max_newton_steps": self.options.max_newton_steps,
                "linear_solver": "direct" if self.linear.is_direct else "multigrid",
            },
            statistics=statistics,
            solver=self.job.solver,
        )
