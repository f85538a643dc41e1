"""The transient solver, from a job to its result."""

from functools import partial

from cutfem_vp.cases.analysis.anchoring import check_anchored
from cutfem_vp.eb.simd.kernels import running_kernels
from cutfem_vp.eb.steady.options import Options
from cutfem_vp.eb.transient.forms import frame_of
from cutfem_vp.eb.transient.splines import Splines
from cutfem_vp.implicit.running import prepared, run
from cutfem_vp.job import Job, Progress
from cutfem_vp.march.options import split_options
from cutfem_vp.petsc import petsc_options
from cutfem_vp.results.result import Result


def solve(job: Job) -> Result:
    of_march, job = split_options(prepared(job))
    options = job.parse_options(Options)
    check_anchored(job.case, job.case.region())
    frame = frame_of(job, options)
    notice = Progress("compiling kernels, which is done only once")
    kernels = f"steady {frame.dimension}D, {frame.components} components"
    with (
        running_kernels(job.comm, lambda: job.progress(notice), kernels),
        petsc_options(job.petsc_options_prefix, job.petsc_options),
    ):
        return run(job, of_march, partial(Splines, job, options, frame), job.spacing)
