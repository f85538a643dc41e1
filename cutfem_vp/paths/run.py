"""A run along paths, from its job to its result."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from statistics import median
from time import perf_counter

from cutfem_vp.callbacks import Callback
from cutfem_vp.errors import InputError, Interrupted, NotConvergedError
from cutfem_vp.job import Job, Progress
from cutfem_vp.parallel import stop_requests
from cutfem_vp.paths.adams import Track
from cutfem_vp.paths.checkpoint import Checkpoints
from cutfem_vp.paths.flows import Flows
from cutfem_vp.paths.gaps import Gaps
from cutfem_vp.paths.inertia import check_creeping
from cutfem_vp.paths.kinematics import Kinematics
from cutfem_vp.paths.march import March
from cutfem_vp.paths.options import split_options
from cutfem_vp.paths.records import record, result_of
from cutfem_vp.results.result import Result
from cutfem_vp.timeline.drives import Drives


def follow(job: Job, solve: Callable[[Job], Result]) -> Result:
    """Move the bodies of a case in time, through the steady flows that `solve` gives."""
    run = _Run(job, solve)
    try:
        run.begin()
    except NotConvergedError as failure:
        return replace(failure.result, message=f"in the first flow, {failure.result.message}")
    with stop_requests(job.comm) as stop_requested:
        return run.march_on(stop_requested)


_BEND = 0.01
"""Within a step, a drive may leave a straight line by this part of its size."""


class _Run:
    def __init__(self, job: Job, solve: Callable[[Job], Result]) -> None:
        self._began = self._saved = perf_counter()
        self._options, self._job = options, job = split_options(job)
        check_creeping(job.case)
        kinematics, drives = Kinematics(job.case), Drives(job.case, _BEND)
        drives.check_finite()
        gaps, flows = Gaps(kinematics, options.contact_gap), Flows(job, solve, kinematics, drives)
        self._march = March(options, kinematics, drives, gaps, flows)
        self._checkpoints = Checkpoints(job)
        self._warnings = drives.warnings
        self._seconds: list[float] = []

    def begin(self) -> None:
        march, restart = self._march, self._options.restart
        track, afresh = Track(march.kinematics.start, march.kinematics.start), True
        if restart is not None:
            track, afresh = self._checkpoints.load(restart)
        self._warnings += self._checkpoints.make_room(restart)
        if self._job.case.initial.velocity is not None:
            self._warnings.append("initial.velocity does nothing: a creeping flow has no memory")
        try:
            march.begin(track, afresh)
        except Interrupted:  # there is no path yet, and so nothing to keep
            raise KeyboardInterrupt from None
        if afresh:
            record(march)
        self._checkpoints.save(track)

    def march_on(self, stop_requested: Callable[[], bool]) -> Result:
        march, track, callbacks = self._march, self._march.track, self._options.callbacks
        due, message = list(callbacks), ""
        try:
            while not march.is_over:
                self._call(due)
                if stop_requested():
                    raise Interrupted(None)
                if message := self._step():
                    break
                due = march.due(track.steps, track.time)
        except Interrupted:
            self._checkpoints.save(track)
            raise Interrupted(self._result().interrupted()) from None
        self._checkpoints.save(track)
        result = self._result().failed(message) if message else self._judged(self._result())
        for callback in callbacks:
            callback.function(result)
        return result

    def _call(self, due: Iterable[Callback]) -> None:
        for callback in due:
            callback.function(self._result())

    def _step(self) -> str:
        """Take a step and record it, or say why there is none."""
        march, track, began = self._march, self._march.track, perf_counter()
        time = track.time
        try:
            march.step()
        except (NotConvergedError, InputError) as failure:
            return f"in the step from time {time:.6g}, {failure}. The result is of that time"
        record(march)
        now = perf_counter()
        seconds, unsaved = self._job.comm.bcast((now - began, now - self._saved))
        self._seconds.append(seconds)
        if unsaved >= (self._options.checkpoint_seconds or 0.0):
            self._checkpoints.save(track)
            self._saved = now
        left, recent = None, [row["time"] for row in track.history[-6:]]
        if len(self._seconds) >= 10:  # the first steps are short
            left = sum(self._seconds[-5:]) * (march.schedule.end - time) / (recent[-1] - recent[0])
        self._job.progress(Progress("paths", track.steps, time=track.time, seconds_left=left))
        return ""

    def _result(self) -> Result:
        result = result_of(self._march).warning(*self._warnings)
        pace = {"seconds_per_step": median(self._seconds)} if self._seconds else {}
        seconds = perf_counter() - self._began
        return replace(result, seconds=seconds, statistics=result.statistics | pace)

    def _judged(self, result: Result) -> Result:
        march, end = self._march, self._march.schedule.end
        if not march.stopped and march.track.time < end:
            stopped = f"time.max_steps ended the run at time {march.track.time:.6g} of {end:.6g}"
            result = result.warning(stopped)
        if result.accuracy and (result.error_estimate or 0.0) > result.accuracy:
            cause = result.shortfall or "shorten the steps with step_tolerance or time.step"
            return result.short_of(cause, is_failure=bool(self._job.accuracy))
        return result
