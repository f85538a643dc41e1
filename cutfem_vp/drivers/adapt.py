"""Solving to an accuracy, for any solver that can refine: solve, estimate, sharpen and refine."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import psutil

from cutfem_vp.arrays import Array
from cutfem_vp.drivers.estimate import Indication, Trend
from cutfem_vp.drivers.frames import in_box
from cutfem_vp.drivers.rest import Threshold
from cutfem_vp.errors import Interrupted
from cutfem_vp.job import DEFAULT_ACCURACY, Job, Progress
from cutfem_vp.results.answers.answer import Answer
from cutfem_vp.results.answers.gauge import Gauge
from cutfem_vp.results.answers.listing import answers_of, headline
from cutfem_vp.results.result import Result
from cutfem_vp.results.solution import Status

_OF_RESIDUAL, _OF_CREEP = 1 / 15, 1 / 6
"""The parts of the error that Newton's method, and the regularization, may leave."""
LOWERINGS = 0.03, 0.5
"""Bounds on what one step multiplies a regularization by."""
LEAST_REGULARIZATION = 1e-5
"""Over the default one."""


class Obstacle(Exception):
    """Its words say why refining can go no further."""


class Glimpse(NamedTuple):
    """The flow after one step of Newton's method with every cell halved."""

    result: Result
    correction: Callable[[Gauge], float | None]
    """See `Indication`. There is none if its dual flow does not converge."""


class Refinable(Protocol):
    """A solver on its present grid. What it tells is of its last solve."""

    least_passes: int
    patience: int
    """The passes in which an error must halve."""
    least_tail: float
    """See `LEAST_TAIL`. A pass refines only in part, so the indicator outruns the error."""
    plasticity: float
    """See `Threshold.judged`."""
    residual: float
    is_exact: bool
    """Whether no grid would change the flow, as when the fluid moves as one."""
    shows_fields: bool
    """Whether the grid resolves the yield surface, or need not."""

    def solve(self, tolerance: float, is_last: bool) -> Result:
        """From the last flow. It may return the last result, if that is good enough."""

    def indicate(self, gauge: Gauge) -> Indication: ...

    def glimpse(self) -> Glimpse | None:
        """If one costs little."""

    def sharpen(self, lowering: float) -> None:
        """Make the regularizations that it chooses this multiple of their defaults."""

    def refine(self, errors: Array, excess: float) -> None:
        """For the cells' errors, whose sum is `excess` times too large; or if 0, for the fields."""


class Adaptation:
    def __init__(self, job: Job, grid: Refinable, threshold: Threshold) -> None:
        self._job, self._grid, self._threshold = job, grid, threshold
        self._accuracy, self._passes, self._lowering = job.accuracy or DEFAULT_ACCURACY, 0, 1.0
        self._trends: dict[str, Trend] = {}
        self._given_up: dict[str, str] = {}
        self._solved: Result | None = None
        self._best: Result | None = None
        self._was_accurate = False

    def run(self) -> Result:
        try:
            while True:
                self._passes += 1
                result = self._solve(is_last=False)
                is_plain = self._grid.is_exact or self._threshold.is_still(result)
                if is_plain and (result.is_limit or not result.carried):
                    return self._exact(self._solve(is_last=True))
                self._estimate(result, Trend.follow_aside if self._was_accurate else Trend.follow)
                while self._sharpen():
                    self._estimate(self._solve(is_last=False), Trend.sharpen)
                may_finish = self._has_verdict() or self._is_met()
                is_finished = may_finish and (self._confirm() or self._has_verdict())
                self._report()
                if is_finished:
                    return self._finished()
                self._give_up_on_stalled()
                self._refine()
        except _Unsolved as failure:
            return self._short(failure.reason) if self._best else failure.result
        except Obstacle as obstacle:
            with suppress(_Unsolved):
                self._polish()
            return self._short(str(obstacle))
        except KeyboardInterrupt:
            if self._best is None:
                raise
            short = self._best.short_of("interrupted", is_failure=True)
            raise Interrupted(replace(short, status=Status.INTERRUPTED)) from None

    @property
    def _pursued(self) -> list[Trend]:
        trends = (trend for name, trend in self._trends.items() if name not in self._given_up)
        return [trend for trend in trends if np.isfinite(trend.accuracy)]

    @property
    def _excess(self) -> float:
        """Of the answer that is furthest from its accuracy."""
        excesses = [trend.excess for trend in self._pursued]
        return max(excesses, default=0.0 if self._trends else np.inf)

    def _solve(self, is_last: bool) -> Result:
        """The next grid's error will be a few times less than the one that is known."""
        level = min(self._excess, 1.0) if is_last else max(self._excess / 4, 1.0)
        wanted = [min(level * t.accuracy, 1) / (t.indication.condition or 1) for t in self._pursued]
        is_last |= any(trend.answer.needs_stress for trend in self._pursued)
        result = self._grid.solve(_OF_RESIDUAL * min(wanted, default=1.0), is_last)
        if not result.converged:
            raise _Unsolved(result)
        self._solved = result
        return (
            result if self._grid.is_exact else self._threshold.judged(result, self._grid.plasticity)
        )

    def _answers(self, result: Result) -> list[Answer]:
        return answers_of(in_box(self._threshold.settled(result)))

    def _estimate(self, result: Result, take: Callable[[Trend, Answer], None]) -> None:
        """Finish Newton's method first, if it has left more than a dual flow can correct."""
        self._indicate(result, take)
        if any(trend.is_unsettled for trend in self._pursued):
            rough, result = self._solved, self._solve(is_last=True)
            if self._solved is not rough:
                self._indicate(result, Trend.revise)

    def _indicate(self, result: Result, take: Callable[[Trend, Answer], None]) -> None:
        """One dual flow for each answer. `take` gives it to its trend."""
        earlier, self._trends = self._trends, {}
        for answer in self._answers(result):
            fresh = Trend(answer, answer.accuracy or self._accuracy, self._grid.least_tail)
            trend = self._trends[answer.name] = earlier.get(answer.name, fresh)
            (Trend.follow if trend is fresh else take)(trend, answer)
            found = self._grid.indicate(trend.gauge(answer))
            trend.indicate(found, self._job.comm.allreduce(float(found.cells.sum())))
        self._keep(result)

    def _keep(self, result: Result) -> None:
        """As the best so far, with its bars."""
        bars: dict[str, float] = {}
        errors = []
        for trend in self._trends.values():
            answer = trend.answer
            left = trend.indication.condition * self._grid.residual * answer.scale
            bar = trend.claimed(left * _OF_CREEP)
            errors += [answer.relative(bar)] * (answer.accuracy is None)
            # So near the onset, the grid may hold a fluid that moves a thousand times faster.
            is_lost = self._threshold.applies and answer.relative(bar) >= 1 > trend.accuracy
            for key, factor in {} if trend.is_unbounded or is_lost else answer.keys.items():
                bars[key] = min(bar * factor, bars.get(key, np.inf))
        is_known = self._passes >= self._grid.least_passes - 1
        is_known &= all(trend.indication.is_sound for trend in self._trends.values())
        self._best = replace(
            result,
            accuracy=self._accuracy,
            error_estimate=max(errors) if is_known else None,
            error_bars=bars if is_known else {},
            statistics=result.statistics | {"passes": self._passes},
        )

    def _sharpen(self) -> bool:
        """Lower the regularization if its error is no small part, and say whether that was done."""
        shares = [
            abs(trend.indication.creep)
            / (_OF_CREEP * max(trend.accuracy, trend.answer.relative(trend.of_grids[-1]) / 2))
            for trend in self._pursued
        ]
        share = max(shares, default=0.0)
        if share <= 1 or self._passes == 1 or self._lowering <= LEAST_REGULARIZATION:
            return False  # a first grid has no rigid plugs for a regularization to soften
        factor = float(np.clip(0.5 / share, *LOWERINGS))
        self._lowering = max(factor * self._lowering, LEAST_REGULARIZATION)
        self._grid.sharpen(self._lowering)
        return True

    def _report(self) -> None:
        best = self._best
        assert best is not None
        memory = self._job.comm.allreduce(psutil.Process().memory_info().rss)
        cells, answer = (
            int(best.statistics["cells"]),
            headline(in_box(self._threshold.settled(best))),
        )
        facts = {"memory": memory, "answer": answer, "error_estimate": best.error_estimate}
        self._job.progress(Progress(f"pass {self._passes}", cells=cells, **facts))

    def _has_verdict(self) -> bool:
        return self._best is not None and self._threshold.has_verdict(self._best)

    def _is_accurate(self) -> bool:
        return self._passes >= self._grid.least_passes and self._excess <= 1

    def _is_met(self) -> bool:
        return self._is_accurate() and self._grid.shows_fields

    def _polish(self) -> bool:
        """Finish Newton's method, and say whether the accuracy is still met."""
        rough, result = self._solved, self._solve(is_last=True)
        if self._solved is not rough:
            for answer in (each for each in self._answers(result) if each.name in self._trends):
                self._trends[answer.name].revise(answer)
            self._keep(result)
        return self._is_accurate()

    def _confirm(self) -> bool:
        """Say whether the accuracy holds once polished, and against a glimpse of a finer grid."""
        if not self._polish():
            return False
        checked = {
            trend.answer.name: trend
            for trend in self._pursued
            if trend.indication.takes_glimpse and trend.answer.corner is None
        }
        if checked and (glimpse := self._grid.glimpse()):
            assert self._best is not None
            for answer in self._answers(replace(glimpse.result, at_rest=self._best.at_rest)):
                if trend := checked.get(answer.name):
                    correction = glimpse.correction(trend.gauge(answer))
                    if correction is not None:
                        trend.check(answer, correction)
            self._keep(self._best)
        return self._is_accurate()

    def _give_up_on_stalled(self) -> None:
        for trend in self._pursued:
            if reason := _obstacle(trend, self._grid.patience, self._passes):
                self._given_up[trend.answer.name] = reason
        if self._given_up and self._excess <= 1:
            raise Obstacle("; ".join(dict.fromkeys(self._given_up.values())))

    def _refine(self) -> None:
        """Each answer that is short has a say, by how short it is."""
        self._was_accurate = self._is_accurate()
        trends, excess = self._pursued, 0.0 if self._was_accurate else self._excess
        errors = sum(
            trend.indication.cells
            * trend.excess
            / (trend.answer.relative(trend.indicated[-1]) or 1)
            for trend in trends
            if trend.excess >= min(self._excess, 1) / 2
        )
        self._grid.refine(np.asarray(errors), excess and max(excess, 1.0))

    def _exact(self, result: Result) -> Result:
        statistics = result.statistics | {"passes": self._passes}
        result = replace(result, accuracy=self._accuracy, error_estimate=0.0, statistics=statistics)
        # The stress in a fluid at rest is one of many that would hold it.
        is_still = self._threshold.is_still(result)
        answers = [each for each in self._answers(result) if not (is_still and each.needs_stress)]
        return replace(result, error_bars={key: 0.0 for each in answers for key in each.keys})

    def _finished(self) -> Result:
        assert self._best is not None
        return self._short("; ".join(self._given_up.values())) if self._given_up else self._best

    def _short(self, reason: str) -> Result:
        """The best result. It fails an accuracy that was asked for; of the default, it warns."""
        assert self._best is not None
        if self._is_accurate() and not (self._given_up or self._grid.shows_fields):
            return self._best.warning(f"the yield surface has not settled: {reason}")
        return self._best.short_of(reason, is_failure=bool(self._job.accuracy))


class _Unsolved(Exception):
    def __init__(self, result: Result) -> None:
        self.result, self.reason = result, f"in the next solve, {result.message}"


def _obstacle(trend: Trend, patience: int, passes: int) -> str | None:
    """Why more passes would not help an answer, if they would not."""
    answer, found = trend.answer, trend.indication
    name = f"'{answer.name.removeprefix('outputs.')}'"
    if trend.is_unbounded and answer.corner is not None:
        place = ", ".join(f"{x:.3g}" for x in answer.corner.round(4) + 0.0)
        return f"{name} grows without limit at the corner near ({place}), where it is singular"
    if passes > 2 and not found.is_sound:
        return f"the dual flow that estimates the error of {name} did not converge"
    if trend.has_stalled(patience):
        return f"finer grids do not lessen the error of {name}, which may be singular"
    rest = {
        "the regularization, which can go no lower": abs(found.creep),
        "the flat facets that a curved surface is meshed as": found.fixed,
        "summing it over the layers of a symmetric flow": answer.relative(answer.doubt),
    }
    if passes > 2 and answer.relative(trend.of_grids[-1]) < trend.accuracy < sum(rest.values()):
        return f"most of that is from {max(rest, key=rest.__getitem__)}"
    return None
