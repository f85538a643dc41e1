"""The steady solver, from a job to its result."""

from contextlib import closing

import numpy as np

from cutfem_vp.arrays import AXES
from cutfem_vp.cases.boundaries import face_name
from cutfem_vp.eb.simd.kernels import running_kernels
from cutfem_vp.eb.steady.equations import Equations, Unknowns
from cutfem_vp.eb.steady.flow import SplineFlow, guess_from
from cutfem_vp.eb.steady.linear import LinearSolver
from cutfem_vp.eb.steady.newton import STRONG_INERTIA, Iterate, iterates
from cutfem_vp.eb.steady.planning import (
    check_solvable,
    choose_precision,
    default_spacing,
    plan_space,
)
from cutfem_vp.eb.steady.problem import Problem
from cutfem_vp.eb.thin import check_resolution
from cutfem_vp.errors import Interrupted
from cutfem_vp.job import Job, Progress
from cutfem_vp.parallel import stop_requests
from cutfem_vp.results.flow import MirroredFlow
from cutfem_vp.results.loads import FaceResult, unfold_faces
from cutfem_vp.results.result import Result
from cutfem_vp.spec import Count, Positive, Spec


class Options(Spec):
    tolerance: Positive = 1e-4
    """On the residual: the unbalanced stress over the stress. Strong inertia lowers the default."""
    max_steps: Count = 100
    """Of Newton's method."""
    graded: bool = True
    """Whether cells widen away from the bodies."""


def solve(job: Job) -> Result:
    options, case = job.parse_options(Options), job.case
    check_solvable(case)
    spacing = job.spacing or default_spacing(case)
    problem = Problem(case, spacing)
    if problem.density > STRONG_INERTIA and "tolerance" not in options.model_fields_set:
        # A large eddy that is still spinning up leaves hardly any residual.
        options = options.replace(tolerance=options.tolerance / 10)
    dtype = choose_precision(problem)
    space = plan_space(problem, spacing, options.graded, dtype, job.comm)
    notice = Progress("compiling kernels, which is done only once")
    with running_kernels(job.comm, lambda: job.progress(notice)):
        job.progress(Progress(f"cutting {' x '.join(map(str, space.decomposition.cells))} cells"))
        equations = Equations(problem, space, dtype)
        warnings = _check_walls(equations, spacing)
        result = _iterate(job, options, equations)
    result.warnings += warnings
    if result.message == _INTERRUPTED:
        raise Interrupted(result)
    return result


_INTERRUPTED = "interrupted"


def _check_walls(equations: Equations, spacing: float) -> list[str]:
    problem, space = equations.problem, equations.space
    lower, widths = space.boxes(equations.momentum.cutting.cells.cut)
    centres, sizes = (
        problem.physical(lower + widths / 2),
        problem.scales.length * widths.min(axis=1),
    )
    return check_resolution(problem.case, centres, sizes, spacing, space.comm)


def _iterate(job: Job, options: Options, equations: Equations) -> Result:
    state = guess_from(job.start.flow, equations) if job.start else equations.at_rest()
    history: list[dict[str, float]] = []
    linear = LinearSolver(equations, job.petsc_options, job.petsc_options_prefix)
    with closing(linear), stop_requests(job.comm) as stop_requested:
        steps = iterates(equations, linear, state, warm=job.start is not None)
        for step, iterate in enumerate(steps):
            history.append(row := _history_row(step, iterate, equations, state))
            job.progress(
                Progress(_stage(iterate), step, row["residual"], row.get("drag_coefficient"))
            )
            size = iterate.residual.size
            if iterate.is_true_problem and size < options.tolerance:
                message = ""
            elif not np.isfinite(size):
                message = f"step {step} overflowed; is the viscosity finite at every rate?"
            elif stop_requested():
                message = _INTERRUPTED
            elif step == options.max_steps:
                message = (
                    f"the residual is {size:.2g} after {step} Newton steps ({_stage(iterate)}), "
                    f"not under {options.tolerance:.2g}; try a larger regularization or max_steps"
                )
            else:
                continue
            break
    return _result(job, options, equations, state, iterate, history, message)


def _stage(iterate: Iterate) -> str:
    if iterate.softening == np.inf:
        return "Newtonian start"
    if iterate.inertia < 1:
        return f"{iterate.inertia:.0%} of the inertia"
    return f"softened by {iterate.softening:.1e}" if iterate.softening else "Newton"


def _history_row(
    step: int, iterate: Iterate, equations: Equations, state: Unknowns
) -> dict[str, float]:
    row = {"step": step, "residual": iterate.residual.size, "krylov_steps": iterate.krylov_steps}
    if drag := equations.problem.case.drag:
        bodies = equations.motions.results(state.motions, iterate.residual.loads)
        row["drag_coefficient"] = drag.coefficient(bodies[drag.body].force)
    return row


def _result(
    job: Job,
    options: Options,
    equations: Equations,
    state: Unknowns,
    last: Iterate,
    history: list[dict[str, float]],
    message: str,
) -> Result:
    problem, space = equations.problem, equations.space
    mirrors = problem.region.mirrors
    flow = SplineFlow(problem, space, equations.pressures, equations.active, state)
    return Result(
        case=job.case,
        comm=job.comm,
        converged=not message,
        message=message,
        unknowns=equations.count,
        spacing=problem.scales.length * max(float(np.diff(line).min()) for line in space.edges),
        bodies=equations.motions.results(state.motions, last.residual.loads),
        flow=MirroredFlow(flow, mirrors),
        faces=unfold_faces(job.case, mirrors, _face_results(equations, flow)),
        history=history,
        settings=options.model_dump()
        | {
            "form": "planar" if space.dimension == 2 else "3D",
            "mirrors": [AXES[mirror.axis] for mirror in mirrors],
            "cells": list(space.decomposition.cells),
        },
        statistics={
            "newton_steps": len(history) - 1,
            "krylov_steps": sum(row["krylov_steps"] for row in history),
        },
    )


def _face_results(equations: Equations, flow: SplineFlow) -> dict[str, FaceResult]:
    problem, comm = equations.problem, equations.space.comm
    mirror_faces = {face.name for face in problem.faces if face.is_mirror and face.side == 0}
    rules = {
        end: rule
        for end, rule in equations.faces.rules.items()
        if face_name(*end) not in mirror_faces
    }
    sample = flow.sample(problem.physical(np.vstack([rule.points for rule in rules.values()])))
    results, start = {}, 0
    for (axis, side), rule in rules.items():
        here = slice(start, start := start + len(rule.areas))
        values = np.nan_to_num([sample.velocity[here, axis], sample.pressure[here]])
        flow_rate, force, area = comm.allreduce(np.append(values @ rule.areas, rule.areas.sum()))
        if area:
            area_scale = problem.scales.length ** (problem.dimension - 1)
            results[face_name(axis, side)] = FaceResult(
                float(flow_rate * area_scale), float(force / area)
            )
    return results
