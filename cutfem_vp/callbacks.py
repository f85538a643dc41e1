"""Functions to call during a run, on a schedule."""

from collections.abc import Callable
from math import floor, inf
from typing import Any

from cutfem_vp.errors import InputError
from cutfem_vp.results.result import Result
from cutfem_vp.spec import Count, Duration, Spec

SAME_TIME = 1e-9
"""As a share of an interval."""


class Callback(Spec):
    """Calls `function(result)` on every rank: at the start, on the schedule, and at the end.

    Give an `interval` of time, whose multiples the steps then land on, or a number of `steps`.
    """

    function: Callable[[Result], object]
    interval: Duration | None = None
    steps: Count | None = None

    def __init__(self, function: Callable[[Result], object] | None = None, **schedule: Any) -> None:
        super().__init__(**schedule | ({} if function is None else {"function": function}))

    def model_post_init(self, _context: object) -> None:
        if (self.interval is None) == (self.steps is None):
            raise InputError("interval", "give either an interval of time or a number of steps")

    def next_time(self, time: float) -> float:
        if self.interval is None:
            return inf
        return self.interval * (floor(time / self.interval + SAME_TIME) + 1)

    def is_due(self, step: int, time: float) -> bool:
        if self.interval is not None:
            return abs(time / self.interval - round(time / self.interval)) <= SAME_TIME
        return step % (self.steps or 1) == 0
