"""The steady flows along a path, each solved from the last."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from cutfem_vp.arrays import Array
from cutfem_vp.cases.analysis.equipment import is_speed_imposed
from cutfem_vp.cases.case import Case
from cutfem_vp.errors import NotConvergedError
from cutfem_vp.job import DEFAULT_ACCURACY, Job, Progress
from cutfem_vp.paths import inertia
from cutfem_vp.paths.kinematics import Kinematics
from cutfem_vp.paths.snapshots import snapshot
from cutfem_vp.results.result import Result
from cutfem_vp.results.solution import Status
from cutfem_vp.results.tables import percent
from cutfem_vp.timeline.drives import Drives

OF_FLOWS, OF_STEPS, OF_INERTIA = 0.6, 0.2, 0.2
"""Their parts of the accuracy."""
_SLOW = 0.1
"""Under this part of its peak, the speed of a body near its threshold counts against that part."""
_LOOSEST = 0.1


@dataclass(frozen=True, eq=False)
class Instant:
    flow: Result
    motions: Array
    kinetic_energy: float
    error: float | None
    """Relative, with what inertia would change. None on a fixed grid."""


class Flows:
    """`accuracy` is that of the whole run, and None on a fixed grid."""

    def __init__(
        self, job: Job, solve: Callable[[Job], Result], kinematics: Kinematics, drives: Drives
    ) -> None:
        self._job, self._solve, self._kinematics, self._drives = job, solve, kinematics, drives
        refines = job.solver in ("steady", "dolfinx") and job.spacing is None
        self.accuracy = job.accuracy or (DEFAULT_ACCURACY if refines else None)
        self.solves = 0
        self._last: tuple[Case, Result] | None = None

    def at(self, time: float, poses: Array, pace: float = 1.0, is_shown: bool = True) -> Instant:
        """`pace` is the free bodies' speed over its peak. A flow that `is_shown` has its fields."""
        job, kinematics = self._job, self._kinematics
        case = snapshot(job.case, kinematics.bodies(poses), time)
        if self._last is None or self._last[0] != case:
            self._last = case, self._solved(case, pace, is_shown)
        flow = self._last[1]
        motions = kinematics.motions(flow, time)
        energy = inertia.kinetic_energy(flow, job.case.fluid.density)
        rate = (kinematics.speeds(motions) / kinematics.girths).max(initial=self._drives.rate)
        neglected = inertia.inertial_error(flow, energy, rate)
        if neglected > OF_INERTIA * (self.accuracy or DEFAULT_ACCURACY):
            share = "matters" if neglected > 1 else f"would change it by about {percent(neglected)}"
            raise inertia.refusal(job.case, f"inertia {share}")
        error = None if flow.error_estimate is None else float(flow.error_estimate + neglected)
        return Instant(flow, motions, energy, error)

    def leniency(self, case: Case, pace: float) -> float:
        """As the yield stress stops a body, its speed grows ever dearer and matters ever less."""
        can_stop = case.fluid.yield_limit and not is_speed_imposed(case)
        return max(1.0, _SLOW / max(pace, 1e-9)) if can_stop else 1.0

    def _solved(self, case: Case, pace: float, is_shown: bool) -> Result:
        job, accuracy = self._job, self.accuracy and OF_FLOWS * self.accuracy
        if accuracy:
            accuracy = max(accuracy, min(accuracy * self.leniency(case, pace), _LOOSEST))
        flow = self._solve(
            replace(
                job,
                case=case,
                start=self._last[1] if self._last else job.start,
                accuracy=accuracy,
                needs_fields=is_shown,
                directory=None,
                progress=_ignore if self._last else job.progress,
            )
        )
        self.solves += 1
        # A flow that is short of its accuracy serves, since its estimate is counted.
        is_short = flow.status is Status.SHORT and flow.error_estimate is not None
        if not (flow.converged or is_short):
            raise NotConvergedError(flow.message, flow)
        return flow


def _ignore(_report: Progress) -> None:
    """After the first flow, the steps are the progress."""
