"""A run in time to an accuracy: the whole run again and again, each time to a lower tolerance.

One tolerance sets a pass's steps, its grids and its regularization, and each errs in proportion
to it. So the change from one pass to the next measures all three, and all that the flow makes of
them later on. The passes before the last cost about a third of it.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import psutil

from cutfem_vp.errors import NotConvergedError
from cutfem_vp.job import Job, Progress
from cutfem_vp.march.changes import Changes, changes
from cutfem_vp.march.checkpoint import Checkpoints
from cutfem_vp.march.loop import March
from cutfem_vp.march.options import Options
from cutfem_vp.march.records import Trace
from cutfem_vp.march.stepper import Saved, Stepper
from cutfem_vp.results.answers.listing import headline
from cutfem_vp.results.result import Result
from cutfem_vp.timeline.drives import Drives

type Steppers = Callable[[float, Saved], Stepper]
"""Makes a pass's stepper, from its tolerance and the `lessons` of the pass before, if any."""

_LOWERING = 4.0
"""Of the tolerance, from pass to pass."""
_LOOSEST, _ROUGH = 0.03, 0.05
"""The first pass's tolerance, at most; and the accuracy from which that is the second pass's."""
_RATES = 1 / 3, 0.7
"""Bounds on what a pass is taken to leave of the error. Until that is measured, a half."""
_UNTESTED = 0.2
"""No bar is less than this part of the accuracy: two passes may share a grid that errs less."""
_NEARLY = 1.5
"""In accuracies. The pass after one with no more error is taken to be the last."""
_MOST_WORK = 3e7
"""Unknowns x steps. Unless an accuracy was asked for, no pass follows one that took more."""
_CHECKPOINT_SECONDS = 60.0


@dataclass
class _Course:
    """How far the passes have got, as plain data."""

    tolerance: float
    number: int = 1
    is_live: bool = False
    """Whether this pass calls back. It is then the last."""
    lessons: Saved = field(default_factory=dict)
    earlier: Saved | None = None
    """The `Trace` of the pass before."""
    moments: dict[str, float] = field(default_factory=dict)
    """When that one's fluid started and stopped, by the keys of the JSON."""
    changes: list[dict[str, float]] = field(default_factory=list)
    """Relative, by the answers' names, for each pair of passes before."""
    of_step: Saved | None = None
    """The `Changes` that twice a given step makes."""
    origin: Saved | None = None
    """Where every pass begins, if that is where an earlier run ended."""
    carried: float | None = 0.0
    """That run's error, if it is known."""


class Passes:
    """With no `accuracy` there is one pass, at `tolerance`, and no estimate."""

    def __init__(
        self,
        job: Job,
        options: Options,
        steppers: Steppers,
        accuracy: float | None,
        tolerance: float | None = None,
    ) -> None:
        self._job, self._options, self._steppers, self._accuracy = job, options, steppers, accuracy
        is_rough = accuracy is not None and accuracy >= _ROUGH
        tolerance = tolerance or _LOOSEST * _LOWERING**is_rough
        first = min(tolerance, _LOWERING * accuracy) if accuracy else tolerance
        self._course = _Course(options.step_tolerance or first, is_live=not accuracy)
        self._checkpoints = Checkpoints(job, options, "transient", _CHECKPOINT_SECONDS)
        self._excess, self._has_changed = np.inf, False
        self._error: float | None = None
        self._changes_so_far: list[dict[str, float]] = []

    def run(self) -> Result:
        resumed = self._resume()
        warnings, best = self._checkpoints.make_room(), None
        while True:
            try:
                march, result = self._pass(resumed, self._job)
            except NotConvergedError as failure:
                return replace(failure.result, message=f"in the first flow, {failure}")
            resumed, course = None, self._course
            if not result.converged and best is not None:
                result = best.short_of(f"in the next pass, {result.message}", self._is_asked)
                break
            if self._accuracy and result.converged:
                result = self._estimated(march, result)
                best = result if course.earlier else None
            if obstacle := self._obstacle(result):
                result = result.short_of(obstacle, self._is_asked) if result.converged else result
            if obstacle or self._excess <= 1 or not self._accuracy:
                break
            self._go_on(march, result)
        result = result.warning(*warnings)
        self._checkpoints.save(lambda: self._saved(march), is_forced=True)
        if self._options.callbacks and not self._course.is_live:
            self._course.is_live = True  # the same pass again, now that it is known to be the last
            self._pass(None, self._job)
        for callback in self._options.callbacks:
            callback.function(result)
        return result

    @property
    def _is_asked(self) -> bool:
        return bool(self._job.accuracy)

    def _resume(self) -> Saved | None:
        """The march that a restart goes on with, if it is one of the same run."""
        if self._options.restart is None:
            return None
        saved, self._has_changed = self._checkpoints.load()
        stored, schedule = _Course(**saved["course"]), self._job.case.time
        assert schedule is not None
        is_same = [schedule.end, schedule.step, bool(self._accuracy)] == saved["run"]
        if is_same and not self._has_changed:
            self._course = stored
            return saved
        course = self._course
        course.origin = {key: saved[key] for key in saved.keys() - {"course", "trace"}}
        course.carried, course.lessons = saved["error"], stored.lessons
        if self._accuracy and not self._options.step_tolerance:
            course.tolerance = min(_LOOSEST, _LOWERING * stored.tolerance)
        return None

    def _pass(self, resumed: Saved | None, job: Job) -> tuple[March, Result]:
        course, options = self._course, self._options
        drives = Drives(job.case, course.tolerance / 2, bounds_change=not self._accuracy)
        if not (job.case.time and job.case.time.step):  # given steps may pass a fault by
            drives.check_finite()
        trace = Trace(**resumed["trace"] if resumed else {}) if self._accuracy else None
        stage = f"pass {course.number}, time step" if self._accuracy else "time step"

        def keep(is_forced: bool) -> None:
            if job is self._job:
                self._checkpoints.save(lambda: self._saved(march), is_forced)

        stepper = self._steppers(course.tolerance, course.lessons)
        march = March(job, options, stepper, drives, stage, trace)
        self._fresh = [course.origin["time"] if course.origin else 0.0]
        self._fresh += [after for _, after in drives.jumps]
        with closing(stepper):
            march.begin(resumed or course.origin, self._has_changed)
            return march, march.run(options.callbacks * course.is_live, keep)

    def _saved(self, march: March) -> Saved:
        schedule, trace = march.schedule, march.trace and asdict(march.trace)
        run = [schedule.end, schedule.step, bool(self._accuracy)]
        own = {"course": asdict(self._course), "trace": trace, "run": run, "error": self._error}
        return march.saved() | own

    def _go_on(self, march: March, result: Result) -> None:
        course = self._course
        if result.converged and march.trace:
            course.earlier, course.moments = asdict(march.trace), _moments(result)
            course.lessons, course.changes = march.stepper.lessons(), self._changes_so_far
        course.tolerance, course.number = course.tolerance / _LOWERING, course.number + 1
        course.is_live = bool(self._options.callbacks) and self._excess <= _NEARLY
        self._error = None

    def _changes(self, march: March, coarse: Trace) -> Changes:
        assert march.trace is not None
        return changes(march.trace, coarse, self._fresh, march.stepper.settling)

    def _of_step(self, march: March) -> Changes:
        """What a given step errs by, which no pass lessens. It is a third of that of twice it."""
        job, course, schedule = self._job, self._course, march.schedule
        if schedule.step and course.of_step is None:
            twice = job.case.replace(time=schedule.replace(step=2 * schedule.step))
            coarse, result = self._pass(None, replace(job, case=twice))
            if result.converged and coarse.trace:
                course.of_step = asdict(self._changes(march, coarse.trace))
        return Changes(**course.of_step) if course.of_step else Changes({}, {}, {})

    def _estimated(self, march: March, result: Result) -> Result:
        course, accuracy, trace = self._course, self._accuracy or 0.0, march.trace
        statistics = result.statistics | {"passes": course.number}
        result = replace(result, accuracy=accuracy, statistics=statistics)
        if not (trace and trace.times):
            self._excess = 0.0
            return replace(result, error_estimate=course.carried)
        of_step = self._of_step(march)
        if course.earlier is None:
            return self._reported(result)
        found = self._changes(march, Trace(**course.earlier))
        found.last.update(moved := _moved(_moments(result), course.moments, result.time or 0.0))
        if result.at_rest and result.stop_times:
            key = f"stop_times.{len(result.stop_times) - 1}"
            found.relative[key] = moved[key] / result.stop_times[-1]
        self._changes_so_far = [*course.changes, found.relative]
        errors, tails = {}, {}
        bars: dict[str, float] = {}
        for name, change in found.relative.items():
            before = course.changes[-1].get(name) if course.changes else None
            is_measured = before is not None and name in trace.answers  # a moment's change is noisy
            rate = np.clip(change / (before or 1e-300), *_RATES) if is_measured else 0.5
            tails[name] = float(rate / (1 - rate))
            # Two passes may agree by chance.
            errors[name] = tails[name] * max(change, (before or 0.0) / _LOWERING**2)
        wanted = {name: trace.answers.get(name, {}).get("accuracy") or accuracy for name in errors}
        self._excess = max((errors[name] / wanted[name] for name in errors), default=0.0)
        for name, answer in trace.answers.items():
            errors[name] += of_step.relative.get(name, 0.0) / 2 + (course.carried or 0.0)
            size = trace.numbers[-1].get(f"size of {name}", 0.0)
            least = max(errors[name] / 2, _UNTESTED * min(wanted[name], accuracy)) * size
            least = max(least, (course.carried or 0.0) * found.scales[name])
            for key, factor in answer["keys"].items():
                bar = tails[name] * found.last[key] + of_step.last.get(key, 0.0) / 2
                bars[key] = min(max(bar, least * factor), bars.get(key, np.inf))
        bars = {key: bar + of_step.last.get(key, 0.0) / 2 for key, bar in found.last.items()} | bars
        bars = {key: bar for key, bar in bars.items() if not key.startswith(("size of", "probes"))}
        shared = [error for name, error in errors.items() if wanted[name] == accuracy]
        if course.carried is None:
            return self._reported(result.warning("the error before the restart is not known"))
        self._error = max([*shared, _UNTESTED * accuracy])
        places = [bar for key, bar in bars.items() if ".position." in key]
        estimate: dict[str, Any] = {"error_estimate": self._error, "error_bars": bars}
        return self._reported(replace(result, path_error=max(places, default=None), **estimate))

    def _reported(self, result: Result) -> Result:
        memory = self._job.comm.allreduce(psutil.Process().memory_info().rss)
        facts = {"memory": memory, "answer": headline(result), "error_estimate": self._error}
        cells = int(result.statistics["cells"])
        self._job.progress(Progress(f"pass {self._course.number}", cells=cells, **facts))
        return result

    def _obstacle(self, result: Result) -> str:
        """Why no further pass would bring the accuracy, if it is not met."""
        course, accuracy = self._course, self._accuracy
        if not result.converged:  # with inertia, a coarse grid may have no flow
            return result.message if course.number > 1 or course.is_live else ""
        if not accuracy or (self._excess <= 1 and (self._error or 0.0) <= accuracy):
            return ""
        if self._excess <= 1:
            cause = "time.step; shorten it, or leave it out" if course.of_step else "the restart"
            return f"part of that comes with {cause}"
        if len(self._changes_so_far) > 2:
            earlier, _, last = self._changes_so_far[-3:]
            name = max(last, key=last.__getitem__)
            if last[name] > _RATES[1] * earlier.get(name, np.inf):
                return f"finer passes do not settle '{name}', which may be singular or chaotic"
        if course.is_live:
            return "the pass that called back was expected to reach it; ask for a little more"
        is_dear = result.unknowns * result.statistics["steps"] > _MOST_WORK and course.earlier
        return "ask for an accuracy to go on" if is_dear and not self._is_asked else ""


def _moments(result: Result) -> dict[str, float]:
    kinds = {"start_times": result.start_times, "stop_times": result.stop_times}
    return {f"{kind}.{n}": t for kind, times in kinds.items() for n, t in enumerate(times or ())}


def _moved(ours: dict[str, float], theirs: dict[str, float], end: float) -> dict[str, float]:
    """How far each start or stop is from the nearest one of the other pass, or from the end."""
    return {
        key: min(abs(time - t) for k, t in (*theirs.items(), (key, end)) if k[:4] == key[:4])
        for key, time in ours.items()
    }
