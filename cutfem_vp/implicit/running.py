"""A job in time, made ready and run in implicit steps."""

from collections.abc import Callable
from dataclasses import replace

from cutfem_vp.cases.analysis.free_bodies import check_one_density
from cutfem_vp.cases.case import unchecked
from cutfem_vp.errors import InputError
from cutfem_vp.implicit.space import Discretization, Setting
from cutfem_vp.implicit.stepper import Implicit
from cutfem_vp.job import DEFAULT_ACCURACY, Job
from cutfem_vp.march.options import Options
from cutfem_vp.march.passes import Passes
from cutfem_vp.march.stepper import Saved
from cutfem_vp.results.result import Result
from cutfem_vp.timeline.peaks import at_peak

_ON_A_GRID = 0.25
"""The tolerance on a given grid, over the square of its spacing: both errors then fall together."""


def prepared(job: Job) -> Job:
    """Its case has the scales of its drives' peaks, and only the mirrors that last."""
    case = job.case
    if job.limit or case.time is None:
        cure = "use 'steady' for the onset" if job.limit else "add [time], or use 'steady'"
        raise InputError("solver", f"'{job.solver}' follows a flow in time; {cure}")
    check_one_density(case, job.solver)
    changes: dict[str, object] = {}
    if (peak := at_peak(case)) is not case:
        drag = {"direction": peak.drag.direction} if peak.drag and case.reference.drag else {}
        changes["reference"] = case.reference.replace(speed=peak.flow_scales.speed, **drag)
    if any(mirror.parity < 0 for mirror in case.mirrors):  # a body would leave one across the flow
        lasting = ["xyz"[mirror.axis] for mirror in case.mirrors if mirror.parity > 0]
        changes["domain"] = case.domain.replace(mirror=lasting)
    with unchecked():
        return replace(job, case=case.replace(**changes)) if changes else job


def run(
    job: Job,
    options: Options,
    discretize: Callable[[Setting], Discretization],
    spacing: float | None,
    move: bool = True,
) -> Result:
    """To the job's accuracy, or else on a grid of this `spacing`. See `Implicit` for `move`."""

    def stepper(tolerance: float, lessons: Saved) -> Implicit:
        return Implicit(job, discretize, tolerance, lessons, options.contact_gap, move)

    if job.refines or not spacing:
        return Passes(job, options, stepper, job.accuracy or DEFAULT_ACCURACY).run()
    tolerance = _ON_A_GRID * (spacing / job.case.scales.length) ** 2
    return Passes(job, options, stepper, None, min(tolerance, 0.01)).run()
