"""The loop in time: choose a step, try it until it is good, record it, and call back."""

import re
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields, replace
from math import ceil, inf
from statistics import median
from time import perf_counter

from cutfem_vp.callbacks import Callback
from cutfem_vp.errors import InputError, Interrupted, NotConvergedError
from cutfem_vp.job import Job, Progress
from cutfem_vp.march.options import Options
from cutfem_vp.march.records import Trace, row_of
from cutfem_vp.march.stepper import Saved, Stepper
from cutfem_vp.parallel import stop_requests
from cutfem_vp.results.answers.listing import outputs_of
from cutfem_vp.results.result import Result
from cutfem_vp.timeline.drives import Drives

_BEARABLE = 1.5
"""A step whose error is further over the tolerance is taken again."""
_MOST_TRIES = 6
"""No shorter step resolves a jump in the flow. Its error is counted, like any other."""


@dataclass
class Log:
    """What a march has behind it."""

    time: float = 0.0
    steps: int = 0
    rejected_steps: int = 0
    next_step: float | None = None
    history: list[dict[str, float]] = field(default_factory=list)
    warnings: dict[str, str] = field(default_factory=dict)
    """The latest of each kind."""


class March:
    """`stage` names it in reports of progress. A `trace` gets the answers of every step."""

    def __init__(
        self,
        job: Job,
        options: Options,
        stepper: Stepper,
        drives: Drives,
        stage: str,
        trace: Trace | None = None,
    ) -> None:
        assert job.case.time is not None
        self._job, self._options, self._drives, self._stage = job, options, drives, stage
        self.stepper, self.trace, self.schedule, self.log = stepper, trace, job.case.time, Log()
        self._seconds: list[float] = []

    def begin(self, saved: Saved | None = None, has_changed: bool = False) -> None:
        if saved is not None:
            self.log = Log(**{each.name: saved[each.name] for each in fields(Log)})
            self.log = replace(self.log, history=list(self.log.history))
        try:
            is_new = self.stepper.begin(self.log.time, saved, has_changed)
        except Interrupted:  # there is no history yet, and so nothing to keep
            raise KeyboardInterrupt from None
        if has_changed:
            self.log.next_step = None
        if is_new:
            self._record()

    def saved(self) -> Saved:
        return asdict(self.log) | self.stepper.saved()

    def run(self, callbacks: tuple[Callback, ...], keep: Callable[[bool], None]) -> Result:
        """To the end, but for the last call back. `keep` writes a checkpoint, if due or forced."""
        is_before_jump, message = bool(self._drives.after_jump(self.log.time)), ""
        due = [each for each in callbacks if not (is_before_jump and each.interval)]
        try:
            with stop_requests(self._job.comm) as stop_requested:
                while not self._is_over:
                    for callback in due:
                        callback.function(self.result())
                    if stop_requested():
                        raise Interrupted(None)
                    steps = self.log.steps
                    if message := self._timed_step():
                        break
                    keep(False)
                    due = self._due(callbacks, self.log.steps, self.log.time)
                    due = [each for each in due if each.interval or self.log.steps > steps]
        except Interrupted:
            keep(True)
            raise Interrupted(self.result().interrupted()) from None
        keep(True)
        result, time, end = self.result(), self.log.time, self.schedule.end
        if message:
            return result.failed(message)
        if time < end and not self.stepper.stopped:
            return result.warning(f"time.max_steps ended the run at time {time:.6g} of {end:.6g}")
        return result

    def result(self) -> Result:
        log, flow = self.log, self.stepper.result()
        counts = {"steps": log.steps, "rejected_steps": log.rejected_steps}
        pace = {"seconds_per_step": median(self._seconds)} if self._seconds else {}
        warnings = *self._job.case.warnings, *log.warnings.values(), *self._drives.warnings
        return replace(
            flow,
            time=log.time,
            stopped=self.stepper.stopped,
            history=list(log.history),
            warnings=list(dict.fromkeys(warnings)),
            statistics=flow.statistics | counts | pace,
        )

    @property
    def _is_over(self) -> bool:
        log, schedule = self.log, self.schedule
        is_last = log.time >= schedule.end or log.steps == schedule.max_steps
        return is_last or bool(self.stepper.stopped)

    def _timed_step(self) -> str:
        """Take a step and report it, or say why there is none."""
        log, time, began = self.log, self.log.time, perf_counter()
        try:
            self._step()
        except (NotConvergedError, InputError) as failure:
            return f"in the step from time {time:.6g}, {failure}. The result is of that time"
        self._seconds.append(self._job.comm.bcast(perf_counter() - began))
        left, recent = None, [row["time"] for row in log.history[-6:]]
        if len(self._seconds) >= 10:  # the first steps are short
            left = sum(self._seconds[-5:]) * (self.schedule.end - time) / (recent[-1] - recent[0])
        self._job.progress(Progress(self._stage, log.steps, time=log.time, seconds_left=left))
        return ""

    def _step(self) -> None:
        log, stepper = self.log, self.stepper
        if after := self._drives.after_jump(log.time):
            is_new = stepper.cross(after, self._is_shown(after))
            log.time, log.next_step = after, None
            if not is_new:
                return
        else:
            for tries_left in reversed(range(_MOST_TRIES)):
                trial = stepper.attempt(self._next_time(), self._is_shown)
                log.next_step = trial.next_step
                if trial.excess <= _BEARABLE or self.schedule.step or not tries_left:
                    break
                log.rejected_steps += 1
            stepper.accept()
            log.time = trial.time
        log.steps += 1
        self._record()

    def _next_time(self) -> float:
        """Steps of even length land on the end, on the callbacks' times and on jumps."""
        time, end = self.log.time, self.schedule.end
        stop = min((callback.next_time(time) for callback in self._options.callbacks), default=inf)
        stop = end if stop > end * (1 - 1e-9) else stop
        stop = min(stop, self._drives.next_jump(time))
        if not (step := self.schedule.step):
            step = self._drives.limit(
                time, min(self.stepper.limit(self.log.next_step), stop - time)
            )
        count = ceil((stop - time) / step * (1 - 1e-6))
        return stop if count <= 1 else time + (stop - time) / count

    def _due(self, callbacks: tuple[Callback, ...], steps: int, time: float) -> list[Callback]:
        """At a jump, the flow after it is the one to show."""
        is_before_jump = bool(self._drives.after_jump(time))
        return [
            callback
            for callback in callbacks
            if callback.is_due(steps, time) and not (is_before_jump and callback.interval)
        ]

    def _is_shown(self, time: float) -> bool:
        steps = self.log.steps + 1
        is_last = time >= self.schedule.end or steps == self.schedule.max_steps
        return is_last or bool(self._due(self._options.callbacks, steps, time))

    def _record(self) -> None:
        log, flow = self.log, replace(self.stepper.result(), time=self.log.time)
        outputs = outputs_of(flow)
        row = {"step": log.steps, "time": log.time} | row_of(flow) | self.stepper.columns()
        log.history.append(row | {each.name: each.values.item() for each in outputs})
        log.warnings |= {re.sub(r"[-+.e]*\d", "", warning): warning for warning in flow.warnings}
        if self.trace is not None:
            self.trace.add(flow, outputs)
