"""What drives the flow, where it varies in time: steps must resolve it, and land on its jumps."""

from collections.abc import Callable
from functools import partial

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.cases.case import Case
from cutfem_vp.errors import InputError
from cutfem_vp.formula import depends_on_time, evaluate

_TIMES = 2048
_BEND = 0.01
"""Within a step, a drive may leave a straight line by this part of its peak."""
_SUDDEN = 1e-13
"""The length of a jump, as a part of the run."""

type Signal = Callable[[float], Array]


def _signals(case: Case) -> dict[str, Signal]:
    """By key, the values at a few points."""
    fields = {"fluid.body_force": (case.fluid.body_force, case.wet_points)}
    for face in case.faces:
        fields[f"boundaries.{face.name}.value"] = face.condition.value, case.wet_samples(face)
    signals: dict[str, Signal] = {
        key: partial(evaluate, field, points[:: 1 + len(points) // 16])
        for key, (field, points) in fields.items()
        if field is not None and len(points) and depends_on_time(field)
    }
    for index, body in enumerate(case.bodies):
        signals |= {f"bodies.{index}.{key}": partial(body.drive, key) for key, _ in body.formulas}
    return signals


class Drives:
    def __init__(self, case: Case) -> None:
        assert case.time is not None
        self._end = case.time.end
        # Unevenly, so that no periodic drive hides between them.
        shifts = np.pad(np.random.default_rng(0).uniform(-0.3, 0.3, _TIMES - 1), 1)
        self._times = self._end * (np.arange(_TIMES + 1) + shifts) / _TIMES
        self._signals: list[tuple[Signal, float]] = []
        for key, signal in _signals(case).items():
            values = np.array([signal(time).ravel() for time in self._times])
            if not (is_finite := np.isfinite(values).all(axis=1)).all():
                when = self._times[is_finite.argmin()]
                raise InputError(key, f"is not finite at time {when:.4g}; correct the formula")
            if np.ptp(values, axis=0).any():
                self._signals.append((signal, float(np.abs(values).max())))
        self.vary = bool(self._signals)
        self._table = np.array([self._values(time) for time in self._times])
        changes = np.abs(np.diff(self._table, axis=0)).max(axis=1)
        self.rate = (1 + changes.sum()) / self._end
        """The mean rate at which they change, with the start, over their peaks."""
        found = (self._jump(*self._times[i : i + 2]) for i in np.flatnonzero(changes > _BEND))
        self.jumps = [jump for jump in found if jump is not None]
        """The times just before and just after each."""

    def _values(self, time: float) -> Array:
        return np.concatenate([[0.0], *(each(time).ravel() / peak for each, peak in self._signals)])

    def _jump(self, before: float, after: float) -> tuple[float, float] | None:
        """By bisection, towards the half with the greater change."""
        first, last = self._values(before), self._values(after)
        while after - before > _SUDDEN * self._end:
            middle = (before + after) / 2
            between = self._values(middle)
            if np.abs(between - first).max() > np.abs(last - between).max():
                after, last = middle, between
            else:
                before, first = middle, between
            if np.abs(last - first).max() < _BEND:
                return None
        return float(before), float(after)

    def after_jump(self, time: float) -> float | None:
        """The time just after the jump that comes now, if one does."""
        return next((after for before, after in self.jumps if before <= time < after), None)

    def limit(self, time: float, step: float) -> float:
        """The step, shortened until the drives are nearly linear in it."""
        first = self._values(time)
        while self.vary and step > _SUDDEN * self._end:
            within = (self._times > time) & (self._times < time + step)
            times = np.append(self._times[within], time + 0.382 * step)
            values = np.vstack([self._table[within], self._values(times[-1])])
            line = first + np.outer((times - time) / step, self._values(time + step) - first)
            if np.abs(values - line).max() <= _BEND:
                break
            step *= 0.8
        return step
