"""The march along the paths: predict, solve, correct, and choose the next step."""

from dataclasses import dataclass
from math import ceil, inf

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.callbacks import Callback
from cutfem_vp.job import DEFAULT_ACCURACY
from cutfem_vp.paths.adams import StepError, Track
from cutfem_vp.paths.flows import OF_STEPS, Flows, Instant
from cutfem_vp.paths.gaps import Gaps
from cutfem_vp.paths.kinematics import Kinematics
from cutfem_vp.paths.options import Options
from cutfem_vp.timeline.drives import Drives

_FEWEST_STEPS = 8
_BEARABLE = 1.5
"""A step whose error is further over the tolerance is taken again."""
_MOST_TRIES = 6
"""No shorter step resolves a jump in the motions. Its error is counted, like any other."""


@dataclass(frozen=True, eq=False)
class _Trial:
    time: float
    placed: Array
    poses: Array
    gaps: Array
    instant: Instant
    error: StepError


class March:
    """`instant` and `widths` are the flow and the gaps at the track's time."""

    def __init__(
        self, options: Options, kinematics: Kinematics, drives: Drives, gaps: Gaps, flows: Flows
    ) -> None:
        assert kinematics.case.time is not None
        self.kinematics, self.flows, self.schedule = kinematics, flows, kinematics.case.time
        self._callbacks, self._drives, self._gaps = options.callbacks, drives, gaps
        self.tolerance = options.step_tolerance or OF_STEPS * (flows.accuracy or DEFAULT_ACCURACY)
        self._girth = float(kinematics.girths[kinematics.is_free].min(initial=inf))

    def begin(self, track: Track, afresh: bool) -> None:
        """Solve the flow where the track stands. Unless `afresh`, it knows its motions there."""
        self.track, self.widths = track, self._gaps(track.placed)
        pace = 1.0 if afresh else self._pace(track.motions[-1])
        self.instant = self.flows.at(track.time, track.placed, pace)
        if afresh:
            track.remember(track.time, self.instant.motions, afresh=True)
        if track.contact:  # a restart may take the bodies apart, or let them come closer
            track.contact = None if afresh else self._gaps.contact(2 * self.widths, self.widths)
        track.peak_speed = max(track.peak_speed, self.speed)

    @property
    def speed(self) -> float:
        return self.kinematics.free_speed(self.instant.motions)

    @property
    def stopped(self) -> str | None:
        """Why the bodies go no further, if they do not."""
        is_still = not (self._drives.vary or self.instant.motions.any())
        is_at_rest = is_still and self.kinematics.is_free.any()
        return "contact" if self.track.contact else "rest" if is_at_rest else None

    @property
    def is_over(self) -> bool:
        track, schedule = self.track, self.schedule
        return bool(self.stopped) or track.time >= schedule.end or track.steps == schedule.max_steps

    def step(self) -> None:
        track = self.track
        if after := self._drives.after_jump(track.time):
            self.instant = self.flows.at(after, track.placed, is_shown=self._is_shown(after))
            track.remember(after, self.instant.motions, afresh=True)
            track.steps += 1
            return
        for tries_left in reversed(range(_MOST_TRIES)):
            trial = self._try(self._next_time())
            excess = self._excess(trial)
            track.next_step = trial.error.next_step(excess)
            if excess <= _BEARABLE or self.schedule.step or not tries_left:
                break
            track.rejected_steps += 1
        self._accept(trial)

    def _next_time(self) -> float:
        """Steps of even length land on the end, on the callbacks' times and on jumps."""
        time, end = self.track.time, self.schedule.end
        stop = min((callback.next_time(time) for callback in self._callbacks), default=inf)
        stop = end if stop > end * (1 - 1e-9) else stop
        stop = min(stop, self._drives.next_jump(time))
        if not (step := self.schedule.step):
            step = min(self.track.next_step or self._first_step(), end / _FEWEST_STEPS)
            step = self._drives.limit(time, min(step, stop - time))
        count = ceil((stop - time) / step * (1 - 1e-6))
        return stop if count <= 1 else time + (stop - time) / count

    def _first_step(self) -> float:
        """It is Euler's, whose error goes as its square."""
        kinematics, step = self.kinematics, self.schedule.end / _FEWEST_STEPS
        lengths = np.minimum(kinematics.girths, self.widths.min(initial=inf))
        rate = (kinematics.speeds(self.track.motions[-1]) / lengths)[kinematics.moving]
        return min(step, 2 * self.tolerance**0.5 / (rate.max(initial=0.0) or 1e-300))

    def _try(self, until: float) -> _Trial:
        track, kinematics, predictor = self.track, self.kinematics, self.track.predictor()
        route = kinematics.route(track.poses, track.time, until, predictor)
        time = self._gaps.reach(route, self.widths)
        placed = route(time)
        gaps = self._gaps(placed)
        is_shown = self._is_shown(time) or bool(self._gaps.contact(self.widths, gaps))
        instant = self.flows.at(time, placed, self._pace(predictor(time)), is_shown)
        corrector = track.corrector(time, instant.motions)
        poses = kinematics.route(track.poses, track.time, time, corrector)(time)
        before, after = track.motions[-1], instant.motions
        error = StepError(
            step=time - track.time,
            speeds=(kinematics.free_speed(before), kinematics.free_speed(after)),
            change=kinematics.free_speed(after - before),
            miss=kinematics.separation(placed, poses),
        )
        return _Trial(time, placed, poses, gaps, instant, error)

    def _pace(self, motions: Array) -> float:
        peak = self.track.peak_speed
        return self.kinematics.free_speed(motions) / peak if peak else 1.0

    def due(self, steps: int, time: float) -> list[Callback]:
        """At a jump, the flow after it is the one to show."""
        is_before_jump = bool(self._drives.after_jump(time))
        return [
            callback
            for callback in self._callbacks
            if callback.is_due(steps, time) and not (is_before_jump and callback.interval)
        ]

    def _is_shown(self, time: float) -> bool:
        steps = self.track.steps + 1
        is_last = time >= self.schedule.end or steps == self.schedule.max_steps
        return is_last or bool(self.due(steps, time))

    def _excess(self, trial: _Trial) -> float:
        """The path's scale is a body's girth, or its whole length if that is likely to be less."""
        track, speed = self.track, trial.error.speeds[1]
        if self._drives.vary:  # the bodies may well speed up
            speed = max(speed, track.peak_speed, trial.instant.flow.case.flow_scales.speed / 10)
        length = track.travel + trial.error.travel + speed * (self.schedule.end - trial.time)
        gap = float(trial.gaps.min(initial=inf))
        return trial.error.excess(self.tolerance, min(self._girth, length), gap)

    def _accept(self, trial: _Trial) -> None:
        track, error = self.track, trial.error
        of_flows = np.dot(
            error.speeds, [each.error or 0.0 for each in (self.instant, trial.instant)]
        )
        drift = error.lasting + error.step * float(of_flows) / 2
        track.drift += drift
        track.lag += error.step * drift / error.travel if error.travel else 0.0
        track.travel += error.travel
        track.peak_speed = max(track.peak_speed, *error.speeds)
        track.poses, track.placed, track.miss = trial.poses, trial.placed, error.miss
        track.steps += 1
        track.remember(trial.time, trial.instant.motions, afresh=False)
        track.contact = self._gaps.contact(self.widths, trial.gaps)
        self.instant, self.widths = trial.instant, trial.gaps

    def errors(self) -> tuple[float, float] | None:
        """That of the poses, as a distance; and the largest relative one. None on a fixed grid."""
        track, kinematics, instant = self.track, self.kinematics, self.instant
        if instant.error is None:
            return None
        distance, length = track.drift, track.travel
        if not self._drives.vary and kinematics.is_free[kinematics.moving].all():
            # Nothing keeps time, so a body that is late stays late, however it speeds up.
            distance = max(distance, self.speed * track.lag)
            length = max(length, self.speed * track.time)
        distance += track.miss
        relative = [
            distance / (length or 1.0),
            instant.error / self.flows.leniency(instant.flow.case, self._pace(instant.motions)),
            track.lag / track.time if track.contact else 0.0,
        ]
        return distance, max(relative)
