"""A run from its job to its result."""

from time import perf_counter
from typing import Protocol

import numba

from cutfem_vp.callbacks import Callback
from cutfem_vp.eb.projection import refusals
from cutfem_vp.eb.projection.grid.cut_grid import CutGrid
from cutfem_vp.eb.projection.io.checkpoint import Checkpoint
from cutfem_vp.eb.projection.io.records import Records
from cutfem_vp.eb.projection.io.restart import Restart
from cutfem_vp.eb.projection.linear.krylov import Breakdown
from cutfem_vp.eb.projection.measures.resolution import judge_resolution
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.options import Options
from cutfem_vp.eb.projection.steady_march import SteadyMarch
from cutfem_vp.eb.projection.stepping import initial
from cutfem_vp.eb.projection.stepping.state import State
from cutfem_vp.eb.projection.time_march import TimeMarch
from cutfem_vp.eb.simd.kernels import running_kernels
from cutfem_vp.errors import Interrupted
from cutfem_vp.job import Job, Progress
from cutfem_vp.parallel import stop_requests
from cutfem_vp.results.result import Result

WORTH_THREADS = 20_000
"""Fewer cells than this are quicker on one core."""


class March(Protocol):
    def step(self) -> None:
        """Take one step, and record it. It may raise `Breakdown`."""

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
        restart = Restart(job, Checkpoint.read(options.restart, job.comm))
        job = restart.job
    region = job.case.region(None if options.mirror else ())
    spacing = job.spacing or default_spacing(job)
    refusals.check_memory(job, region, spacing)
    form = f"projection {job.case.dimension}D"
    with running_kernels(job.comm, lambda: job.progress(Progress("compiling")), form):
        job.progress(Progress("cutting the grid"))
        grid = CutGrid(job.case, region, spacing, job.comm)
        if grid.cells.size < WORTH_THREADS:
            numba.set_num_threads(1)
        warnings = refusals.check_grid(grid)
        if job.petsc_options:
            warnings.append("petsc_options were not used: 'projection' has its own Krylov methods")
        operators = Operators(grid, options.tolerance)
        refusals.check_pockets(operators)
        state, records, march = _begin(job, options, operators, restart)
        records.warnings += warnings
        return _march(job, options, state, records, march)


def _begin(
    job: Job, options: Options, operators: Operators, restart: Restart | None
) -> tuple[State, Records, March]:
    state, scales = initial.state_at_rest(operators), job.case.scales
    if restart is None:
        initial.set_initial_fields(operators, state, job.start)
    else:
        restart.resume(operators, state)
    records = Records(job, options, operators, state)
    records.notes = {
        "small_rate": scales.small_rate,
        "speed": min(scales.speed, (job.start or job).case.scales.speed),
        "softening": scales.rate if job.start is None else 0.0,
    }
    if restart is not None:
        records.carry_over(restart)
    kind = SteadyMarch if job.case.time is None else TimeMarch
    return state, records, kind(operators, state, options, records)


def _march(job: Job, options: Options, state: State, records: Records, march: March) -> Result:
    def call_back(due: list[Callback]) -> None:
        if due:
            snapshot = records.result(converged=job.case.time is not None)
            for callback in due:
                callback.function(snapshot)

    due = list(options.callbacks)
    with stop_requests(job.comm) as stop_requested:
        while (outcome := march.outcome()) is None:
            call_back(due)
            if stop_requested():
                records.save()
                raise Interrupted(records.result(converged=False, message="interrupted"))
            began = perf_counter()
            try:
                march.step()
            except Breakdown as breakdown:
                message = march.recover(breakdown)
                # Not over the regular checkpoint, which is from before the trouble began.
                if path := records.save("last-good.checkpoint"):
                    message += f", and so does {path}"
                return records.result(converged=False, message=message)
            records.step_seconds.append(perf_counter() - began)
            job.progress(march.progress(records.keep_files_fresh()))
            due = [each for each in options.callbacks if each.is_due(state.step, state.time)]
        records.save()
    result = records.result(converged=outcome[0], message=outcome[1])
    judge_resolution(result, records.integrals, state.velocity)
    for callback in options.callbacks:
        callback.function(result)
    return result
