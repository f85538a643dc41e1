"""The Adams rules with steps of any length, for one steady solve a step, and their errors.

The line through the last two motions predicts the poses (Adams-Bashforth, of second order). The
flow is solved there. The parabola through its motions too corrects the poses (Adams-Moulton), and
the next step goes on from those.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np

from cutfem_vp.arrays import Array

_GROWTH = 0.2, 2.0
_STEPS_OF_A_SCALE = 20
"""A step may err as if it had gone a twentieth of the run's scale, however short it is."""


@dataclass
class Track:
    """The bodies' course so far. Speeds and distances are those of the fastest free body."""

    poses: Array
    """Corrected."""
    placed: Array
    """Predicted: where the last flow was solved, and where the bodies are reported to be."""
    time: float = 0.0
    times: list[float] = field(default_factory=list)
    motions: list[Array] = field(default_factory=list)
    """At those times: the last two, or only one at the start and after a jump."""
    peak_speed: float = 0.0
    travel: float = 0.0
    drift: float = 0.0
    """The errors of all steps and flows, summed as distances."""
    lag: float = 0.0
    """The same, summed as times."""
    miss: float = 0.0
    """How far `placed` is from `poses`."""
    contact: list[str] | None = None

    def __post_init__(self) -> None:
        self.poses, self.placed = _rows(self.poses), _rows(self.placed)
        self.motions = list(map(_rows, self.motions))

    def predictor(self) -> Callable[[float], Array]:
        return _through(self.times, self.motions)

    def corrector(self, time: float, motions: Array) -> Callable[[float], Array]:
        return _through([*self.times, time], [*self.motions, motions])

    def remember(self, time: float, motions: Array, afresh: bool) -> None:
        """`afresh` forgets the earlier motions, which say nothing of those after a jump."""
        if afresh:
            self.times, self.motions = [], []
        self.time = time
        self.times, self.motions = [*self.times[-1:], time], [*self.motions[-1:], motions]


def _rows(values: Any) -> Array:
    return np.reshape(np.array(values, dtype=float), (-1, 6))


def _through(times: list[float], values: list[Array]) -> Callable[[float], Array]:
    """Lagrange's polynomial."""
    stacked = np.array(values)

    def polynomial(time: float) -> Array:
        weights = [prod((time - b) / (a - b) for b in times if b != a) for a in times]
        return np.einsum("t,tbm->bm", weights, stacked)

    return polynomial


@dataclass(frozen=True)
class StepError:
    step: float
    speeds: tuple[float, float]
    """At its start and its end."""
    change: float
    """The size of the difference of the motions there."""
    miss: float
    """Between the predicted and the corrected poses: the error of the former."""

    @property
    def travel(self) -> float:
        return self.step * sum(self.speeds) / 2

    @property
    def lasting(self) -> float:
        """What the corrected poses keep, as their motions were found in the wrong place.

        That is the miss times the step times the motions' rate of change over themselves. Where
        they pass an extreme, the miss itself tells that rate: it is 5/12 step^3 x speed x rate^2.
        """
        if not (speed := max(self.speeds)):
            return self.miss
        bend = np.sqrt(12 / 5 * self.miss / (self.step * speed))
        return self.miss * float(min(1.0, max(self.change / speed, bend)))

    def excess(self, tolerance: float, scale: float, gap: float) -> float:
        """Over what is allowed, on a path of this scale that has this gap beside it."""
        if not self.miss:
            return 0.0
        allowed = np.array([min(scale, gap), self.travel + scale / _STEPS_OF_A_SCALE])
        return float(np.max([self.miss, self.lasting] / (tolerance * allowed).clip(1e-300)))

    def next_step(self, excess: float) -> float:
        return self.step * float(np.clip(0.85 / (excess or 1e-9) ** (1 / 3), *_GROWTH))
