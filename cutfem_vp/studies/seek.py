"""The value of one key that gives a wanted answer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from cutfem_vp.errors import InputError, naming
from cutfem_vp.results.description import describe
from cutfem_vp.results.result import Result
from cutfem_vp.results.summary import Summary
from cutfem_vp.results.tables import Table, cell
from cutfem_vp.studies.keys import (
    Axis,
    Family,
    Key,
    Source,
    as_number,
    nested,
    unit_of_answer,
    value_of,
)
from cutfem_vp.studies.report import Report
from cutfem_vp.studies.search import Search
from cutfem_vp.studies.study import Study
from cutfem_vp.studies.trials import ROUGH, Trials, is_usable, prepare, required

if TYPE_CHECKING:
    from cutfem_vp.results.plot.picture import Picture

_RANGE = 1e4
"""By default a key is sought within this factor of its value."""
_LINEAR = 0.05
"""Misses are in the logarithm of the answer, but for answers under this part of the target."""
_TOLERANCE, _ON_A_FIXED_GRID = 0.8, 1e-3
"""The last solve may miss the target by this part of the accuracy, which the slope makes up."""
_OF_SLOPE = 0.5
"""The error of a secant's slope, at most."""


def seek(
    case: Source,
    key: str,
    answer: str,
    target: Any,
    solver: str | None = None,
    *,
    between: Sequence[Any] | None = None,
    **keywords: Any,
) -> Seek:
    """Find the value of `key` at which `answer` is `target`, starting from that in the case.

    Rough solves find the way, and each starts from the last one's grid and flow. The keywords are
    `settings` and those of `solve`.
    """
    family, trials = prepare(case, solver, **keywords)
    varied, answer = family.key(key), family.hold(family.answer(answer))
    with naming(answer):
        wanted = as_number(target, unit_of_answer(family.case, answer))
    axis = family.axis(varied, fineness=100)
    limits = _limits(varied, axis, between)
    goal = _Goal(family, varied, axis, answer, wanted)
    start = float(np.clip(axis.place(varied.value), *limits))
    tolerance = _TOLERANCE * (trials.accuracy(family.case) or _ON_A_FIXED_GRID)
    search = Search(start, limits, tolerance, tries_limits=between is not None)
    first = replace(
        search, tolerance=_TOLERANCE * ROUGH, foresight=tolerance, misses={}, failures=[]
    )
    if trials.has_rough_stage(family.case):
        rough = trials.branch("rough", accuracy=ROUGH, needs_fields=False)
        first.run(partial(goal.miss, rough, is_rough=True))
        trials.ledger = rough.ledger
        if first.misses:
            search.start, search.slope = first.root, first.slope
            if abs(first.misses[first.best]) > 3 * ROUGH and first.bracket is None:
                search.start, search.limits = first.best, (first.best, first.best)
    is_met = search.run(miss := partial(goal.miss, trials, is_rough=False))
    if goal.nearest is None:  # the case refuses the rough root
        search = replace(search, start=first.best, failures=[search.start])
        is_met = search.run(miss)
    return goal.study(search, is_met)


def _limits(key: Key, axis: Axis, between: Sequence[Any] | None) -> tuple[float, float]:
    if between is None:
        far = axis.place(_RANGE * axis.size)
        return max(axis.place(axis.size / _RANGE) if axis.is_log else -far, axis.least), far
    if len(between) != 2 or len(ends := sorted(set(map(key.number, between)))) != 2:
        raise InputError("between", "should be two different values, such as 0.5,2")
    if (axis.is_log or axis.least == 0) and ends[1] <= 0:
        raise InputError("between", f"should reach above zero, as {key.name} cannot be negative")
    low = ends[0] if ends[0] > 0 or not axis.is_log else ends[1] / _RANGE
    return max(axis.place(low), axis.least), axis.place(ends[1])


@dataclass(eq=False)
class _Goal:
    """It keeps what the trials have given."""

    family: Family
    key: Key
    axis: Axis
    answer: str
    target: float
    tried: list[tuple[float, Summary]] = field(default_factory=list)
    refusal: str = ""
    nearest: tuple[float, float, Result] | None = None
    """Of the full solves: the size of its miss, the key's value and the result."""

    @property
    def _linear(self) -> float:
        first = next((value_of(run, self.answer) for _, run in self.tried if is_usable(run)), 0.0)
        return _LINEAR * abs(self.target) or abs(first) or 1.0

    def miss(self, trials: Trials, place: float, is_rough: bool) -> float | None:
        value = self.axis.value(place)
        try:
            case = self.family.at({self.key: value})
            run = trials.solve(case, f"{self.key.name} = {cell(value)}")
        except InputError as error:
            if not self.tried:
                raise
            self.refusal = f"at {cell(value)} the case is refused ({error})"
            return None
        self.tried.append((value, run))
        usable = is_usable(run)
        found = required(run, self.answer) if usable else math.inf
        miss = math.asinh(found / self._linear) - math.asinh(self.target / self._linear)
        if not is_rough and (self.nearest is None or abs(miss) < self.nearest[0]):
            assert trials.ledger.solved is not None
            self.nearest = abs(miss), value, trials.ledger.solved
        if not usable:
            self.refusal = f"at {cell(value)} the solve did not converge"
            return None
        return miss

    def study(self, search: Search, is_met: bool) -> Seek:
        assert self.nearest is not None
        _, solved, result = self.nearest
        run, value, bar = result.summary(), self.axis.value(search.root) if is_met else solved, None
        if is_met and self.answer in run.get("error_bars", {}):
            found = value_of(run, self.answer)
            doubt = run["error_bars"][self.answer] + _OF_SLOPE * abs(found - self.target)
            slope = (search.slope or 0.0) * math.hypot(found, self._linear) / self.axis.rate(value)
            bar = doubt / abs(slope) if slope else math.inf
        return Seek(
            case=self.family.at({self.key: value}),
            comm=result.comm,
            runs=[each for _, each in self.tried],
            values=[each for each, _ in self.tried],
            key=self.key,
            answer=self.answer,
            target=self.target,
            nearest=value,
            error_bar=bar,
            result=result,
            message=self._message(value, run, search) if not (is_met and result.converged) else "",
        )

    def _message(self, value: float, run: Summary, search: Search) -> str:
        name, (low, *_, high) = self.key.name, sorted(2 * [each for each, _ in self.tried])
        if not run["converged"]:
            return f"at {name} = {cell(value)} the solve did not converge: {run.get('message', '')}"
        span, nearest = f"from {cell(low)} to {cell(high)}", cell(value_of(run, self.answer))
        reasons = [f"no {name} {span} gives {self.answer} = {self.target:g}"]
        if all(each.get("at_rest") and not each.get("time") for _, each in self.tried):
            reasons.append("the fluid is at rest over the whole range")
        elif search.bracket and not search.failures:
            reasons.append("the answer jumps past that")
        reasons.append(f"the nearest is {nearest}, at {name} = {cell(value)}")
        return "; ".join(filter(None, [*reasons, self.refusal]))


@dataclass(kw_only=True, eq=False, repr=False)
class Seek(Study):
    kind = "seek"

    key: Key
    answer: str
    target: float
    values: list[float]
    """Of the key, in each run."""
    nearest: float
    """The value that was found, or else that came nearest."""
    error_bar: float | None
    """Of the value that was found. A fixed grid gives none."""
    result: Result
    """Of the nearest trial. Where a value was found, it meets the target within the accuracy."""
    message: str
    """Why none was found."""

    @property
    def converged(self) -> bool:
        return not self.message

    @property
    def found(self) -> float | None:
        return self.nearest if self.converged else None

    @property
    def title(self) -> str:
        return f"The {self.key.name} of {self.case.name} for {self.answer} = {self.target:g}"

    def labels(self) -> list[str]:
        return [f"{self.key.name} = {cell(value)}" for value in self.values]

    @property
    def warnings(self) -> list[str]:
        """Those of the last result. The solves on the way there no longer matter."""
        is_loose = self.converged and (self.error_bar or 0.0) > abs(self.nearest or math.inf)
        loose = (
            f"{self.answer} hardly changes with {self.key.name} here, so other values would do too"
        )
        return [*filter(None, [self.message]), *self.result.warnings, *[loose] * is_loose]

    def _findings(self) -> dict[str, Any]:
        run, name = self.result.summary(), self.key.name
        bars = run.get("error_bars", {}) | (
            {} if self.error_bar is None else {f"found.{name}": self.error_bar}
        )
        return {k: v for k, v in run.items() if k != "version"} | {
            "found" if self.converged else "nearest": nested({name: self.nearest}),
            "target": nested({self.answer: self.target}),
            "tried": self.values,
            **({"error_bars": bars} if bars else {}),
            **({"message": self.message, "status": "failed"} if self.message else {}),
        }

    def rows(self) -> list[dict[str, Any]]:
        pairs = zip(self.values, super().rows(), strict=True)
        return [{self.key.name: value} | row for value, row in pairs]

    def plot(self) -> Picture:
        from cutfem_vp.studies import graphs

        found = [value_of(run, self.answer) if is_usable(run) else math.nan for run in self.runs]
        picture = graphs.against(self.key.label, self.values, {self.answer: found})
        picture.axes[0].axhline(self.target, color="0.3", linestyle=":")
        return picture

    def _tables(self) -> list[Table]:
        run, unit = self.result.summary(), unit_of_answer(self.case, self.answer)

        def words(value: float, bar: float | None, unit: str) -> str:
            return f"{cell(value)}{f' +/- {bar:.2g}' if bar else ''} {unit}".rstrip()

        found = words(self.nearest, self.error_bar, self.key.unit)
        bar = run.get("error_bars", {}).get(self.answer)
        facts = [
            (self.key.name, found if self.converged else f"not found; the nearest is {found}"),
            (self.answer, words(value_of(run, self.answer), bar, unit)),
            ("solves", f"{len(self.runs)}, in {sum(each['seconds'] for each in self.runs):.1f} s"),
        ]
        return [Table(facts), *describe(run | {"warnings": []})]

    def _illustrate(self, report: Report) -> None:
        report.figure(self.plot(), "The values that were tried, and the target.")
