"""A run from its job to its result."""

from time import perf_counter

import numba

from cutfem_vp.callbacks import Callback
from cutfem_vp.eb.projection import refusals
from cutfem_vp.eb.projection.grid.cut_grid import CutGrid
from cutfem_vp.eb.projection.io import checkpoint
from cutfem_vp.eb.projection.io.records import Records
from cutfem_vp.eb.projection.linear.krylov import Breakdown
from cutfem_vp.eb.projection.marches import March, SteadyMarch, TimeMarch
from cutfem_vp.eb.projection.operators.discretization import Operators
from cutfem_vp.eb.projection.options import Options
from cutfem_vp.eb.projection.stepping import initial
from cutfem_vp.eb.projection.stepping.state import State
from cutfem_vp.eb.simd.kernels import running_kernels
from cutfem_vp.errors import Interrupted
from cutfem_vp.job import Job, Progress
from cutfem_vp.parallel import stop_requests
from cutfem_vp.results.result import Result

WORTH_THREADS = 20_000
"""Fewer cells than this are quicker on one core."""


def default_spacing(job: Job) -> float:
    case = job.case
    cells = 32 if case.dimension == 2 else 16
    return case.scales.length / (cells if case.bodies else 2 * cells)


def solve(job: Job) -> Result:
    options = job.parse_options(Options)
    refusals.check_job(job, options)
    region = job.case.region(None if options.mirror else ())
    spacing = job.spacing or default_spacing(job)
    refusals.check_memory(job, region, spacing)
    with running_kernels(job.comm, lambda: job.progress(Progress("compiling"))):
        job.progress(Progress("cutting the grid"))
        grid = CutGrid(job.case, region, spacing, job.comm)
        if grid.cells.size < WORTH_THREADS:
            numba.set_num_threads(1)
        warnings = refusals.check_grid(grid)
        if job.petsc_options:
            warnings.append("petsc_options were not used: 'projection' has its own Krylov methods")
        operators = Operators(grid, options.tolerance)
        refusals.check_pockets(operators)
        state, records, march = _begin(job, options, operators)
        records.warnings += warnings
        return _march(job, options, state, records, march)


def _begin(job: Job, options: Options, operators: Operators) -> tuple[State, Records, March]:
    state = initial.state_at_rest(operators)
    saved = {}
    if options.restart is None:
        initial.set_initial_fields(operators, state, job.start)
    else:
        saved = checkpoint.load(options.restart, operators, state)
        initial.use_density(operators, state)
    records = Records(job, options, operators, state)
    records.history = saved.get("history", [])
    if job.case.time is not None:
        return state, records, TimeMarch(operators, state, options, records)
    softening = saved.get("softening", job.case.scales.rate if job.start is None else 0.0)
    return state, records, SteadyMarch(operators, state, options, records, softening)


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
    for callback in options.callbacks:
        callback.function(result)
    return result
