"""One case on several solvers: their answers, their cost and the differences of their fields."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cutfem_vp.cases.case import Case
from cutfem_vp.errors import InputError
from cutfem_vp.job import DEFAULT_ACCURACY
from cutfem_vp.parallel import world
from cutfem_vp.results.answers.listing import answer_differences
from cutfem_vp.results.measures.differences import field_differences
from cutfem_vp.results.measures.histories import history_differences
from cutfem_vp.results.result import Result
from cutfem_vp.results.summary import fluid_words, form, quantities
from cutfem_vp.results.tables import Table, percent
from cutfem_vp.solving import check_solver_name, default_solver, follows_paths, solve
from cutfem_vp.studies.report import Report
from cutfem_vp.studies.study import Listener, Study, labelled, spoken, telling

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_ROUND_OFF = 1e-6
_FIELD_LABELS = {
    "velocity_rms": "velocity, root mean square",
    "velocity_max": "velocity, largest",
    "strain_rate_rms": "strain rate, root mean square",
    "pressure_rms": "pressure, root mean square",
    "yield_state": "fluid yielded in only one",
}


def compare(
    case: Case,
    solvers: Sequence[str] | None = None,
    *,
    n: float | None = None,
    accuracy: float | str | None = None,
    tolerance: float = 0.01,
    progress: Listener | None = None,
    comm: Intracomm | None = None,
    **options: Any,
) -> Comparison:
    """Solve with each solver, independently. The last is the reference: by default `dolfinx`.

    With an `accuracy`, each solver refines to it. The tolerance is on top of their error estimates.
    """
    comm = world() if comm is None else comm
    usual = default_solver(case, options.get("onset", False), accuracy)
    names = [usual, "dolfinx"] if solvers is None else list(solvers)
    if len(names) < 2 or len(set(names)) < len(names) or isinstance(solvers, str):
        raise InputError("solvers", "name two or more different solvers, such as steady,dolfinx")
    for name in names:
        check_solver_name(name, "solvers")
    if not 0 <= tolerance < math.inf:
        raise InputError("tolerance", f"is a relative difference such as 0.01, not {tolerance}")
    if "transient" in names and not (n or case.grid.spacing or "projection" in names):
        accuracy = accuracy or case.grid.accuracy or DEFAULT_ACCURACY
    moves = any(follows_paths(case, name, options) for name in names)
    moves |= "transient" in names and any(body.translation.any() for body in case.bodies)
    if moves and not options.get("onset"):
        if "projection" in names:
            problem = "'projection' keeps the bodies in their place, and the other moves them"
            raise InputError("solvers", f"{problem}; compare steady,dolfinx")
        options["paths"] = True
    results: list[Result] = []
    options |= {"n": n, "accuracy": accuracy}
    for name in names:
        listener = labelled(progress, name)
        results.append(solve(case, name, progress=listener, check=False, comm=comm, **options))
    *others, reference = results
    return Comparison(
        case=case,
        comm=comm,
        runs=[result.summary() for result in results],
        results=results,
        tolerance=tolerance,
        answers={each.solver: _differences(each, reference) for each in others},
        fields={each.solver: field_differences(each, reference) for each in others},
    )


def _differences(result: Result, reference: Result) -> dict[str, float]:
    """`transient` is held to another solver over the whole history.

    The last values may well vanish, and so are not judged by their own sizes.
    """
    is_whole = any(each.solver == "transient" for each in (result, reference))
    histories = history_differences(result, reference) if is_whole else {}
    return histories or answer_differences(result, reference)


@dataclass(kw_only=True, eq=False, repr=False)
class Comparison(Study):
    kind = "compare"

    results: list[Result]
    tolerance: float
    answers: dict[str, dict[str, float]]
    """By solver, relative differences from the reference in loads, motion and through-flow."""
    fields: dict[str, dict[str, float]]
    """The same for the fields."""

    @property
    def title(self) -> str:
        *others, reference = self.labels()
        return f"{self.case.name}: {' and '.join(others)} against {reference}"

    def labels(self) -> list[str]:
        return [run["solver"] for run in self.runs]

    def _judged(self) -> dict[str, dict[str, float]]:
        """The differences that decide agreement: the answers', or without any, the velocity's."""
        return {
            name: answers or {"velocity": self.fields[name]["velocity_rms"]}
            for name, answers in self.answers.items()
        }

    @property
    def relative_difference(self) -> float:
        """The largest difference of any solver from the reference."""
        return float(np.max([each for row in self._judged().values() for each in row.values()]))

    @property
    def allowances(self) -> dict[str, float]:
        """Each solver's error estimate plus the reference's. On a fixed grid there is none."""
        *others, reference = self.results
        known = reference.error_estimate or 0.0
        return {each.solver: (each.error_estimate or 0.0) + known for each in others}

    def _beyond_estimates(self) -> dict[str, float]:
        return {
            name: float(np.max(list(row.values()))) - self.allowances[name]
            for name, row in self._judged().items()
        }

    @property
    def agrees(self) -> bool:
        excesses = self._beyond_estimates().values()
        return self.converged and all(excess <= self.tolerance for excess in excesses)

    def _findings(self) -> dict[str, Any]:
        return {
            "reference": self.labels()[-1],
            "relative_difference": self.relative_difference,
            "tolerance": self.tolerance,
            "allowances": self.allowances,
            "agrees": self.agrees,
            "differences": self.answers,
            "field_differences": self.fields,
        }

    def _doubts(self) -> list[str]:
        times = {float(f"{run['time']:.9g}") for run in self.runs if "time" in run}
        doubts = ["the solvers stopped at different times"] * bool(
            self.case.time and len(times) > 1 and not all("stopped" in run for run in self.runs)
        )
        *others, reference = self.results
        return doubts + [
            f"{each.solver} and {reference.solver} differ by more than their error estimates allow"
            for each in others
            if each.error_estimate is not None
            and reference.error_estimate is not None
            and self._beyond_estimates()[each.solver] > _ROUND_OFF
        ]

    def _tables(self) -> list[Table]:
        runs, (*others, reference) = self.runs, self.labels()
        estimates = [result.error_estimate for result in self.results]
        sides: list[list[Any]] = [
            ["form", *map(form, runs)],
            ["n", *(round(run["n"], 2) for run in runs)],
            ["unknowns", *(run["unknowns"] for run in runs)],
            ["seconds", *(f"{run['seconds']:.1f}" for run in runs)],
            ["converged", *(run["converged"] for run in runs)],
            *([["error estimate", *map(percent, estimates)]] if any(estimates) else []),
            *(
                [self._label(name), *(quantities(run)[name] for run in runs)]
                for name in telling(self.case, runs)[:12]
            ),
        ]
        gaps = [
            [spoken(key), *(percent(self.answers[name].get(key)) for name in others)]
            for key in self.answers[others[0]]
        ] + [
            [_FIELD_LABELS[key], *(percent(self.fields[name][key]) for name in others)]
            for key, value in self.fields[others[0]].items()
            if math.isfinite(value)
        ]
        judged = ", ".join(map(spoken, self._judged()[others[0]]))
        side = "within" if self.agrees else "BEYOND"
        verdict = f"{side} the tolerance of {100 * self.tolerance:g}%"
        if allowance := max(self.allowances.values()):
            verdict += f" on top of the estimates' {percent(allowance)}"
        verdict = verdict if self.converged else "but a solver did NOT CONVERGE"
        return [
            Table([("fluid", fluid_words(runs[-1]))]),
            Table(sides, ["", *self.labels()]),
            Table(gaps, [f"difference from {reference}", *others]),
            Table([("difference", f"{percent(self.relative_difference)} in {judged}, {verdict}")]),
        ]

    def _illustrate(self, report: Report) -> None:
        from cutfem_vp.results.plot import curves, history, panels
        from cutfem_vp.studies import graphs

        sound = [result for result in self.results if result.converged]
        if len(sound) > 1:
            report.heading("Where the fields differ")
            for result in sound[:-1]:
                caption = f"The result of {result.solver} against that of {sound[-1].solver}."
                report.figure(graphs.difference(result, sound[-1]), caption)
        if curves.graphs(self.results[0]):
            report.heading("Histories")
            report.figure(history(*self.results), "The course of each solve.")
        for result in sound:
            report.heading(f"The flow from {result.solver}")
            report.figure(panels(result), f"A slice through the result of {result.solver}.")
