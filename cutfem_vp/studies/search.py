"""The root of a costly, noisy function, which may be flat or have no value in places.

SciPy's methods need a bracket or a smooth function, and a yield stress gives neither at first.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

_PROBE, _REACH = 0.2, 1.4
"""In a logarithm: the first step, and the longest until the search has gone that far."""
_NEAR = 0.05
"""A place with no value, or a least miss, is closed in on to this distance."""
_JUMP = 1e-6
_CLEAR = 3
"""A slope is taken between misses that differ by so many tolerances. Their noise is that
much under one."""
_MOST_TRIALS, _MOST_FAILURES = 30, 8


@dataclass
class Search:
    start: float
    limits: tuple[float, float]
    tolerance: float
    """A smaller miss is left to the slope to make up."""
    slope: float | None = None
    """Near the best point. One that is given serves until the search has its own."""
    tries_limits: bool = False
    """Whether to try both before giving up, as the function may turn."""
    foresight: float = 0.0
    """It also stops once its secant is known to miss the root by less than this."""
    misses: dict[float, float] = field(default_factory=dict)
    failures: list[float] = field(default_factory=list)

    def run(self, miss: Callable[[float], float | None]) -> bool:
        """Whether a root was found. `miss` is the function, where that has a value."""
        place: float | None = self.start
        for _ in range(_MOST_TRIALS):
            if place is None or len(self.failures) >= _MOST_FAILURES:
                break
            if (found := miss(place)) is None:
                self.failures.append(place)
            else:
                self.misses[place] = found
                self._update_slope()
            if not self.misses or (self.is_met and self.slope is not None) or self._is_foreseen():
                break
            place = self._inside() if self.bracket else self._outside()
            if place is None and self.tries_limits and not self.bracket:
                tried = np.array([*self.misses, *self.failures])
                place = next((end for end in self.limits if abs(tried - end).min() > _JUMP), None)
        return self.is_met

    @property
    def best(self) -> float:
        return min(self.misses, key=lambda place: abs(self.misses[place]))

    @property
    def is_met(self) -> bool:
        return bool(self.misses) and abs(self.misses[self.best]) <= self.tolerance

    @property
    def root(self) -> float:
        """The best guess, which has not been tried."""
        step = -self.misses[self.best] / self.slope if self.slope else 0.0
        return float(np.clip(self.best + np.clip(step, -_PROBE, _PROBE), *self.limits))

    @property
    def bracket(self) -> tuple[float, float] | None:
        misses = self.misses
        pairs = [(a, b) for a, b in pairwise(sorted(misses)) if misses[a] * misses[b] < 0]
        return min(pairs, key=lambda pair: min(abs(misses[end]) for end in pair), default=None)

    def _is_foreseen(self) -> bool:
        """By the parabola through the three best points."""
        places = sorted(self.misses, key=lambda place: abs(self.misses[place]))[:3]
        is_far = abs(self.misses[self.best]) > _CLEAR * self.tolerance
        if len(places) < 3 or not self.slope or is_far:
            return False
        parabola = np.polynomial.Polynomial.fit(places, [self.misses[p] for p in places], 2)
        return bool(abs(parabola(self.root)) < self.foresight)

    def _update_slope(self) -> None:
        best = self.best
        rises = {p - best: m - self.misses[best] for p, m in self.misses.items() if p != best}
        if clear := [run for run, rise in rises.items() if abs(rise) > _CLEAR * self.tolerance]:
            self.slope = rises[run := min(clear, key=abs)] / run
        elif rises and (self.slope is None or abs(max(rises, key=abs)) >= _PROBE * 0.99):
            self.slope = rises[run := max(rises, key=abs)] / run

    def _inside(self) -> float | None:
        """The secant's root, or the middle where that leaves the bracket or has stalled."""
        assert self.bracket is not None
        (low, high), best = self.bracket, self.best
        if high - low < _JUMP:
            return None
        if holes := [place for place in self.failures if low < place < high]:
            gaps = pairwise(sorted([low, *holes, high]))
            return sum(max(gaps, key=lambda gap: gap[1] - gap[0])) / 2
        sizes = np.minimum.accumulate(np.abs(list(self.misses.values())))
        has_stalled = len(sizes) > 2 and sizes[-1] > 0.7 * sizes[-2] and len(sizes) % 2
        guess = best - self.misses[best] / self.slope if self.slope else np.nan
        return guess if low < guess < high and not has_stalled else (low + high) / 2

    def _outside(self) -> float | None:
        """Onward from an end that misses least; or else nearer to a least miss between others."""
        places, least = sorted(self.misses), abs(self.misses[self.best])
        steps = []
        for way, end, limit in zip(
            (1, -1), (places[-1], places[0]), self.limits[::-1], strict=True
        ):
            gaps = [gap for place in self.failures if (gap := way * (place - end)) > 0]
            room = min([way * (limit - end), *(gap / 2 * (gap > _NEAR) for gap in gaps)])
            if room > _JUMP and abs(self.misses[end]) <= least + self.tolerance / _CLEAR:
                reach = max(_REACH, abs(end - self.start))
                step = -way * self.misses[end] / self.slope if self.slope else 0.0
                rank = step <= 0, abs(end - self.start)
                step = _PROBE if self.slope is None else step if step > 0 else reach
                steps.append((rank, end + way * min(step, reach, room)))
        if steps:
            return min(steps, key=lambda step: step[0])[1]
        at = places.index(self.best)
        sides = [
            place for place in places[max(at - 1, 0) : at + 2] if abs(place - self.best) > _NEAR
        ]
        if 0 < at < len(places) - 1 and any(
            abs(self.misses[p]) > least + self.tolerance / _CLEAR for p in sides
        ):
            return (self.best + max(sides, key=lambda place: abs(place - self.best))) / 2
        return None
