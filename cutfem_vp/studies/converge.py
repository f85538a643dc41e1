"""One case on finer and finer grids: the observed order, the limit and its error bar."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from cutfem_vp.cases.case import Case
from cutfem_vp.errors import InputError, suggest
from cutfem_vp.parallel import world
from cutfem_vp.results.result import Result
from cutfem_vp.results.summary import Summary, fluid_words, form, quantities
from cutfem_vp.results.tables import Table, percent
from cutfem_vp.solving import check_solver_name, default_solver
from cutfem_vp.studies.extrapolation import Estimate, extrapolate
from cutfem_vp.studies.ledger import Folder, Ledger
from cutfem_vp.studies.report import Report
from cutfem_vp.studies.study import COST, Listener, Study, cost, labelled, spoken, telling

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from cutfem_vp.results.plot.picture import Picture


def converge(
    case: Case,
    n: Iterable[float] = (8, 16, 32),
    solver: str | None = None,
    *,
    quantity: str | None = None,
    directory: Folder = None,
    keep_fields: bool = True,
    overwrite: bool = False,
    progress: Listener | None = None,
    comm: Intracomm | None = None,
    **options: Any,
) -> Convergence:
    """Solve at each resolution, coarsest first, and estimate each quantity's limit.

    `quantity` names the one to put first. `directory` serves as it does for `sweep`.
    """
    comm, resolutions = world() if comm is None else comm, sorted(set(n))
    if len(resolutions) < 2 or not all(0 < each < math.inf for each in resolutions):
        raise InputError("n", "give two or, better, three positive resolutions, such as 8,16,32")
    if not (
        case.bodies or case.exact or any(face.is_open for face in case.faces) or any(case.periodic)
    ):
        raise InputError("case", "has no body, through-flow or exact solution to measure; add one")
    if options.get("accuracy") is not None:
        raise InputError("accuracy", "converge compares fixed grids; to refine to one, use solve")
    check_solver_name(solver or default_solver(case))
    ledger = Ledger(None, comm, keep_fields, afresh=overwrite)
    identity = ledger.claim(directory, Convergence, case, solver, options)
    if case.grid.accuracy is not None:
        case = case.replace(grid=case.grid.replace(accuracy=None))
    runs = []
    for each in resolutions:
        runs.append(ledger.run(case, solver, each, options, labelled(progress, f"n = {each:g}")))
        if quantity is not None and quantity not in (known := quantities(runs[0])):
            raise InputError("quantity", f"'{quantity}' is unknown; {suggest(quantity, known)}")
    study = Convergence(
        case=case, comm=comm, runs=runs, asked=quantity, identity=identity, latest=ledger.latest
    )
    return ledger.publish(study)


@dataclass(kw_only=True, eq=False, repr=False)
class Convergence(Study):
    kind = "converge"

    asked: str | None
    identity: str
    latest: Result | None
    """The finest result that converged."""

    @property
    def title(self) -> str:
        return f"Grid convergence of {self.case.name}"

    def labels(self) -> list[str]:
        return [f"n = {run['n']:.4g}" for run in self.runs]

    @cached_property
    def _usable(self) -> list[Summary]:
        """The runs that converged, one for each spacing that was really used."""
        return list({f"{r['spacing']:.6e}": r for r in self.runs if r["converged"]}.values())

    @cached_property
    def quantities(self) -> list[str]:
        """The names of the quantities that are extrapolated, the main one first."""
        names = telling(self.case, self._usable or self.runs)
        return list(dict.fromkeys([self.asked, *names] if self.asked else names))

    def _column(self, name: str) -> list[Any]:
        return [quantities(run)[name] for run in self._usable]

    @cached_property
    def estimates(self) -> dict[str, Estimate]:
        """Each quantity's extrapolated limit. Errors from an exact solution have none."""
        spacings = [run["spacing"] for run in self._usable]
        names = [name for name in self.quantities if name not in self.error_orders]
        return {name: extrapolate(spacings, self._column(name)) for name in names if spacings[1:]}

    @property
    def estimate(self) -> Estimate | None:
        """The extrapolated limit of the main quantity."""
        return next(iter(self.estimates.values()), None)

    @cached_property
    def error_orders(self) -> dict[str, list[float]]:
        """The rate at which each norm of the error falls from one grid to the next."""
        names = [f"errors.{norm}" for norm in self.runs[0].get("errors", {})]
        spacings = [run["spacing"] for run in self._usable]
        return {
            name: [
                math.log(coarse / fine) / math.log(big / small) if coarse and fine else math.nan
                for (big, coarse), (small, fine) in pairwise(
                    zip(spacings, self._column(name), strict=True)
                )
            ]
            for name in names
        }

    def plot(self) -> Picture:
        from cutfem_vp.studies import graphs

        resolutions = [run["n"] for run in self._usable]
        errors = {spoken(name): self._column(name) for name in self.error_orders}
        if not self.estimates:
            return graphs.convergence(resolutions, errors)
        name, estimate = next(iter(self.estimates.items()))
        return graphs.convergence(
            resolutions, errors, (self._label(name), self._column(name), estimate)
        )

    def _findings(self) -> dict[str, Any]:
        estimates = {
            name: asdict(each) | {"asymptotic": each.asymptotic}
            for name, each in self.estimates.items()
        }
        main = next(({"quantity": name} | each for name, each in estimates.items()), {})
        return main | {
            "estimates": estimates,
            "error_orders": self.error_orders,
            "identity": self.identity,
        }

    def _doubts(self) -> list[str]:
        if len(self._usable) < 2:
            return ["fewer than two different grids converged, so nothing can be estimated"]
        doubts = []
        if len(self._usable) < sum(run["converged"] for run in self.runs):
            doubts.append("some resolutions gave the same grid, which counts once; spread them out")
        if self.estimate is not None and not self.estimate.asymptotic:
            doubts.append(
                f"the {spoken(next(iter(self.estimates)))} is not yet asymptotic "
                f"({self.estimate.doubt}), so its error bar is widened; add a finer grid"
            )
        return doubts

    def _tables(self) -> list[Table]:
        shown = [name for name in self.quantities if name not in self.error_orders][:3]
        shown += self.error_orders
        header = ["n", *map(self._label, shown), *COST]
        rows = [
            [round(run["n"], 2), *map(quantities(run).get, shown), *cost(run)] for run in self.runs
        ]
        finest = self.runs[-1]
        facts = [("fluid", fluid_words(finest)), ("solver", f"{finest['solver']} ({form(finest)})")]
        facts += [
            (f"order of {spoken(name)}", ", ".join(f"{order:.2f}" for order in orders))
            for name, orders in self.error_orders.items()
        ]
        tables = [Table(facts), Table(rows, header)]
        if self.estimates:
            header = ["quantity", "best estimate", "error bar", "observed order", "asymptotic"]
            rows = [
                [self._label(name), e.value, _bar(e), e.order and f"{e.order:.2f}", e.asymptotic]
                for name, e in self.estimates.items()
            ]
            tables.append(Table(rows, header))
        return tables

    def _illustrate(self, report: Report) -> None:
        from cutfem_vp.results.plot import panels

        if len(self._usable) > 1 and (self.estimates or self.error_orders):
            report.heading("Convergence")
            report.figure(self.plot(), "Against n, the number of cells per reference length.")
        if self.estimates:
            report.paragraph(
                "The best estimate is Richardson's extrapolation of the three finest grids, or the "
                "finest value if those do not close in from one side. The error bar is three times "
                "the error left on the finest grid if it falls at the observed order, at most 2; "
                "for data that are not asymptotic, at least half their range. It covers the grid "
                "alone, not the regularization or the size of the box."
            )
        if self.latest is not None:
            report.heading("The flow on the finest grid")
            report.figure(panels(self.latest), "A slice through the finest result.")


def _bar(estimate: Estimate) -> str:
    relative = f" ({percent(estimate.error / abs(estimate.value))})" if estimate.value else ""
    return f"+/- {float(f'{estimate.error:.2g}'):g}{relative}"
