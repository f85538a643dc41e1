"""One drive over a whole run, as a table of times between which it is nearly straight."""

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.timeline.watching import Watch

SUDDEN = 1e-13
"""The length of a jump, as a part of the run."""
_FIRST_TIMES = 2048
_MOST_ENTRIES = 4_000_000
_INNER = 0.382
"""No simple fraction of a period of time, which a periodic drive could hide behind."""
_SEEN = 0.25
"""Bounds overshoot. Samples that show this part of their span have missed nothing that matters."""


class Signal:
    """Tolerances are relative to the drive's present size, or to its mean size if that is more.

    So they hold its integral too, which a part of its peak would not in a short pulse's tails.
    """

    def __init__(self, watch: Watch, end: float, tolerance: float) -> None:
        self._watch, self._tolerance, self._sudden = watch, tolerance, SUDDEN * end
        counts = np.arange(_FIRST_TIMES + 1.0)
        counts[1:-1] += 0.3 * np.sin(counts[1:-1] ** 2)  # unevenly, for periodic drives
        self.times = end * counts / _FIRST_TIMES
        values = watch.values(self.times)
        self.faults = self.times[~np.isfinite(values).all(axis=1)]
        """Times at which the drive is not finite. The table has zeros for such values."""
        self.table = _finite(values)
        self.is_resolved = self._refine()

    def _values(self, times: Array) -> Array:
        return _finite(self._watch.values(times))

    def _measure(self) -> None:
        self._sizes = np.abs(self.table).max(axis=1)
        self._mean = float(np.trapezoid(self._sizes, self.times) / self.times[-1])

    def _refine(self) -> bool:
        """Split each period that bends, or whose bounds allow much more than its samples show."""
        rough = np.arange(len(self.times) - 1)
        while True:
            self._measure()
            rough = rough[np.diff(self.times)[rough] > self._sudden]
            if not len(rough) or self.table.size > _MOST_ENTRIES:
                return not len(rough)
            starts, ends = self.times[rough], self.times[rough + 1]
            times = starts + _INNER * (ends - starts)
            first, inner, last = samples = np.array(
                [self.table[rough], self._values(times), self.table[rough + 1]]
            )
            slight = self._tolerance * np.maximum(abs(samples).max(axis=(0, 2)), self._mean)
            bends = abs(first + _INNER * (last - first) - inner) > slight[:, None] / 4
            spans = self._watch.spans(starts, ends)
            hides = (spans > slight[:, None]) & (np.ptp(samples, axis=0) < _SEEN * spans)
            split = (bends | hides).any(axis=1)
            self.times = np.insert(self.times, rough[split] + 1, times[split])
            self.table = np.insert(self.table, rough[split] + 1, inner[split], axis=0)
            rough = ((rough[split] + np.arange(split.sum()))[:, None] + [0, 1]).ravel()

    @property
    def _changes(self) -> Array:
        return np.abs(np.diff(self.table, axis=0)).max(axis=1)

    @property
    def variation(self) -> float:
        """The sum of all its changes, over its peak."""
        return float(self._changes.sum() / (self._sizes.max() or 1.0))

    @property
    def peak_time(self) -> float:
        return float(self.times[self._sizes.argmax()])

    @property
    def telling_times(self) -> list[float]:
        """A few times that show the drive: that of its peak, and some evenly among its changes."""
        so_far = np.cumsum(self._changes)
        rows = np.searchsorted(so_far, so_far[-1] * np.linspace(0.05, 0.95, 4))
        return self.times[np.unique([self._sizes.argmax(), *rows, *rows + 1])].tolist()

    @property
    def jumps(self) -> list[tuple[float, float]]:
        """The times just before and just after each jump."""
        is_large = self._changes > self._tolerance * np.maximum(self._sizes[1:], self._mean) / 2
        rows = np.flatnonzero(is_large & (np.diff(self.times) <= self._sudden))
        return list(zip(self.times[rows].tolist(), self.times[rows + 1].tolist(), strict=True))

    def follows(self, start: float, end: float, most_change: float) -> bool:
        """Whether the drive is nearly straight between two times, and changes no more than so."""
        within = slice(*np.searchsorted(self.times, [start, end]))
        times = np.array([start + _INNER * (end - start), start, end])
        values = np.vstack([self.table[within], self._values(times)])
        parts = (np.append(self.times[within], times) - start) / (end - start)
        change, size = values[-1] - values[-2], max(np.abs(values).max(), self._mean)
        bend = np.abs(values[-2] + np.outer(parts, change) - values).max()
        return bool(bend <= self._tolerance * size and abs(change).max() / most_change <= size)

    def has_settled(self, time: float) -> bool:
        """Whether it stays as it is from this time on."""
        later = self.table[np.searchsorted(self.times, time) :]
        return not len(later) or np.ptp(later, axis=0).max() <= self._tolerance * self._mean

    def miscount(self, times: Array) -> float:
        """The error of its integral by samples at these times, over the integral of its size."""
        samples = np.column_stack([np.interp(times, self.times, each) for each in self.table.T])
        found, whole = (
            np.trapezoid(np.hstack([values, abs(values)]), at, axis=0)
            for values, at in ((samples, times), (self.table, self.times))
        )
        return float(np.abs(found - whole).max() / (whole.max() or 1.0))


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
