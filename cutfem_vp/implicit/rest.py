"""When a yield-stress fluid starts and stops, from the sizes of its velocity at the steps.

A regularized fluid creeps at rest, and so passes any threshold a little late or early. The size is
therefore continued to zero, as a power of the time, from the nearest steps that are clear of creep.
"""

from dataclasses import dataclass, field
from itertools import groupby

import numpy as np
from scipy.optimize import brentq


@dataclass
class Spells:
    """A run's steps, as plain data. One that is `fresh` is the first after the start or a jump."""

    starts_moving: bool
    begins: list[float] = field(default_factory=list)
    ends: list[float] = field(default_factory=list)
    sizes: list[float] = field(default_factory=list)
    """Zero at rest."""
    fresh: list[bool] = field(default_factory=list)

    def add(self, begin: float, end: float, size: float, is_fresh: bool) -> None:
        self.begins.append(max(begin, 0.0))
        self.ends.append(end)
        self.sizes.append(size)
        self.fresh.append(is_fresh)

    def events(self) -> tuple[list[float], list[float]]:
        """The times of the starts, and those of the stops."""
        starts: list[float] = []
        stops = [0.0] if self.starts_moving and self.sizes[:1] == [0.0] else []
        for is_moving, group in groupby(range(len(self.sizes)), lambda row: self.sizes[row] > 0):
            if not is_moving:
                continue
            first, *_, last = (rows := list(group)) * 2
            if first or not self.starts_moving:
                since = max([0.0, *stops, *self._jumps(first)])
                found = -self._vanishing(rows[2::-1], -1.0, -self.begins[first])
                starts.append(self.begins[first] if self.fresh[first] else max(found, since))
            if last + 1 < len(self.sizes):
                found = self._vanishing(rows[-3:], 1.0, self.ends[last + 1])
                stops.append(self.ends[last] if self.fresh[last + 1] else min(found, self.ends[-1]))
        return starts, stops

    def _jumps(self, row: int) -> list[float]:
        return [
            time for time, is_fresh in zip(self.begins, self.fresh[:row], strict=False) if is_fresh
        ]

    def _vanishing(self, rows: list[int], way: float, still: float) -> float:
        """Where c (T - t)^p through three falling sizes is zero. `way` x time rises along them.

        Failing that, it is half way to the time at which the fluid was `still`.
        """
        times, sizes = way * np.take(self.ends, rows), np.take(self.sizes, rows)
        gap, falls = still - times[-1], -np.diff(np.log(sizes))
        if len(rows) < 3 or not (np.append(falls, [gap, *np.diff(times)]) > 0).all():
            return float(times[-1] + gap / 2)

        def misfit(beyond: float) -> float:
            spans = -np.diff(np.log(beyond + (times[-1] - times)))
            return float(spans[1] * falls[0] - spans[0] * falls[1])

        least, most = 1e-6 * gap, gap + 2 * (times[-1] - times[0])
        is_bracketed = misfit(least) > 0 > misfit(most)
        return float(times[-1] + (brentq(misfit, least, most) if is_bracketed else gap / 2))
