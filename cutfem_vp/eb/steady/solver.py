"""The steady solver, from a job to its result."""

from contextlib import ExitStack, closing
from dataclasses import replace

from cutfem_vp.cases.analysis.anchoring import check_anchored
from cutfem_vp.cases.analysis.free_bodies import check_terminal_motion
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.limits import plastic_case
from cutfem_vp.drivers.adapt import Adaptation
from cutfem_vp.drivers.rest import Threshold
from cutfem_vp.eb.hierarchy.tree import Tree
from cutfem_vp.eb.simd.kernels import running_kernels
from cutfem_vp.eb.steady.adapt.layout import Layout
from cutfem_vp.eb.steady.adapt.planning import (
    adaptive_collars,
    check_fixed_grid,
    choose_frame,
    coarse_tree,
    fixed_collars,
    graded_tree,
    inherited,
)
from cutfem_vp.eb.steady.adaptation import Grids
from cutfem_vp.eb.steady.options import Options
from cutfem_vp.eb.steady.passes import Pass, Run
from cutfem_vp.eb.steady.problem.scaled import Problem
from cutfem_vp.errors import InputError
from cutfem_vp.job import DEFAULT_ACCURACY, Job, Progress
from cutfem_vp.parallel import available_memory
from cutfem_vp.petsc import petsc_options
from cutfem_vp.results.result import Result


def solve(job: Job) -> Result:
    _check_solvable(job.case)
    if job.limit:
        job = replace(job, case=plastic_case(job.case, job.accuracy or DEFAULT_ACCURACY))
    options, case, comm, spacing = job.parse_options(Options), job.case, job.comm, job.spacing
    fixed_spacing = None if job.accuracy else spacing
    collars = fixed_collars(case, fixed_spacing) if fixed_spacing else adaptive_collars(case)
    frame = choose_frame(
        case, options.axisymmetric, options.section, options.sector and not spacing
    )
    problem = Problem(case, frame, collars, job.limit, None if job.limit else job.step)
    # Hardly any residual is left by a large eddy that is still spinning up, or by a leaking seal.
    slips = any(body.slip for body in case.bodies)
    is_deceptive = problem.has_strong_inertia or (slips and not job.limit)
    if is_deceptive and "tolerance" not in options.model_fields_set:
        options = options.replace(tolerance=options.tolerance / 10)
    tree = (
        graded_tree(problem, spacing, options.graded, available_memory(comm))
        if spacing
        else _first_tree(job, problem)
    )
    layout, notice = (
        Layout(problem, tree, comm),
        Progress("compiling kernels, which is done only once"),
    )
    warnings = check_fixed_grid(layout, fixed_spacing, comm) if fixed_spacing else []
    form = f"steady {problem.frame.dimension}D, {problem.components} components"
    with (
        running_kernels(comm, lambda: job.progress(notice), form),
        petsc_options(job.petsc_options_prefix, job.petsc_options),
        ExitStack() as exits,
    ):
        run, threshold = Run(job, options, exits), Threshold(job, solve)
        if fixed_spacing:
            solved = exits.enter_context(closing(Pass(run, layout)))
            result = threshold.judged(solved.solve(options.tolerance), solved.plasticity)
        else:
            result = Adaptation(
                job, exits.enter_context(closing(Grids(run, layout))), threshold
            ).run()
    return threshold.settled(result).warning(*warnings)


def _first_tree(job: Job, problem: Problem) -> Tree:
    """A start lends its grid, unless that was refined for far more accuracy."""
    tree, start = coarse_tree(problem), job.start
    if not (start and start.accuracy) or (job.accuracy or DEFAULT_ACCURACY) > 3 * start.accuracy:
        return tree
    cells = getattr(start.flow, "cells", None)
    return inherited(tree, problem, cells) if cells and len(cells.lines) == tree.dimension else tree


def _check_solvable(case: Case) -> None:
    check_terminal_motion(case)
    if case.initial.density is not None:
        raise InputError("initial.density", "the steady solver has one density; use projection")
    check_anchored(case, case.region())
