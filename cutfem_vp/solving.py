"""Finding a solver by its name, and running it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from importlib.metadata import EntryPoint, entry_points
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from cutfem_vp.cases.analysis.features import Feature, find_features
from cutfem_vp.cases.analysis.free_bodies import check_steady_drives, varying_density
from cutfem_vp.cases.analysis.functions import reduced_functions
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.drives import varying_numbers
from cutfem_vp.cases.present import present
from cutfem_vp.cases.tables import as_accuracy
from cutfem_vp.drivers.contact import hold_resting
from cutfem_vp.drivers.exact import solve_exactly
from cutfem_vp.drivers.frames import solve_in_frame
from cutfem_vp.drivers.onset import find_onset, timeless
from cutfem_vp.drivers.relay import Solver, relay
from cutfem_vp.errors import InputError, Interrupted, NotConvergedError, suggest
from cutfem_vp.job import Job, Progress
from cutfem_vp.parallel import stop_requests, world
from cutfem_vp.results.loads import GREATEST_IMBALANCE
from cutfem_vp.results.measures.coverage import extrapolation_warnings
from cutfem_vp.results.measures.regimes import regime_warnings
from cutfem_vp.results.result import Result
from cutfem_vp.results.solution import SHORT, Status
from cutfem_vp.results.tables import percent
from cutfem_vp.signals import stoppable

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

ENTRY_POINT_GROUP = "cutfem_vp.solvers"
_OF_PROJECTION = {"flow-rate", "face-flow-rate"}
_OF_PATHS = _OF_PROJECTION | {"slip", "exact", "ports", "wall-velocity"}
_OF_SURFACES = "steady", "transient", "dolfinx"
_found: dict[str, EntryPoint] = {}


def check_solver_name(name: str, key: str = "solver") -> None:
    if name not in _found:  # searching the installed packages takes a while
        _found.update((entry.name, entry) for entry in entry_points(group=ENTRY_POINT_GROUP))
    if name not in _found:
        raise InputError(key, f"'{name}' is no solver; {suggest(name, sorted(_found))}")


def default_solver(case: Case, onset: bool = False, accuracy: object = None) -> str:
    """In time it is `transient`, but for the cases that paths or `projection` took before it."""
    if onset or case.time is None:
        return "steady"
    features = {feature for feature, _ in find_features(case)}
    is_plain = not (any(varying_numbers(case)) or any(body.density for body in case.bodies))
    if case.needs_paths:
        return "steady" if is_plain and features <= _OF_PATHS and _may_creep(case) else "transient"
    is_plain &= features <= _OF_PROJECTION and not (accuracy or case.grid.accuracy)
    is_own = varying_density(case) or (is_plain and case.fluid.density)
    return "projection" if is_own else "transient"


def _may_creep(case: Case) -> bool:
    from cutfem_vp.paths.inertia import check_creeping

    with suppress(InputError):
        check_creeping(case)
        return True
    return False


def follows_paths(case: Case, solver: str, options: Mapping[str, Any] | None = None) -> bool:
    """Whether the solver moves the bodies through a series of steady flows."""
    if case.time is not None and case.varies:  # each of its flows depends on those before
        if solver == "steady":
            raise InputError("solver", "'steady' has no fluid that varies in time; use 'transient'")
        return False
    if case.time is None or solver in ("projection", "transient"):
        return False
    is_asked = "paths" in case.solvers.get(solver, {}) or "paths" in (options or {})
    return is_asked or solver == "steady" or (solver == "dolfinx" and case.needs_paths)


def solve(
    case: Case,
    solver: str | None = None,
    *,
    n: float | None = None,
    accuracy: float | str | None = None,
    onset: bool = False,
    start: Result | None = None,
    needs_fields: bool = True,
    progress: Callable[[Progress], None] | None = None,
    directory: str | PathLike[str] | None = None,
    check: bool = True,
    comm: Intracomm | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str = "cutfem_vp_",
    **options: Any,
) -> Result:
    """Solve a case, with `n` cells per reference length or to an `accuracy` such as "0.1%".

    Other keywords are the solver's own options, and override the case's `[solvers.NAME]` table.
    A solve that does not converge raises `NotConvergedError`; with `check=False` it returns its
    last state instead, marked as not converged. With `onset`, it is `vp.onset`. Without
    `needs_fields`, the grid is refined only for the answers, and not for the yield surface,
    and a bar that is within the accuracy is not narrowed further.
    """
    comm = world() if comm is None else comm
    case = present(case, comm)
    case = timeless(case) if onset else case
    name = solver or default_solver(case, accuracy=accuracy)
    check_solver_name(name)
    for other in case.solvers:
        check_solver_name(other, f"solvers.{other}")
    if n is not None and not (math.isfinite(n) and n > 0):
        raise InputError("n", f"counts cells per reference length; make it positive, not {n}")
    if start is not None and start.case.dimension != case.dimension:
        raise InputError("start", f"is a {start.case.dimension}D result; use one like the case")
    if name not in ("steady", "transient", "dolfinx") and not follows_paths(case, name, options):
        check_steady_drives(case, name)
    if case.mirrors and (name == "transient" or any(varying_numbers(case))):
        from cutfem_vp.paths.snapshots import check_lasting_mirrors

        check_lasting_mirrors(case)
    job = Job(
        case=case,
        solver=name,
        comm=comm,
        spacing=case.grid.spacing if n is None else case.scales.length / n,
        options=case.solvers.get(name, {}) | options,
        petsc_options=petsc_options or {},
        petsc_options_prefix=petsc_options_prefix,
        progress=progress or (lambda _report: None),
        start=start,
        directory=None if directory is None else Path(directory),
        accuracy=case.grid.accuracy if accuracy is None else as_accuracy(accuracy),
        limit=onset,
        needs_fields=needs_fields,
    )
    with stoppable():
        if case.time and name in _OF_SURFACES and any(body.gas for body in case.bodies):
            from cutfem_vp.surfaces import follow

            result = follow(job, _run)
        elif follows_paths(case, name, options):
            of_default = case.solvers.get("transient", {}) | options
            result = _follow(
                job, job if solver else replace(job, solver="transient", options=of_default)
            )
        else:
            result = _run(job)
        with stop_requests(job.comm) as stop_requested:
            result = _judged(result, job.accuracy)
            missing = _missing_outputs(result)  # they are found now, while every rank is here
            if result.converged:
                result.warnings += [*extrapolation_warnings(result), *missing]
                result.warnings += regime_warnings(result)
                result.warnings += reduced_functions(case, result.settings.get("form"))
            if stop_requested():
                raise Interrupted(result, finished=True)
    if check and not result.converged:
        raise NotConvergedError(f"{name} did not converge: {result.message}", result)
    return result


def onset(case: Case, solver: str | None = None, **keywords: Any) -> Result:
    """Find when flow starts: the plastic limit, with its mechanism as the result's flow.

    Under forces, torques and pressures the result has `load_factor`, `critical_yield_stress` and
    `moves`. Under given velocities or flow rates it has their limit loads.
    The keywords are those of `solve`.
    """
    return solve(case, solver, onset=True, **keywords)


def _run(job: Job) -> Result:
    """Load the solver and run it, and mark its result with its name and time."""
    run = _load(job.solver)
    began = time.perf_counter()

    def stamp(result: Result) -> Result:
        seconds, known = time.perf_counter() - began, job.case.warnings_of(job.limit)
        warnings = list(dict.fromkeys(known + result.warnings))
        return replace(result, solver=job.solver, seconds=seconds, warnings=warnings)

    if job.limit:
        run = partial(find_onset, run)
    elif job.case.time is None or job.solver not in ("transient", "dolfinx"):
        run = partial(solve_in_frame, run)
        run = partial(solve_exactly, run) if job.case.fluid.is_exact else run
        run = partial(hold_resting, run)
    return relay(run, job, stamp)


def _load(name: str) -> Solver:
    """A solver of another package is refused whatever its attribute `features` does not list."""
    entry = _found[name]
    run = entry.load()
    if entry.module.startswith("cutfem_vp."):
        return run
    lacking = set(get_args(Feature.__value__)) - {"exact", "limit", *getattr(run, "features", ())}

    def guarded(job: Job) -> Result:
        job.refuse(*lacking)
        for key, _ in varying_numbers(job.case):
            raise InputError(key, f"'{job.solver}' takes no formula here; use 'transient'")
        return run(job)

    return guarded


def _follow(job: Job, with_inertia: Job) -> Result:
    """Along creeping paths; or if inertia proves to matter before they begin, by the other job."""
    from cutfem_vp.paths import follow
    from cutfem_vp.paths.inertia import InertiaMatters

    can_hand_over = with_inertia.solver in ("transient", "dolfinx")
    try:
        return follow(job, lambda flow: _judged(_run(flow), flow.accuracy), can_hand_over)
    except InertiaMatters:
        if not can_hand_over:
            raise
    return _run(with_inertia)


def _missing_outputs(result: Result) -> list[str]:
    problem = "has no value: its formula is not finite there, or this result lacks what it names"
    return [
        f"the output '{k}' {problem}" for k, v in result.outputs.items() if not math.isfinite(v)
    ]


def _judged(result: Result, asked: float | None) -> Result:
    """Hold every solver's converged result to its balances, and to the accuracy that was asked."""
    if not result.converged:
        return result
    if (balances := result.balances) is not None:
        # Nothing passes through a fluid at rest, so there is no mass to balance.
        losses = {"mass": 0.0 if result.at_rest else balances.mass, "momentum": balances.momentum}
        lost = [
            f"{percent(loss)} of the {name}"
            for name, loss in losses.items()
            if not abs(loss) <= GREATEST_IMBALANCE
        ]
        if lost:
            loss = f"{' and '.join(lost)} unaccounted for {balances.where}".rstrip()
            return result.failed(f"out of balance, with {loss}; use a finer grid")
    if asked is None or result.settings.get("mesh") == "given":  # which no solver may refine
        return result
    if result.error_estimate is None:
        return result.warning(
            f"{result.solver} gives no error estimate, so the accuracy is unchecked"
        )
    if not result.error_estimate <= asked:
        return result.failed(f"{SHORT}: the solver refined no further", Status.SHORT)
    return result
