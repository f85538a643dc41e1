"""Paths in creeping flow, which has no memory: each step takes one steady flow."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from time import perf_counter

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.case import unchecked
from cutfem_vp.drivers.relay import Solver
from cutfem_vp.errors import NotConvergedError
from cutfem_vp.job import DEFAULT_ACCURACY, Job
from cutfem_vp.march.checkpoint import Checkpoints
from cutfem_vp.march.loop import March
from cutfem_vp.march.options import Options, split_options
from cutfem_vp.march.stepper import Saved, Stepper, Trial
from cutfem_vp.paths.flows import OF_STEPS, Flows
from cutfem_vp.paths.inertia import check_creeping
from cutfem_vp.paths.kinematics import Kinematics
from cutfem_vp.paths.mover import Mover
from cutfem_vp.results.result import Result
from cutfem_vp.results.solution import Status
from cutfem_vp.timeline.drives import Drives

_FEWEST_STEPS = 8
_BEND = 0.01
"""Within a step, a drive may leave a straight line by this part of its size."""


def follow(job: Job, solve: Solver, looks_ahead: bool = False) -> Result:
    """Move the bodies of a case in time, through the steady flows that `solve` gives.

    If it `looks_ahead`, inertia that matters at the peak of a drive is refused before any step.
    """
    began, (options, job) = perf_counter(), split_options(job)
    check_creeping(job.case)
    drives, checkpoints = Drives(job.case, _BEND), Checkpoints(job, options, "paths")
    drives.check_finite()
    if looks_ahead and job.case.fluid.density and not options.restart:
        kinematics = Kinematics(job.case)
        for time in drives.peak_times:
            with suppress(NotConvergedError):
                Flows(job, solve, kinematics, drives).at(time, kinematics.start, is_shown=False)
    march = March(job, options, Creeping(job, options, solve, drives), drives, "paths")
    saved, has_changed = checkpoints.load() if options.restart else (None, False)
    warnings = checkpoints.make_room()
    if job.case.initial.velocity is not None:
        warnings.append("initial.velocity does nothing: a creeping flow has no memory")
    try:
        march.begin(saved, has_changed)
    except NotConvergedError as failure:
        return replace(failure.result, message=f"in the first flow, {failure.result.message}")
    checkpoints.save(march.saved, is_forced=True)
    result = march.run(options.callbacks, lambda forced: checkpoints.save(march.saved, forced))
    result = replace(result.warning(*warnings), seconds=perf_counter() - began)
    if result.converged and result.accuracy and (result.error_estimate or 0.0) > result.accuracy:
        cause = result.shortfall or "shorten the steps with step_tolerance or time.step"
        result = result.short_of(cause, is_failure=bool(job.accuracy))
    for callback in options.callbacks:
        callback.function(result)
    return result


class Creeping(Stepper):
    def __init__(self, job: Job, options: Options, solve: Solver, drives: Drives) -> None:
        assert job.case.time is not None
        self._case, self._end, self._drives = job.case, job.case.time.end, drives
        self._mover = Mover(job.case, options.contact_gap)
        self._kinematics = self._mover.kinematics
        self._flows = flows = Flows(job, solve, self._kinematics, drives)
        self._tolerance = options.step_tolerance or OF_STEPS * (flows.accuracy or DEFAULT_ACCURACY)

    def begin(self, time: float, saved: Saved | None, has_changed: bool) -> bool:
        self._mover.begin(saved, has_changed)
        self._track = track = self._mover.track
        afresh = saved is None or has_changed
        pace = 1.0 if afresh else self._pace(track.motions[-1])
        self._instant = self._flows.at(time, track.placed, pace)
        if afresh:
            track.remember(time, self._instant.motions, afresh=True)
        track.peak_speed = max(track.peak_speed, self._speed)
        return afresh

    def saved(self) -> Saved:
        return self._mover.saved()

    @property
    def _speed(self) -> float:
        return self._kinematics.free_speed(self._instant.motions)

    def _pace(self, motions: Array) -> float:
        peak = self._track.peak_speed
        return self._kinematics.free_speed(motions) / peak if peak else 1.0

    @property
    def stopped(self) -> str | None:
        is_still = not (self._drives.vary or self._instant.motions.any())
        is_at_rest = is_still and self._kinematics.is_free.any()
        return "contact" if self._track.contact else "rest" if is_at_rest else None

    def limit(self, step: float | None) -> float:
        """The first step is Euler's, whose error goes as its square."""
        kinematics = self._kinematics
        if step is None:
            lengths = np.minimum(kinematics.girths, self._mover.widths.min(initial=np.inf))
            rate = (kinematics.speeds(self._track.motions[-1]) / lengths)[kinematics.moving]
            step = 2 * self._tolerance**0.5 / (rate.max(initial=0.0) or 1e-300)
        return min(step, self._end / _FEWEST_STEPS)

    def cross(self, after: float, is_shown: bool) -> bool:
        self._instant = self._flows.at(after, self._track.placed, is_shown=is_shown)
        self._track.remember(after, self._instant.motions, afresh=True)
        return True

    def attempt(self, until: float, is_shown: Callable[[float], bool]) -> Trial:
        """The path's scale is a body's girth, or its whole length if that is likely to be less."""
        mover, track = self._mover, self._track
        placing = mover.place(until)
        shown = is_shown(placing.time) or bool(mover.gaps.contact(mover.widths, placing.gaps))
        instant = self._flows.at(placing.time, placing.placed, self._pace(placing.motions), shown)
        move = mover.corrected(placing, instant.motions)
        self._trial, speed = (move, instant), move.error.speeds[1]
        if self._drives.vary:  # the bodies may well speed up
            speed = max(speed, track.peak_speed, instant.flow.case.flow_scales.speed / 10)
        length = track.travel + move.error.travel + speed * (self._end - placing.time)
        gap = float(placing.gaps.min(initial=np.inf))
        excess = move.error.excess(self._tolerance, min(mover.girth, length), gap)
        return Trial(placing.time, excess, move.error.next_step(excess))

    def accept(self) -> None:
        track, (move, instant) = self._track, self._trial
        error = move.error
        of_flows = np.dot(error.speeds, [each.error or 0.0 for each in (self._instant, instant)])
        drift = error.lasting + error.step * float(of_flows) / 2
        track.drift += drift
        track.lag += error.step * drift / error.travel if error.travel else 0.0
        self._mover.accept(move)
        self._instant = instant

    def _errors(self) -> tuple[float, float] | None:
        """That of the poses, as a distance; and the largest relative one. None on a fixed grid."""
        track, kinematics, instant = self._track, self._kinematics, self._instant
        if instant.error is None:
            return None
        distance, length = track.drift, track.travel
        if not self._drives.vary and kinematics.is_free[kinematics.moving].all():
            # Nothing keeps time, so a body that is late stays late, however it speeds up.
            distance = max(distance, self._speed * track.lag)
            length = max(length, self._speed * track.time)
        distance += track.miss
        relative = [
            distance / (length or 1.0),
            instant.error / self._flows.leniency(instant.flow.case, self._pace(instant.motions)),
            track.lag / track.time if track.contact else 0.0,
        ]
        return distance, max(relative)

    def columns(self) -> dict[str, float]:
        flow = self._instant.flow
        yielded = flow.yielded_region().fraction if flow.case.fluid.yield_limit else 1.0
        own = {"kinetic_energy": self._instant.kinetic_energy, "yielded_fraction": yielded}
        errors = dict(zip(("path_error", "error_estimate"), self._errors() or (), strict=False))
        return own | self._mover.columns() | errors

    def result(self) -> Result:
        """Its case has the bodies where they are."""
        case, flow = self._case, self._instant.flow
        with unchecked():
            placed = flow.case.replace(time=case.time, exact=case.exact, outputs=case.outputs)
        path_error, error_estimate = self._errors() or (None, None)
        counts = {"solves": self._flows.solves, "travel": self._track.travel}
        own = {"step_tolerance": self._tolerance, "moving": self._mover.moving}
        return replace(
            flow,
            case=placed,
            converged=True,
            status=Status.CONVERGED,
            message="",
            bodies=self._mover.bodies(flow.bodies),
            contact=self._track.contact,
            accuracy=self._flows.accuracy,
            path_error=path_error,
            error_estimate=error_estimate,
            error_bars={},
            statistics={"cells": flow.statistics.get("cells", 0)} | counts,
            settings=flow.settings | own,
        )
