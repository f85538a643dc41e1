"""A run from its job to its result."""

from dataclasses import replace
from time import perf_counter
from typing import Protocol

from cutfem_vp.callbacks import Callback
from cutfem_vp.eb.projection import refusals
from cutfem_vp.eb.projection.adapt.layout import Layout
from cutfem_vp.eb.projection.adapt.moving import Departure
from cutfem_vp.eb.projection.adapt.regridding import Regridding
from cutfem_vp.eb.projection.io.checkpoint import Checkpoint
from cutfem_vp.eb.projection.io.records import Records
from cutfem_vp.eb.projection.io.restart import Restart
from cutfem_vp.eb.projection.linear.krylov import Breakdown
from cutfem_vp.eb.projection.measures.resolution import judged
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.options import Options
from cutfem_vp.eb.projection.steady_march import SteadyMarch
from cutfem_vp.eb.projection.stepping import initial
from cutfem_vp.eb.projection.time_march import TimeMarch
from cutfem_vp.eb.simd.kernels import running_kernels
from cutfem_vp.errors import Interrupted
from cutfem_vp.job import Job, Progress
from cutfem_vp.parallel import stop_requests
from cutfem_vp.results.measures.traction import with_wall_forces
from cutfem_vp.results.result import Result
from cutfem_vp.timeline.drives import Drives


class March(Protocol):
    def step(self) -> None:
        """Take one step, and record it. It may raise `Breakdown`."""

    def takes_regrid(self) -> bool:
        """Whether the levels should follow the flow before the next step. Ask once a step."""

    def recover(self, breakdown: Breakdown) -> str:
        """Go back to the last good state, and say what happened."""

    def outcome(self) -> tuple[bool, str] | None:
        """Once the run is over: whether it has converged, and why not."""

    def progress(self, elapsed: float) -> Progress: ...


def default_spacing(job: Job) -> float:
    case = job.case
    cells = 32 if case.dimension == 2 else 16
    return case.scales.length / (cells if case.bodies else 2 * cells)


def solve(job: Job) -> Result:
    options = job.parse_options(Options)
    refusals.check_job(job, options)
    restart = None
    if options.restart is not None:
        restart = Restart(job, options, Checkpoint.read(options.restart, job.comm))
        job = restart.job
    region = job.case.region(None if options.mirror else ())
    layout = Layout(job.case, region, job.spacing or default_spacing(job), options, job.comm)
    warnings = refusals.check_levels(layout)
    refusals.check_memory(layout)
    if job.petsc_options:
        warnings.append("petsc_options were not used: 'projection' has its own Krylov methods")
    form = f"projection {job.case.dimension}D"
    with running_kernels(job.comm, lambda: job.progress(Progress("compiling")), form):
        job.progress(Progress("cutting the grid"))
        return Run(job, layout, restart, warnings).finish()


class Run:
    """A regrid replaces the operators, the state and the march. The records go on."""

    def __init__(
        self, job: Job, layout: Layout, restart: Restart | None, warnings: list[str]
    ) -> None:
        self._job, self._options, scales = job, layout.options, job.case.scales
        self._regridding = Regridding(layout)
        self._speed = min(scales.speed, (job.start or job).case.scales.speed)
        self._drives = None
        if job.case.time is not None:
            self._drives = Drives(job.case, self._options.step_tolerance, bounds_change=True)
            warnings = warnings + self._drives.warnings
        warnings = self._discretize(restart) + warnings
        if restart is None:
            self._start()
        else:
            self._state = initial.state_at_rest(self._operators)
            restart.resume(self._operators, self._state)
        self._records = records = Records(job, self._options, self._operators, self._state)
        records.notes = {
            "small_rate": scales.small_rate,
            "speed": self._speed,
            "softening": scales.rate if job.start is None else 0.0,
        }
        if restart is not None:
            records.carry_over(restart)
        self._begin_march()
        records.warnings += warnings

    def _discretize(self, restart: Restart | None) -> list[str]:
        """Make the first grid's operators. Returns warnings about it."""
        layout = self._regridding.layout
        bricks = self._regridding.first_bricks(
            restart.split_tiles(layout.root) if restart else None
        )
        if bricks:
            refusals.check_memory(layout, bricks.entries)
        grid = self._regridding.cut(bricks)
        warnings = refusals.check_grid(grid)
        self._operators = Operators(grid, self._options.tolerance)
        refusals.check_pockets(self._operators, self._drives.telling_times if self._drives else [])
        return warnings

    def _start(self) -> None:
        """Set the initial fields, and again on each hierarchy that they ask for."""
        has_flow = self._job.case.time is not None or self._job.start is not None
        for passes_left in range(self._options.levels, -1, -1):
            self._state = initial.state_at_rest(self._operators)
            initial.set_initial_fields(self._operators, self._state, self._job.start)
            if not (passes_left and self._options.adapts and has_flow):
                return
            if not (
                bricks := self._regridding.next_bricks(self._operators, self._state, self._speed)
            ):
                return
            del self._operators, self._state
            self._operators = Operators(self._regridding.cut(bricks), self._options.tolerance)

    def _begin_march(self) -> None:
        parts = self._operators, self._state, self._options, self._records
        self._march: March = (
            TimeMarch(*parts, self._drives) if self._drives else SteadyMarch(*parts)
        )

    def _regrid(self) -> None:
        regridding, records = self._regridding, self._records
        if bricks := regridding.next_bricks(self._operators, self._state, records.notes["speed"]):
            departure = Departure(self._operators, self._state)
            records.detach()
            del self._operators, self._march
            self._operators = Operators(regridding.cut(bricks), self._options.tolerance)
            self._state = departure.arrive(self._operators)
            records.attach(self._operators, self._state)
            self._begin_march()

    def _result(self, converged: bool, message: str = "") -> Result:
        result = self._records.result(converged, message).warning(*self._regridding.warnings)
        return replace(result, faces=with_wall_forces(result))

    def _call_back(self, due: list[Callback]) -> None:
        if due:
            snapshot = self._result(self._job.case.time is not None)
            for callback in due:
                callback.function(snapshot)

    def _recover(self, breakdown: Breakdown) -> Result:
        message = self._march.recover(breakdown)
        # Not over the regular checkpoint, which is from before the trouble began.
        if path := self._records.save("last-good.checkpoint"):
            message += f", and so does {path}"
        return self._result(False, message)

    def finish(self) -> Result:
        job, records, callbacks = self._job, self._records, self._options.callbacks
        due = list(callbacks)
        with stop_requests(job.comm) as stop_requested:
            while (outcome := self._march.outcome()) is None:
                self._call_back(due)
                if stop_requested():
                    records.save()
                    raise Interrupted(self._result(False).interrupted())
                began = perf_counter()
                if self._march.takes_regrid():
                    self._regrid()
                try:
                    self._march.step()
                except Breakdown as breakdown:
                    return self._recover(breakdown)
                records.step_seconds.append(perf_counter() - began)
                job.progress(self._march.progress(records.keep_files_fresh()))
                due = [
                    each for each in callbacks if each.is_due(self._state.step, self._state.time)
                ]
            records.save()
        result = judged(self._result(*outcome), records.integrals, self._state.velocity)
        for callback in callbacks:
            callback.function(result)
        return result
