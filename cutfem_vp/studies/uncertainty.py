"""The uncertainty of a fitted fluid, carried into a case's answers."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cutfem_vp.cases.case import Case
from cutfem_vp.errors import InputError, suggest
from cutfem_vp.parallel import together, world
from cutfem_vp.results.summary import Summary, fluid_words, quantities
from cutfem_vp.results.tables import Table, percent
from cutfem_vp.rheology import Fluid
from cutfem_vp.solving import check_solver_name, default_solver
from cutfem_vp.studies.ledger import Ledger, fingerprint
from cutfem_vp.studies.report import Report
from cutfem_vp.studies.study import Listener, Study, labelled, telling

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

LARGEST_CHANGE = 0.2
"""Of a consistency, viscosity or index in one solve. A larger one is scaled down, then up again."""
_KEY = "fluid.measured.uncertainty"


def uncertainty(
    case: Case,
    solver: str | None = None,
    *,
    n: float | None = None,
    directory: str | PathLike[str] | None = None,
    keep_fields: bool = True,
    overwrite: bool = False,
    progress: Listener | None = None,
    comm: Intracomm | None = None,
    **options: Any,
) -> Uncertainty:
    """Give each answer the 95% interval that follows from the fit of the case's fluid.

    The case is solved at both ends of each axis of the fit's confidence ellipsoid. The axes are
    independent, so their effects add in squares. `directory` serves as it does for `sweep`.
    """
    comm = world() if comm is None else comm
    with together(comm):
        shifts = list(_shifts(case.fluid))
        cases = [case, *(case.replace(fluid=shift.fluid) for shift in shifts)]
    check_solver_name(solver or default_solver(case))
    folder = None if directory is None else Path(directory)
    identity = uncertainty_identity(case, solver, n, options)
    ledger = Ledger(folder, comm, keep_fields, afresh=overwrite)
    if folder is not None:
        ledger.claim(Uncertainty.files(folder), identity)
    runs = [
        ledger.run(each, solver, n, options, labelled(progress, f"[{number}/{len(cases)}]"))
        for number, each in enumerate(cases, start=1)
    ]
    study = Uncertainty(case=case, comm=comm, runs=runs, shifts=shifts, identity=identity)
    if folder is not None:
        study.save(folder, overwrite=True)
    return study


def uncertainty_identity(
    case: Case, solver: str | None, n: float | None, options: Mapping[str, Any]
) -> str:
    return fingerprint(case, "uncertainty", solver, n and float(n), options)


@dataclass(frozen=True)
class Shift:
    """The fluid, moved `reach` times along one half-axis."""

    axis: int
    reach: float
    fluid: Fluid


def _shifts(fluid: Fluid) -> Iterator[Shift]:
    if fluid.measured is None or not fluid.measured.uncertainty:
        raise InputError(_KEY, 'is unknown; fit the fluid in the case, with data = "curve.csv"')
    known = [name for name, value in fluid if isinstance(value, float)]
    for axis, changes in enumerate(fluid.measured.uncertainty):
        for name in changes.keys() - set(known):
            raise InputError(_KEY, f"'{name}' is no parameter of the fluid; {suggest(name, known)}")
        values = {name: getattr(fluid, name) for name in changes}
        scaled = [name for name in changes if name != "yield_stress" and values[name]]
        largest = max((abs(changes[name] / values[name]) for name in scaled), default=0.0)
        step = LARGEST_CHANGE / max(largest, LARGEST_CHANGE)
        for reach in -step, step:
            moved = {name: values[name] + reach * changes[name] for name in changes}
            if min(moved.values(), default=0.0) >= 0:  # or else the difference is one-sided
                with suppress(InputError):  # as it is past the range of Cross's index
                    yield Shift(axis, reach, fluid.replace(**moved))


@dataclass(kw_only=True, eq=False, repr=False)
class Uncertainty(Study):
    kind = "uncertainty"

    shifts: list[Shift]
    """One for each run after the first, which is of the fitted fluid itself."""
    identity: str

    @property
    def title(self) -> str:
        return f"Uncertainty of {self.case.name} from the fit of its fluid"

    def labels(self) -> list[str]:
        return ["fit", *(f"axis {s.axis + 1} {'+' if s.reach > 0 else '-'}" for s in self.shifts)]

    @property
    def warnings(self) -> list[str]:
        """Those of the fitted fluid's own solve, which the others repeat, and any failure."""
        failures = [
            f"{label}: did not converge: {run.get('message', '')}"
            for label, run in zip(self.labels(), self.runs, strict=True)
            if not run["converged"]
        ]
        resting = {(bool(run.get("at_rest")), run.get("moves")) for run in self.runs}
        onset = "the fit does not tell whether anything moves, so the intervals are rough"
        return self.runs[0]["warnings"] + failures + [onset] * (len(resting) > 1)

    @cached_property
    def estimates(self) -> dict[str, tuple[float, float]]:
        """Each answer with the half-width of its 95% interval; none if a solve failed."""
        if not self.converged:
            return {}
        estimates = {}
        # A drag coefficient is no answer here: the viscosity that it is divided by changes too.
        runs = [{k: v for k, v in run.items() if k != "drag_coefficient"} for run in self.runs]
        given = {"flow_rate", "pressure_drop"} - _found(self.case, runs[0])
        for name in (name for name in telling(self.case, runs) if name not in given):
            middle, *others = (quantities(run)[name] or 0.0 for run in runs)
            axes: dict[int, list[tuple[float, float]]] = {}
            for shift, value in zip(self.shifts, others, strict=True):
                axes.setdefault(shift.axis, [(0.0, middle)]).append((shift.reach, value))
            ends = [(min(points), max(points)) for points in axes.values()]
            slopes = [(last[1] - first[1]) / (last[0] - first[0]) for first, last in ends]
            estimates[name] = middle, math.hypot(*slopes)
        return estimates

    def _findings(self) -> dict[str, Any]:
        estimates = {
            name: {"value": value, "interval": [value - spread, value + spread]}
            for name, (value, spread) in self.estimates.items()
        }
        return {"estimates": estimates, "identity": self.identity}

    def _tables(self) -> list[Table]:
        first = self.runs[0]
        facts = [
            ("fluid", fluid_words(first)),
            ("solver", f"{first['solver']}, {len(self.runs)} solves"),
        ]
        if "error_estimate" in first:
            facts.append(
                ("grid error", f"{percent(first['error_estimate'])}, beside the intervals")
            )
        rows = [
            [
                self._label(name),
                value,
                f"+/- {float(f'{spread:.2g}'):g}",
                percent(spread / abs(value)) if value else None,
            ]
            for name, (value, spread) in self.estimates.items()
        ]
        return [Table(facts), Table(rows, ["quantity", "value", "95% interval", "relative"])]

    def _illustrate(self, report: Report) -> None:
        report.paragraph(
            "The intervals cover the scatter of the flow curve about the fitted model. They leave "
            "out the grid, the instrument's calibration, and rates that were not measured."
        )


def _found(case: Case, run: Summary) -> set[str]:
    """Those of the flow rate and the pressure drop that the case leaves to the solve."""
    if "load_factor" in run:
        return {"pressure_drop"}
    has_choice = not case.is_fed or sum(face.has_pressure for face in case.faces) > 1
    found = ["flow_rate"] * has_choice + ["pressure_drop"] * case.is_fed
    return set() if case.drag else set(found)
