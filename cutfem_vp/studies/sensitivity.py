"""What a case's answers hang on: their derivatives, for a table or for an optimizer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cutfem_vp.arrays import Array
from cutfem_vp.cases.case import Case
from cutfem_vp.errors import InputError, NotConvergedError, suggest
from cutfem_vp.job import DEFAULT_ACCURACY
from cutfem_vp.results.result import Result
from cutfem_vp.results.summary import Summary, form
from cutfem_vp.results.tables import Table, cell, error_bar
from cutfem_vp.studies.keys import Family, Key, Source, dotted_name, nested, unit_of_answer
from cutfem_vp.studies.report import Report
from cutfem_vp.studies.study import Study, telling
from cutfem_vp.studies.trials import Trials, Variation, prepare, required

if TYPE_CHECKING:
    from cutfem_vp.results.plot.picture import Picture

_LOCAL = "slip.", "errors."
"""They have no dual flow, and are differentiated only if they are asked for."""
_BAR = 24
"""The characters of the longest bar in the table."""


def sensitivity(
    case: Source | Result,
    to: str | Sequence[str] | None = None,
    solver: str | None = None,
    *,
    of: str | Sequence[str] | None = None,
    **keywords: Any,
) -> Sensitivity:
    """The derivatives of a case's answers `of` to its keys `to`; by default, of all to all.

    `case` is what `sweep` takes, or a result, which is then not solved again. The keywords are
    `settings` and those of `solve`.
    """
    result = None
    if isinstance(case, Result):
        result, case = case, case.case
        solver, keywords = solver or result.solver, _keywords_of(result) | keywords
    family, trials = prepare(case, solver, **keywords)
    point = {key: key.value for key in family.keys(to)}
    answers = None if of is None else list(map(family.answer, [of] if isinstance(of, str) else of))
    trials.ledger.solved = result
    run = result.summary() if result else trials.solve(family.case)
    return _differentiate(family, trials, family.case, point, run, answers)


def _keywords_of(result: Result) -> dict[str, Any]:
    """Those with which its case is solved again in the same way."""
    keywords = {
        "comm": result.comm,
        "n": result.accuracy is None and result.case.scales.length / result.spacing,
        "accuracy": result.accuracy != DEFAULT_ACCURACY and result.accuracy,
        "onset": result.is_limit,
        "axisymmetric": result.settings.get("axisymmetric"),
    }
    return {key: value for key, value in keywords.items() if value}


def _differentiate(
    family: Family,
    trials: Trials,
    case: Case,
    point: dict[Key, float],
    run: Summary,
    answers: list[str] | None,
) -> Sensitivity:
    result = trials.ledger.solved
    assert result is not None
    answers = (answers or main_answers(family, run)) if run["converged"] else []
    values = {answer: required(run, answer) for answer in answers}
    # An optimizer may come very near zero, which says nothing of a key's size.
    sizes = {key: max(abs(value), family.size(key) / 10) for key, value in point.items()}
    variations = {key.name: Variation.of(family, point, {key: size}) for key, size in sizes.items()}
    uneven = {
        key: size * (1 + index * 2**0.5 % 1) for index, (key, size) in enumerate(sizes.items())
    }
    joint = Variation.of(family, point, uneven)
    slopes = trials.slopes(case, run, answers, variations if answers else {}, joint=joint)
    found, bars = (
        {
            answer: {key.name: row[key.name] / sizes[key] for key in point if key.name in row}
            for answer, row in table.items()
        }
        for table in (slopes.values, slopes.bars)
    )
    return Sensitivity(
        case=case,
        comm=result.comm,
        runs=[run, *slopes.runs.values()],
        others=list(slopes.runs),
        result=result,
        keys=[Key(key.name, value, key.unit) for key, value in point.items()],
        values=values,
        sensitivities=found,
        differenced=bars,
    )


def main_answers(family: Family, run: Summary) -> list[str]:
    """The outputs, and those answers that the case leaves to be found that are more than noise."""
    case, bars = family.case, run.get("error_bars", {})
    given = given_numbers(case, run)
    names = (dotted_name(case, name) for name in telling(case, [solved(run)], repeats=True))
    answers = [name for name in names if name not in given and not name.startswith(_LOCAL)]
    answers = [
        name for name in answers if not (bars and name.startswith("bodies.")) or name in bars
    ]
    return answers or ["dissipation"] * ("dissipation" in run)


def solved(run: Summary) -> Summary:
    """Without the engineering figures, which are read off the fields and have no adjoint."""
    return {key: value for key, value in run.items() if key != "engineering"}


def given_numbers(case: Case, run: Summary) -> set[str]:
    """The keys of the flow rates and pressures that the case does not leave to the solve."""
    if "load_factor" in run:
        return {"flow_rate"}
    has_choice = not case.is_fed or sum(border.has_pressure for border in case.borders) > 1
    given = {
        "flow_rate": case.drag or not has_choice,
        "pressure_drop": case.drag or not case.is_fed,
    }
    for border in case.borders:
        for table in "faces", "ports":
            given[f"{table}.{border.name}.pressure"] = border.has_pressure
            given[f"{table}.{border.name}.flow_rate"] = not (border.has_pressure and has_choice)
    return {key for key, is_given in given.items() if is_given}


class Objective:
    """An answer as a function of some keys, for `scipy.optimize.minimize(..., jac=True)`.

    A call gives the value and the gradient, and starts from the last call's grid and flow. The
    other arguments are those of `sensitivity`.
    """

    def __init__(
        self,
        case: Source,
        answer: str,
        keys: str | Sequence[str] | None = None,
        solver: str | None = None,
        **keywords: Any,
    ) -> None:
        keywords.setdefault("needs_fields", False)
        self._family, self._trials = prepare(case, solver, **keywords)
        self._keys, self._answer = self._family.keys(keys), self._family.answer(answer)
        self.x0 = np.array([key.value for key in self._keys])
        """The keys' values in the case."""
        self.latest: Sensitivity | None = None
        """Of the last call, with its `result`."""

    def __call__(self, x: ArrayLike) -> tuple[float, Array]:
        if (values := np.ravel(x)).shape != self.x0.shape:
            names = ", ".join(key.name for key in self._keys)
            raise InputError("x", f"needs one number for each of {names}")
        point = dict(zip(self._keys, values.astype(float).tolist(), strict=True))
        study = self.latest
        if study is None or [key.value for key in study.keys] != list(point.values()):
            run = self._trials.solve(case := self._family.at(point))
            study = _differentiate(self._family, self._trials, case, point, run, [self._answer])
        self.latest = study
        if not study.converged:
            raise NotConvergedError("; ".join(study.warnings), study.result)
        return study.values[self._answer], study.gradient(self._answer)


@dataclass(kw_only=True, eq=False, repr=False)
class Sensitivity(Study):
    kind = "sensitivity"

    result: Result
    others: list[str]
    """A few words for each run after the first."""
    keys: list[Key]
    values: dict[str, float]
    """Of the answers, by their dotted keys."""
    sensitivities: dict[str, dict[str, float]]
    """The derivatives, by answer and then by key."""
    differenced: dict[str, dict[str, float]]
    """The error bars of those that are differences of whole solves."""

    @property
    def title(self) -> str:
        return f"Sensitivity of {self.case.name}"

    def labels(self) -> list[str]:
        return [self.case.name, *self.others]

    @property
    def converged(self) -> bool:
        slopes = [slope for row in self.sensitivities.values() for slope in row.values()]
        return super().converged and not np.isnan(slopes).any()

    def gradient(self, answer: str | None = None) -> Array:
        """Of an answer, by default the first, in the order of the keys."""
        if not self.values:
            raise NotConvergedError("; ".join(self.warnings) or "it has no answer", self.result)
        name = Family(self.case).answer(answer) if answer and answer not in self.values else answer
        if (name := name or next(iter(self.values))) not in self.values:
            raise InputError(name, f"was not asked for; {suggest(name, self.values)}")
        return np.array([self.sensitivities[name][key.name] for key in self.keys])

    def percents(self, answer: str) -> dict[str, float]:
        """Percent per percent, the largest first. A key or an answer that is zero has none."""
        row, value = self.sensitivities[answer], self.values[answer]
        found = {k.name: row[k.name] * k.value / value for k in self.keys if k.value and value}
        return dict(sorted(found.items(), key=lambda pair: -np.nan_to_num(abs(pair[1]))))

    def rows(self) -> list[dict[str, Any]]:
        return [
            {"answer": answer, "key": key, "derivative": slope}
            | {"percent_per_percent": self.percents(answer).get(key)}
            for answer, row in self.sensitivities.items()
            for key, slope in row.items()
        ]

    def plot(self) -> Picture:
        from cutfem_vp.studies import graphs

        return graphs.bars({answer: self.percents(answer) for answer in list(self.values)[:6]})

    def _findings(self) -> dict[str, Any]:
        tables = {
            "sensitivities": self.sensitivities,
            "percent_per_percent": {answer: self.percents(answer) for answer in self.values},
        }
        bars = {
            f"sensitivities.{answer}.{key}": bar
            for answer, row in self.differenced.items()
            for key, bar in row.items()
        }
        return {
            "keys": nested({key.name: key.value for key in self.keys}),
            "values": nested(self.values),
            **{
                name: nested({a: nested(row) for a, row in t.items()}) for name, t in tables.items()
            },
            "error_bars": bars,
        }

    def _doubts(self) -> list[str]:
        resting = "the fluid is at rest; --onset tells what it would take to move it"
        doubts, rows = [resting] * bool(self.result.at_rest), self.sensitivities.values()
        idle = [key.name for key in self.keys if not any(row[key.name] for row in rows)]
        idle = [name for name in idle if name in self.case.parameters]
        if idle and self.values and not (self.result.at_rest or self.result.is_limit):
            doubts.append(f"no answer changes with {', '.join(idle)}; does the case use it?")
        for answer, row in self.sensitivities.items():
            if lost := [key for key, slope in row.items() if math.isnan(slope)]:
                doubts.append(f"{answer} has no derivative to {', '.join(lost)}")
        return doubts

    def _tables(self) -> list[Table]:
        run = self.runs[0]
        tables = [Table([("solver", f"{run['solver']} ({form(run)})")])]
        for answer, value in self.values.items():
            percents, bar = self.percents(answer), run.get("error_bars", {}).get(answer)
            largest = max(np.nan_to_num(np.abs([*percents.values(), 1e-300])))
            rows, order = [], [*percents, *self.sensitivities[answer]]
            for key in sorted(self.keys, key=lambda key: order.index(key.name)):
                slope, share = self.sensitivities[answer][key.name], percents.get(key.name)
                words = f"{slope:.4g}"
                if (doubt := self.differenced[answer].get(key.name)) is not None:
                    words += f" +/- {doubt:.1g}" * (doubt > 0) + " (differences)"
                length = round(_BAR * np.nan_to_num(abs(share or 0.0)) / largest)
                chart = ("+" if (share or 0) > 0 else "-") * length
                rows.append([key.label, key.value, words, share and f"{share:+.3f}", chart])
            facts = [cell(value), unit_of_answer(self.case, answer)]
            facts.append(error_bar(bar / abs(value)) or "" if bar and value else "")
            heading = f"{answer.removeprefix('outputs.')} = {' '.join(filter(None, facts))}"
            tables.append(Table(rows, [heading, "value", "derivative", "% per %", ""]))
        return tables

    def _illustrate(self, report: Report) -> None:
        if self.values:
            report.figure(self.plot(), "By how many percent each answer changes, for 1% of a key.")
