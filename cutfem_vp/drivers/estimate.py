"""An answer's error bar: its indicator, checked against how it changes from pass to pass.

The indicator weighs each cell's error by the answer's dual flow. That is a linear estimate, which
a yield stress can mislead. So the last change is also continued as a geometric series, at the rate
at which the indicator falls, and the larger counts. Neither knows the error's sign, so the bar is
wide. A look at a grid that is finer everywhere gives a closer one.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from cutfem_vp.arrays import Array
from cutfem_vp.results.answers.answer import Answer
from cutfem_vp.results.answers.gauge import Gauge

LEAST_TAIL = 0.75
"""An error is at least this multiple of the last change, unless a solver knows a greater one."""
_FASTEST, _SLOWEST = 1 / 3, 0.7
"""Bounds on what a pass is taken to leave of the error."""
_SAFETY, _AT_FIRST = 1.2, (2.5, 1.5)
"""On the series; and on the indicator, until there are two changes to check it against."""
_CREEP_ORDER = 1 / 2
"""A regularization's error falls as a power of it, between this and 1."""
_OF_HALVED = 1 / 2
"""Halving every cell leaves at most this part of an error, which is the rate at a plate's tip."""
_OF_CORRECTION = 1 / 3
"""One corrected step may be off by this part of its correction, which must widen no bar."""
_UNTESTED = 0.03
"""The least part of the accuracy that is claimed."""


@dataclass(frozen=True, eq=False)
class Indication:
    """What a solver can tell of a gauge's error, in the gauge's units."""

    cells: Array
    """The part of each of this rank's cells."""
    creep: float = 0.0
    """The size of its slope to the logarithm of the regularizations that the solver chooses."""
    fixed: float = 0.0
    """The part that neither a finer grid nor a lower regularization is sure to lessen."""
    condition: float = 1.0
    """The error that a residual as large as the stress would make."""
    correction: float = 0.0
    """What the gauge would gain if Newton's method went on."""
    is_sound: bool = True
    """Whether its dual flow converged."""
    of_kinks: float = 0.0
    """The part of the cells' sum that lies on kinks, whose error one halving hardly shows."""
    takes_glimpse: bool = False
    """Whether one step of Newton's method on a finer grid would tell its error."""


@dataclass(eq=False)
class Trend:
    """One answer over the passes. Errors are in the answer's units."""

    answer: Answer
    accuracy: float
    least_tail: float = LEAST_TAIL
    indication: Indication = field(init=False)
    """Relative to the answer's scale."""
    indicated: list[float] = field(default_factory=list)
    changes: list[float] = field(default_factory=list)
    of_grids: list[float] = field(default_factory=list)
    _before: Answer | None = None
    _is_aside: bool = False
    _unfinished: float = 0.0
    """How far the result's own values are from the corrected ones."""

    def follow(self, answer: Answer) -> None:
        """Begin the next pass."""
        self._is_aside = False
        self._before = self.answer if self.indicated else None
        self.changes += [0.0] * len(self.indicated[:1])
        self.indicated.append(0.0)
        self.of_grids.append(0.0)
        self.revise(answer)

    def follow_aside(self, answer: Answer) -> None:
        """Begin one that was refined for the fields, not for any answer."""
        self.follow(answer)
        self._is_aside = True

    def sharpen(self, answer: Answer) -> None:
        """Take the value at a lower regularization, whose change is not the grid's."""
        self._before = None
        self.revise(answer)

    def revise(self, answer: Answer) -> None:
        """Take a better value on this grid."""
        self.answer, self._unfinished = answer, 0.0
        if self._before is not None:
            self.changes[-1] = answer.distance(self._before)
        self.of_grids[-1] = self._of_grid()

    def weights(self) -> Array:
        """Of the values, in the sum whose error is sought: along them, and along their change."""
        values = self.answer.values
        change = values - (self._before or self.answer).values
        units = [each / (np.linalg.norm(each) or 1.0) for each in (values, change)]
        way = units[0] + np.copysign(1.0, np.vdot(*units)) * units[1]
        way = way if way.any() else np.eye(1, way.size).reshape(way.shape)
        return way * np.linalg.norm(way, axis=1).max() / np.vdot(way, way)

    def indicate(self, indication: Indication, total: float) -> None:
        """`total` is the sum of its cells over all ranks."""
        answer = self.answer
        self.indication, self.indicated[-1] = indication, total * answer.scale
        self.revise(self._corrected(answer, indication.correction))
        self._unfinished = self.answer.distance(answer) if indication.correction else 0.0

    def check(self, halved: Answer, correction: float) -> None:
        """Take the grid's error from the answer with every cell halved."""
        change = self.answer.distance(self._corrected(halved, correction))
        certain = change - _OF_CORRECTION * abs(correction) * halved.scale
        widest = max(self.of_grids[-1], certain / (1 - _OF_HALVED))
        left = _OF_HALVED * self.indicated[-1] + self.indication.of_kinks * self.answer.scale
        found = max(change / (1 - _OF_HALVED), left)
        self.of_grids[-1] = min(found, widest)

    def gauge(self, answer: Answer) -> Gauge:
        """Of the sum whose error is sought, relative to the answer's scale."""
        return answer.gauge(self.weights() / (answer.scale or 1.0))

    def _corrected(self, answer: Answer, correction: float) -> Answer:
        weights = self.weights()
        shift = correction * answer.scale * weights / np.vdot(weights, weights)
        return replace(answer, values=answer.values + shift)

    def _of_grid(self) -> float:
        """The pass before counts too, since two grids may agree by chance."""
        indicated, changes = np.array(self.indicated[-3:]) + 1e-300, self.changes[-2:]
        own = (*_AT_FIRST, 1.0)[len(changes)] * indicated[-1]
        if not changes:
            return float(own)
        *earlier, last = (self.least_tail * change for change in changes)
        if self._is_aside:  # that it hardly changed then proves nothing
            rest = self.of_grids[-2] * min(indicated[-1] / indicated[-2], 1.0)
        else:
            rate = _rate(indicated, changes)
            rest = _SAFETY * changes[-1] * rate / (1 - rate)
        return float(max(own, last, rest, _FASTEST * max([indicated[-2], *earlier])))

    @property
    def bar(self) -> float:
        others = self.indication.creep / _CREEP_ORDER + self.indication.fixed
        return self.of_grids[-1] + others * self.answer.scale + self.answer.doubt

    def claimed(self, of_residual: float) -> float:
        """The bar to report. No pass has tested one that is far within the accuracy."""
        bar = max(self.bar + self._unfinished, of_residual)
        untested = _UNTESTED * self.accuracy * self.answer.scale
        return max(bar, untested) if np.isfinite(self.accuracy) else bar

    @property
    def excess(self) -> float:
        """The bar over what is wanted."""
        excess = self.answer.relative(self.bar) / self.accuracy
        return excess if self.indication.is_sound else max(excess, 2.0)

    @property
    def is_unsettled(self) -> bool:
        """Whether its correction outweighs the grid's error. Near an onset, it is then wrong."""
        return self._unfinished > max(self.indicated[-1], self.accuracy * self.answer.scale)

    def has_stalled(self, patience: int) -> bool:
        """Whether so many passes have failed to halve the grid's error."""
        recent, earlier = self.of_grids[-2:], self.of_grids[1:][-patience - 2 : -patience]
        was_short = len(earlier) == 2 and self.answer.relative(min(earlier)) > self.accuracy
        return was_short and self.excess > 1 and min(recent) > max(earlier) / 2

    @property
    def is_unbounded(self) -> bool:
        """Whether it lies at a corner, and each grid moves it as far as the last did."""
        last = np.array(self.changes[-3:])
        is_large = len(last) == 3 and self.answer.relative(last.min()) > self.accuracy
        return self.answer.corner is not None and is_large and bool(last[-1] > _SLOWEST * last[0])


def _rate(indicated: Array, changes: list[float]) -> float:
    """What a pass leaves of the error, as a mean of two where there are two."""
    rate = (indicated[-1] / indicated[0]) ** (1 / len(changes))
    if len(changes) == 2:  # at a corner they only halve, while the indicator falls faster
        rate = max(rate, min(changes[1] / (changes[0] + 1e-300), 1 / 2))
    return float(min(rate, _SLOWEST))
