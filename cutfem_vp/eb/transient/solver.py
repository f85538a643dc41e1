"""The transient solver, from a job to its result."""

from dataclasses import replace
from functools import partial

from cutfem_vp.cases.analysis.anchoring import check_anchored
from cutfem_vp.eb.simd.kernels import running_kernels
from cutfem_vp.eb.steady.adapt.planning import choose_frame
from cutfem_vp.eb.steady.options import Options
from cutfem_vp.eb.transient.splines import Splines
from cutfem_vp.implicit.running import at_peak, prepared, run
from cutfem_vp.job import Job, Progress
from cutfem_vp.march.options import split_options
from cutfem_vp.petsc import petsc_options
from cutfem_vp.results.result import Result


def solve(job: Job) -> Result:
    of_march, job = split_options(prepared(job))
    options, case, form = job.parse_options(Options), job.case, None
    check_anchored(case, case.region())
    if job.start is not None:  # it is the initial state, and must have the form's symmetry
        form = job.start.settings.get("form")
    is_round = options.axisymmetric if form in (None, "axisymmetric") else False
    frame = choose_frame(at_peak(case), is_round, options.section and form in (None, "section"))
    notice = Progress("compiling kernels, which is done only once")
    kernels = f"steady {frame.dimension}D, {frame.components} components"
    with (
        running_kernels(job.comm, lambda: job.progress(notice), kernels),
        petsc_options(job.petsc_options_prefix, job.petsc_options),
    ):
        quiet = replace(job, start=None, progress=lambda _report: None)
        return run(job, of_march, partial(Splines, quiet, options, frame))
