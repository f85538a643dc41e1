"""The solves of a design question, each from the last, and the derivatives of their answers."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np

from cutfem_vp.cases.case import Case, unchecked
from cutfem_vp.cases.tables import as_accuracy
from cutfem_vp.errors import InputError
from cutfem_vp.job import DEFAULT_ACCURACY
from cutfem_vp.parallel import together, world
from cutfem_vp.results.result import Result
from cutfem_vp.results.summary import Summary
from cutfem_vp.solving import check_solver_name, default_solver
from cutfem_vp.studies.keys import Family, Key, Source, value_of
from cutfem_vp.studies.ledger import Ledger, fingerprint
from cutfem_vp.studies.study import Listener, labelled

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

ROUGH = 0.05
"""The accuracy of the solves that only find the way."""
_STEP = 0.5
"""Of a difference, times the root of the accuracy: its noise and its bias are then alike."""
_SYMMETRY_STEP = 0.02
"""Large enough that the checks of symmetry see it."""


@dataclass(frozen=True)
class Variation:
    """One way in which a case may change."""

    at: Callable[[float], Case]
    """The case after a change of order one."""
    reach: float | None = None
    """How far to go each way for a difference. By default it follows from the accuracy."""

    @classmethod
    def of(
        cls, family: Family, point: Mapping[Key, float], sizes: Mapping[Key, float]
    ) -> Variation:
        """From a point, with each of some keys changing by its size."""

        def at(step: float) -> Case:
            moved = {key: point.get(key, key.value) + step * size for key, size in sizes.items()}
            return family.at({**point, **moved})

        return cls(at)

    def ends(self, reach: float, most: int = 2) -> dict[float, Case]:
        """The cases at either end, unchecked, as far as they exist."""
        ends: dict[float, Case] = {}
        for step in -reach, reach:
            with suppress(InputError), unchecked():
                ends |= {step: self.at(step)} if len(ends) < most else {}
        return ends


@dataclass(frozen=True)
class Slopes:
    """By answer, and then by variation. What could not be found is NaN."""

    values: dict[str, dict[str, float]]
    bars: dict[str, dict[str, float]]
    """Of those that are differences of whole solves; NaN on a fixed grid."""
    runs: dict[str, Summary]
    """The further solves that this took, by a few words for each."""


@dataclass(eq=False)
class Trials:
    ledger: Ledger
    solver: str | None
    n: float | None
    options: Mapping[str, Any]
    progress: Listener | None
    label: str = ""

    def __post_init__(self) -> None:
        if self.solver is not None:
            check_solver_name(self.solver)

    def branch(self, label: str = "", **options: Any) -> Trials:
        """Another series of solves, which begins where this one is."""
        ledger, options = replace(self.ledger), {**self.options, **options}
        return replace(self, ledger=ledger, options=options, label=label or self.label)

    def accuracy(self, case: Case) -> float | None:
        """What its solves are refined to, if they are."""
        is_fixed = self.n or case.grid.spacing or self._solver(case) == "projection"
        asked = self.options.get("accuracy") or case.grid.accuracy
        return asked or (None if is_fixed else DEFAULT_ACCURACY)

    def has_rough_stage(self, case: Case) -> bool:
        return (self.accuracy(case) or ROUGH) < ROUGH / 2

    def _solver(self, case: Case) -> str:
        onset, accuracy = self.options.get("onset", False), self.options.get("accuracy")
        return self.solver or default_solver(case, onset, accuracy)

    def _listener(self, label: str) -> Listener:
        words = ", ".join(filter(None, [self.label, label]))
        return labelled(self.progress, words) if words else self.progress or (lambda _report: None)

    def solve(self, case: Case, label: str = "", afresh: bool = False) -> Summary:
        listener = self._listener(label)
        return self.ledger.run(case, self.solver, self.n, self.options, listener, afresh)

    def slopes(
        self,
        case: Case,
        run: Summary,
        answers: Sequence[str],
        variations: Mapping[str, Variation],
        adjoint: bool = True,
        joint: Variation | None = None,
    ) -> Slopes:
        """At the last solve, which must be of this case: by the adjoint wherever that serves.

        `joint` makes all the changes at once. If that keeps the symmetry, none need be checked.
        """

        def find() -> dict[str, Any]:
            runs: dict[str, Summary] = {}
            found = self._by_adjoint(case, answers, variations, joint, runs) if adjoint else {}
            slopes = Slopes({a: {} for a in answers}, {a: {} for a in answers}, runs)
            for name, variation in variations.items():
                if lacking := [answer for answer in answers if (answer, name) not in found]:
                    self._by_differences(case, run, name, variation, lacking, slopes)
            for (answer, name), slope in found.items():
                slopes.values[answer][name] = slope
            return vars(slopes)

        if self.ledger.directory is None:
            return Slopes(**find())
        ends = [
            fingerprint(end)
            for each in variations.values()
            for end in each.ends(1e-3, most=1).values()
        ]
        details = self.solver, self.n, self.options, answers, list(variations), ends, adjoint
        kept = self.ledger.remembered(fingerprint(case, *details, version("cutfem-vp")), find)
        values, bars = (
            {a: {k: np.nan if v is None else v for k, v in row.items()} for a, row in table.items()}
            for table in (kept["values"], kept["bars"])
        )
        return Slopes(values, bars, kept["runs"])

    def _by_adjoint(
        self,
        case: Case,
        answers: Sequence[str],
        variations: Mapping[str, Variation],
        joint: Variation | None,
        runs: dict[str, Summary],
    ) -> dict[tuple[str, str], float]:
        if self._solver(case) != "steady":
            return {}
        from cutfem_vp.eb.steady.adjoint.slopes import (
            adjoint_slopes,
            has_adjoint,
            has_gauge,
            keeps_symmetry,
        )

        def at(result: Result | None, variants: Mapping[str, Any]) -> dict[tuple[str, str], float]:
            if not (variants and result and has_adjoint(result)):
                return {}
            smooth = [answer for answer in answers if has_gauge(result, answer)]
            return adjoint_slopes(result, smooth, variants, self._listener("")) if smooth else {}

        if self.ledger.solved is None:
            self.solve(case, afresh=True)
        result = self.ledger.solved
        assert result is not None

        def is_symmetric(variation: Variation, if_unknown: bool = True) -> bool:
            ends = variation.ends(_SYMMETRY_STEP, most=1).values()
            return next((keeps_symmetry(result, end) for end in ends), if_unknown)

        are_symmetric = joint is not None and is_symmetric(joint, if_unknown=False)
        kept, breaking = {}, {}
        for name, variation in variations.items():
            if are_symmetric or is_symmetric(variation):
                kept[name] = variation.at
            else:
                breaking[name] = partial(_unmirrored, variation.at)
        found = at(result, kept)
        if breaking and has_adjoint(result):
            whole = self.branch(axisymmetric=False, section=False, sector=False)
            label = "without symmetry"
            if result.settings["axisymmetric"]:  # it may have stood a tube in for the box
                problem = "breaks the symmetry that solvers.steady.axisymmetric asks for"
                raise InputError(next(iter(breaking)), f"{problem}; remove that option")
            runs[label] = whole.solve(next(iter(breaking.values()))(0.0), label, afresh=True)
            found |= at(whole.ledger.solved, breaking) if runs[label]["converged"] else {}
        return found

    def _by_differences(
        self,
        case: Case,
        run: Summary,
        name: str,
        variation: Variation,
        answers: list[str],
        slopes: Slopes,
    ) -> None:
        """Central; or where the case refuses one side, of first order."""
        reach = variation.reach or _STEP * (self.accuracy(case) or DEFAULT_ACCURACY) ** 0.5
        points = {0.0: run}
        for step, end in variation.ends(reach).items():
            label = f"{name} {'+' if step > 0 else '-'}"
            with suppress(InputError):
                points[step] = slopes.runs[label] = self.branch().solve(_checked(end), label)
        low, high = points[min(points)], points[max(points)]
        span = max(points) - min(points) if low["converged"] and high["converged"] else 0.0
        for answer in answers:
            bars = sum(each.get("error_bars", {}).get(answer, np.nan) for each in (low, high))
            values = [value_of(points[step], answer) for step in sorted(points)]
            rise = _rise(*values) if len(values) == 3 else values[-1] - values[0]
            slopes.values[answer][name] = rise / (span or np.nan)
            slopes.bars[answer][name] = bars / (span or np.nan)


def prepare(
    case: Source,
    solver: str | None = None,
    *,
    n: float | None = None,
    accuracy: float | str | None = None,
    settings: Mapping[str, Any] | None = None,
    progress: Listener | None = None,
    comm: Intracomm | None = None,
    **options: Any,
) -> tuple[Family, Trials]:
    """From the arguments that all design questions share."""
    comm = world() if comm is None else comm
    if accuracy is not None:
        settings = {**(settings or {}), "grid.accuracy": as_accuracy(accuracy)}
    with together(comm):
        family = Family(case, settings)
    return family, Trials(Ledger(None, comm, keep_fields=False), solver, n, options, progress)


def required(run: Summary, answer: str) -> float:
    if math.isnan(value := value_of(run, answer)):
        cure = "add --onset" if answer == "load_factor" and "moves" not in run else "name another"
        raise InputError(answer, f"has no value in this result; {cure}")
    return value


def is_usable(run: Summary) -> bool:
    """Whether its numbers can show the way, be they short of their accuracy."""
    return bool(run["converged"] or run.get("status") == "short")


def _rise(low: float, middle: float, high: float) -> float:
    """A central difference: of the logarithm if that bends less, as a steep power does."""
    if low * middle > 0 < middle * high:
        down, up = math.log(low / middle), math.log(high / middle)
        if abs(down + up) < abs((low + high) / middle - 2):
            return middle * (up - down)
    return high - low


def _checked(case: Case) -> Case:
    """Without any mirror that a change has broken."""
    try:
        return case.replace()
    except InputError as error:
        if error.key != "domain.mirror":
            raise
        return case.replace(domain=case.domain.replace(mirror=()))


def _unmirrored(at: Callable[[float], Case], step: float) -> Case:
    case = at(step)
    return case.replace(domain=case.domain.replace(mirror=()))
