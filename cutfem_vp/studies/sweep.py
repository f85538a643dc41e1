"""One case over a range of one of its keys."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from cutfem_vp.cases import load
from cutfem_vp.cases.case import Case
from cutfem_vp.cases.tables import as_accuracy
from cutfem_vp.errors import InputError
from cutfem_vp.parallel import together, world
from cutfem_vp.results.result import Result
from cutfem_vp.results.summary import form, quantities
from cutfem_vp.results.tables import Table, cell, error_bar
from cutfem_vp.solving import check_solver_name, default_solver
from cutfem_vp.studies.drag_fit import DragFit
from cutfem_vp.studies.keys import Source
from cutfem_vp.studies.ledger import Folder, Ledger
from cutfem_vp.studies.report import Report
from cutfem_vp.studies.study import COST, Listener, Study, cost, labelled, telling
from cutfem_vp.units import factor, split

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from cutfem_vp.results.plot.picture import Picture


def sweep(
    case: Source,
    key: str,
    values: Iterable[Any],
    solver: str | None = None,
    *,
    n: float | None = None,
    accuracy: float | str | None = None,
    settings: Mapping[str, Any] | None = None,
    directory: Folder = None,
    keep_fields: bool = True,
    overwrite: bool = False,
    progress: Listener | None = None,
    comm: Intracomm | None = None,
    **options: Any,
) -> Sweep:
    """Solve for each value of `key` in turn, each point starting from the last.

    `case` is what `cases.load` takes, or a function that builds a case from the keyword `key`.
    With a `directory`, finished points are kept there and not solved again, and the study is saved
    there, also when it is interrupted.
    """
    comm, values = world() if comm is None else comm, list(values)
    if not values:
        raise InputError(key, "has no values to sweep over; give some, such as 1,10,100")
    if accuracy is not None:  # as a key of each case, it tells their kept results apart
        settings = {**(settings or {}), "grid.accuracy": as_accuracy(accuracy)}
    with together(comm):
        cases = [_vary(case, key, value, settings) for value in values]
    check_solver_name(solver or default_solver(cases[0]))
    ledger = Ledger(None, comm, keep_fields, afresh=overwrite)
    # Sweeps that start alike share an identity, so that one may extend the other.
    identity = ledger.claim(directory, Sweep, cases[0], key, solver, n and float(n), options)
    runs: list[dict[str, Any]] = []

    def so_far() -> Sweep:
        count = len(runs)
        study = Sweep(
            case=cases[count - 1],
            comm=comm,
            runs=runs,
            key=key,
            values=values[:count],
            cases=cases[:count],
            remaining=values[count:],
            identity=identity,
            latest=ledger.latest,
        )
        return ledger.publish(study)

    try:
        for number, (value, point) in enumerate(zip(values, cases, strict=True), start=1):
            listener = labelled(progress, f"[{number}/{len(values)}] {key} = {cell(value)}")
            is_seen = directory is not None or number == len(values)  # as a file, or as the latest
            asked = options if is_seen else {"needs_fields": False} | options
            runs.append(ledger.run(point, solver, n, asked, listener))
    except KeyboardInterrupt:
        if runs and comm.size == 1:  # ranks may have been stopped at different places
            so_far()
        raise
    return so_far()


def _vary(case: Source, key: str, value: Any, settings: Mapping[str, Any] | None) -> Case:
    if callable(case):
        return load(case(**{key: value}), settings)
    return load(case, {**(settings or {}), key: value})


@dataclass(kw_only=True, eq=False, repr=False)
class Sweep(Study):
    kind = "sweep"

    key: str
    values: list[Any]
    cases: list[Case]
    remaining: list[Any]
    """The values that an interruption left unsolved."""
    identity: str
    latest: Result | None
    """The last point that converged."""

    @property
    def title(self) -> str:
        return f"Sweep of {self.case.name} over {self.key}"

    def labels(self) -> list[str]:
        return [f"{self.key} = {cell(value)}" for value in self.values]

    def column(self, quantity: str = "drag_coefficient") -> list[float]:
        """A quantity at each point, and NaN where the solve did not converge."""
        found = [quantities(run).get(quantity) if run["converged"] else None for run in self.runs]
        return [math.nan if value is None else value for value in found]

    @cached_property
    def fit(self) -> DragFit | None:
        """The drag curve's fit, if the sweep changes a body's Bingham number, not its shape."""
        factors = [_yield_factor(case) for case in self.cases]
        same_shape = len({case.geometry_fingerprint for case in self.cases}) == 1
        if not (same_shape and np.allclose(factors, factors[0], atol=0)):
            return None
        good = [run for run in self.runs if run["converged"] and run.get("drag_coefficient")]
        numbers, drags = ([run[key] for run in good] for key in ("bingham", "drag_coefficient"))
        return DragFit.through(numbers, drags, factors[0])

    def rows(self) -> list[dict[str, Any]]:
        return [
            {self.key: value} | row | {"file": run.get("file"), self.key: value}
            for value, row, run in zip(self.values, super().rows(), self.runs, strict=True)
        ]

    def plot(self) -> Picture:
        """The drag curve with its fit, or else the main quantities against the key."""
        from cutfem_vp.studies import graphs

        if self.fit:
            bingham = [run["bingham"] for run in self.runs]
            return graphs.drag_curve({self.runs[0]["solver"]: (bingham, self.column())}, self.fit)
        columns = {self._label(name): self.column(name) for name in self._shown()}
        seconds = [run["seconds"] for run in self.runs]
        return graphs.against(*self._abscissa(), columns or {"seconds": seconds})

    def _abscissa(self) -> tuple[str, list[Any]]:
        """The key and its values. Those that all carry units become numbers in the first's."""
        parts = [part for part in map(split, self.values) if part and isinstance(part[0], float)]
        if len(parts) < len(self.values):
            return self.key, self.values
        unit = parts[0][1]
        numbers = [
            size if own == unit else np.multiply(size, factor(own, unit)) for size, own in parts
        ]
        return f"{self.key} ({unit})", numbers

    def _shown(self) -> list[str]:
        return telling(self.case, self.runs)[:4]

    def _findings(self) -> dict[str, Any]:
        return {
            "key": self.key,
            "values": self.values,
            "remaining": self.remaining,
            "identity": self.identity,
            "fit": self.fit and asdict(self.fit),
        }

    def _doubts(self) -> list[str]:
        doubts = self.fit.doubts() if self.fit else []
        # The layer of shear on the wall thins as Bi^-1/2.
        top = max(self.runs, key=lambda run: run["bingham"])
        needed = math.sqrt(top["bingham"]) / 2
        if self.fit and "error_estimate" not in top and top["n"] < needed:
            doubts.append(
                f"the boundary layer at Bi {top['bingham']:g} is far thinner than a cell, which "
                f"raises the drag and the plastic limit; use -n {math.ceil(needed)} or more"
            )
        if self.remaining:
            doubts.append(f"interrupted before {', '.join(map(cell, self.remaining))}")
        return doubts

    def _tables(self) -> list[Table]:
        shown = self._shown()
        header = [self.key, *map(self._label, shown), "n", *COST]
        rows = [
            [value, *map(quantities(run).get, shown), round(run["n"], 2), *cost(run)]
            for value, run in zip(self.values, self.runs, strict=True)
        ]
        if any("error_estimate" in run for run in self.runs):
            header.insert(1 + len(shown), "error")
            for row, run in zip(rows, self.runs, strict=True):
                row.insert(1 + len(shown), error_bar(run.get("error_estimate")))
        facts = [("solver", ", ".join({f"{r['solver']} ({form(r)})": 0 for r in self.runs}))]
        if fit := self.fit:
            law = f"{fit.plastic_limit:.5g} + {fit.factor:.4g} Bi^-{fit.exponent:.3f}"
            low, high = fit.bingham_range
            facts += [
                ("fit", f"drag coefficient / Bi = {law}, over Bi {low:g} to {high:g}"),
                ("plastic limit", f"{fit.plastic_limit:.5g}"),
                ("critical yield number", f"{fit.critical_yield_number:.4g}"),
            ]
        return [Table(rows, header), Table(facts)]

    def _illustrate(self, report: Report) -> None:
        from cutfem_vp.results.plot import panels

        report.heading("Curves")
        if self.fit:
            report.figure(self.plot(), "Drag against the Bingham number, with the fitted law.")
            report.paragraph(
                "The critical yield number is yield stress \N{MULTIPLICATION SIGN} area / force in "
                "the plastic limit, where the area is L in 2D and \N{GREEK SMALL LETTER PI}L²/2 in "
                "3D, for the reference length L. Above it, the yield stress holds the body."
            )
        else:
            report.figure(self.plot(), f"The main quantities against {self.key}.")
        if self.latest is not None:
            report.heading("The flow at the last point")
            report.figure(panels(self.latest), "A slice through the last point that converged.")


def _yield_factor(case: Case) -> float:
    """Yield number x drag coefficient / Bi: 1 for the cylinder's C_D, 1/6 for the sphere's C_S."""
    if case.drag is None:
        return math.nan
    length = case.scales.length
    area = length if case.dimension == 2 else math.pi * length**2 / 2
    return case.scales.stress * area / case.drag.reference_force
