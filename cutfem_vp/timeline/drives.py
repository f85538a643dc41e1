"""The rule for steps in time: they follow every drive, and land on its jumps."""

from collections.abc import Iterator
from math import ceil, inf, sqrt

import numpy as np

from cutfem_vp.cases.analysis.fields import of_place
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.drives import varying_numbers
from cutfem_vp.errors import InputError
from cutfem_vp.formula import depends_on_time
from cutfem_vp.timeline.signal import SUDDEN, Signal
from cutfem_vp.timeline.watching import Watch, watch, watch_at

_MISCOUNT = 0.05
"""A fixed step that is further off a drive's integral draws a warning."""
_MOST_CHECKED_STEPS = 20_000


def _watches(case: Case) -> Iterator[tuple[str, Watch | None]]:
    yield "fluid.body_force", watch(case, case.fluid.body_force)
    for number, (words, on, _, term) in enumerate(of_place(case, "") if case.varies else ()):
        face = next((face for face in case.faces if face.name == on), None)
        yield f"{words} ({number})", watch(case, term, face)
    for number, (key, varying) in enumerate(varying_numbers(case)):
        name = f"{key}.{number}" if key == "fluid.flow_rate" else key
        yield name, Watch((varying.formula,), np.zeros((1, 3)))
    for port in case.openings:
        if given := port.condition.value:
            yield f"{case.key_of(port)}.value", watch_at(given, port.patch.samples)
    for face in case.faces:
        yield f"boundaries.{face.name}.value", watch(case, face.condition.value, face)
        yield f"boundaries.{face.name}.density", watch(case, face.condition.density, face)
    for index, body in enumerate(case.bodies):
        if (own := body.wall_velocity) and not callable(own):
            wall = case.walls[index]
            arms = wall.arms(case.wall_points(wall)) @ body.turn
            yield f"bodies.{index}.wall_velocity", watch_at(own, arms)
        for key, entries in body.formulas:
            constants = np.broadcast_to(getattr(body, key), len(entries))
            formulas = tuple(
                f"{float(constant)!r} + ({entry})" if constant else str(entry)
                for constant, entry in zip(constants, entries, strict=True)
                if entry and depends_on_time(entry)
            )
            yield f"bodies.{index}.{key}", Watch(formulas, np.zeros((1, 3)))


class Drives:
    """All that drives a flow and varies in time. In a step each is straight to `tolerance`.

    A rule that leans on the step before is wrong at a kink by the square of a step's change. For
    such a rule, `bounds_change` holds that square to the tolerance too.
    """

    def __init__(self, case: Case, tolerance: float, *, bounds_change: bool = False) -> None:
        assert case.time is not None
        self._end, self._fixed_step = case.time.end, case.time.step
        self._most_change = sqrt(2 * tolerance) if bounds_change else inf
        self._all = {
            key: Signal(each, self._end, tolerance) for key, each in _watches(case) if each
        }
        self._signals = [each for each in self._all.values() if each.variation]
        self.vary = bool(self._signals)
        self.rate = (1 + max((each.variation for each in self._signals), default=0)) / self._end
        """The mean rate at which they change, with the start, over their peaks."""
        self.telling_times = [time for each in self._signals for time in each.telling_times]
        self.peak_times = sorted({each.peak_time for each in self._signals})
        self.jumps: list[tuple[float, float]] = []
        """The times just before and just after each, with room for rounding."""
        self._room = room = SUDDEN * self._end
        for before, after in sorted(jump for each in self._signals for jump in each.jumps):
            is_joined = self.jumps and before <= self.jumps[-1][1] + 3 * room
            start = self.jumps.pop()[0] if is_joined else max(before - room, 0.0)
            self.jumps.append((start, min(after + room, self._end)))

    def check_finite(self) -> None:
        for key, signal in self._all.items():
            for time in signal.faults:
                raise InputError(key, f"is not finite at time {time:.4g}; correct the formula")

    @property
    def warnings(self) -> list[str]:
        """About drives that the steps may miss."""
        found = [
            f"{key} changes too often to be searched for short pulses; shorten time.end"
            for key, signal in self._all.items()
            if not signal.is_resolved
        ]
        if self._fixed_step and (count := self._end / self._fixed_step) < _MOST_CHECKED_STEPS:
            even = np.linspace(0, self._end, ceil(count) + 1)
            times = np.unique(np.append(even, self.jumps))
            found += [
                f"time.step is too long to follow {key}, whose integral it misses by {error:.0%}; "
                "shorten it, or leave it out"
                for key, signal in self._all.items()
                if (error := signal.miscount(times)) > _MISCOUNT
            ]
        return found

    def have_settled(self, time: float) -> bool:
        return all(signal.has_settled(time) for signal in self._signals)

    def after_jump(self, time: float) -> float | None:
        """The time just after the jump that comes now, if one does."""
        slack = self._room / 2
        return next((after for before, after in self.jumps if before - slack <= time < after), None)

    def next_jump(self, time: float) -> float:
        """The time just before the next jump that is still to come."""
        return next((before for before, _ in self.jumps if before - self._room / 2 > time), inf)

    def limit(self, time: float, step: float) -> float:
        """The step, shortened until it ends by the next jump and follows every drive."""
        step = min(step, self.next_jump(time) - time, self._end - time)
        for signal in self._signals:
            while step > self._room and not signal.follows(time, time + step, self._most_change):
                step *= 0.8
        return step
